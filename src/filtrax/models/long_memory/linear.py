"""An autoregression seen in fractional noise."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from filtrax.core import control
from filtrax.core.arrays import as_float, is_concrete, namespace, ratio, via_host
from filtrax.core.model import ForwardOnlyEM, Method, Model, Origin
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import optional_parameter, parameter, replace, require_names, require_shape
from filtrax.core.protocols import StatisticsFilter
from filtrax.core.recursion import Forward, Recursion
from filtrax.core.series import is_observed, precedes_data, scalar_series
from filtrax.models.long_memory import operators
from filtrax.models.long_memory.bank import BankSystem, memory_bank
from filtrax.models.long_memory.linear_exact import ExactRecursion
from filtrax.models.long_memory.linear_plug_in import PlugInRecursion, Sums

_SIGNAL = ("transition", "process_scale", "observation", "initial_mean", "initial_var")
_FIELDS = (*_SIGNAL, "noise_scale", "memory", "mean")
# In standard deviations: what rounding may leave of a mean that was subtracted.
_CENTRED = 1e-5


class FractionalLinear(Model, ForwardOnlyEM):
    """A scalar autoregression seen in noise with long memory.

        x[t + 1] = transition * x[t] + process_scale * v[t]
        y[t]     = mean + observation * x[t] + noise_scale * (1 - B) ** -memory e[t]

    `v` and `e` are standard normal, `B` steps back in time, and there are no shocks before the series. The
    filter is Kalman's, on the state and a `fractional.memory_bank`. Only the product of `observation` and
    `process_scale` is identified, so the default fit holds the first. EM holds `memory` and `mean`.

    Args:
        transition: The autoregression's coefficient.
        process_scale: The standard deviation of its shocks.
        observation: Its loading in `y`.
        noise_scale: The standard deviation of the noise's shocks.
        memory: Between -1 and 1. At zero the noise is white.
        initial_mean: The mean of `x[0]`.
        initial_var: Its variance.
        mean: The level of `y`. With none the data must be centred, or its level will pass for memory.
        held: Fields that are structure, which no fit moves.

    Example:
        In noise alone, one shock fades as `fractional.weights` do.

        >>> model = fx.FractionalLinear.noise(scale=1.0, memory=0.5)
        >>> fx.forecast(model, [8.0], 2).observation.mean.round(2)
        Array([4., 3.], dtype=float32)

    References:
        Deng (2011), *Measure Change and Filtering*, PhD thesis, University of Calgary, chapter 6.
    """

    transition: Float[Array, ""] = parameter()
    process_scale: Float[Array, ""] = parameter("non_negative")
    observation: Float[Array, ""] = parameter()
    noise_scale: Float[Array, ""] = parameter("positive")
    memory: Float[Array, ""] = parameter("memory")
    initial_mean: Float[Array, ""] = parameter()
    initial_var: Float[Array, ""] = parameter("non_negative")
    mean: Float[Array, ""] | None = optional_parameter()
    held: Sequence[str] = eqx.field(
        static=True, default=(), kw_only=True, converter=lambda names: require_names("held", names, _FIELDS)
    )

    @classmethod
    def noise(cls, scale: Any, memory: Any, mean: Any = None) -> Self:
        """Fractional noise alone.

        Args:
            scale: The standard deviation of its shocks.
            memory: Between -1 and 1.
            mean: Its level, if it has one.

        Returns:
            A model whose state is held at zero.
        """
        zero: Any = np.zeros((), as_float(scale, "scale").dtype)
        return cls(zero, zero, zero, scale, memory, zero, zero, mean=mean, held=_SIGNAL)

    @classmethod
    def from_data(cls, y: Any, signal: bool = True, mean: bool | None = None) -> Self:
        """A starting guess.

        Args:
            y: One scalar series, or a list of them.
            signal: Whether there is an autoregression beside the noise.
            mean: Whether there is a mean to fit. By default there is, unless `y` is centred already.

        Returns:
            A model to hand to `fit`.
        """
        series = scalar_series(y, cls.__name__)
        level = None
        if not _is_centred(series) if mean is None else mean:
            level = via_host(lambda xp, y: xp.nanmean(y), series)
            series = via_host(lambda xp, y, level: y - level, series, level)
        memory, scale = operators.guess_memory(series)
        if not signal:
            return cls.noise(scale, memory, level)
        return cls(*_with_signal(memory, scale), mean=level, held=("initial_mean", "initial_var"))  # type: ignore[misc]

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def confounded(self) -> tuple[str, ...]:
        return "observation", "process_scale"

    def beyond_em(self, method: Method | None) -> tuple[str, ...]:
        return ("memory", "mean", "observation") if method is None else ("memory", "mean")

    def confines_em(self, free: Any) -> Bool[Array, ""]:
        return (free.transition & (self.process_scale == 0)) | (free.initial_mean & (self.initial_var == 0))

    def check_shapes(self) -> None:
        for name in _FIELDS:
            if (value := getattr(self, name)) is not None:
                require_shape(name, value, ())

    def is_trainable(self, name: str) -> bool:
        return name not in self.held

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        state = jnp.where(
            self.process_scale > 0,
            self.process_scale,
            jnp.sqrt(jnp.where(self.initial_var > 0, self.initial_var, 1)),
        )
        return {"initial_mean": state, "observation": self.noise_scale / state, "mean": self.noise_scale}.get(
            name, 0.3
        )

    def recursion(self) -> ExactRecursion:
        system = BankSystem.of(
            self.memory, self.noise_scale, self.transition, self.process_scale, self.observation
        )
        return ExactRecursion(system, self.initial_mean, self.initial_var, self._level)

    def plug_in(self) -> PlugInRecursion:
        return PlugInRecursion(self, memory_bank(-self.memory))

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        state_key, noise_key = jax.random.split(key)
        draws = jax.random.normal(state_key, (steps + 1,), self.memory.dtype)
        first = self.initial_mean + jnp.sqrt(self.initial_var) * draws[0]
        _, x = control.scan(lambda x, v: (self.transition * x + self.process_scale * v, x), first, draws[1:])
        return x, self._level + self.observation * x + self.noise_scale * operators.noise(
            noise_key, steps, self.memory
        )

    @property
    def _level(self) -> Float[Array, ""]:
        return jnp.zeros_like(self.memory) if self.mean is None else self.mean

    def expect(self, recursion: ExactRecursion, forward: Forward, origin: Origin) -> Sums:
        """The hidden data is the states and every white noise up to the last observation."""
        y = forward.data.y
        posterior = recursion.posterior(forward)
        seen = is_observed(y).any().astype(y.dtype)
        steps = precedes_data(y)
        noises = steps | is_observed(y)
        start = posterior.mean[0] - self.initial_mean
        zero = 0 * seen

        def total(values: Any, counted: Array) -> Array:
            return jnp.where(counted, values, 0).sum(dtype=y.dtype)

        shocks = 1, posterior.mean**2 + posterior.var, posterior.shock_times_state, posterior.shock_square
        about_steps = [total(values, steps) for values in shocks]
        about_noise = [
            total(1, noises),
            zero,
            zero,
            self.noise_scale**2 * total(posterior.noise_square, noises),
        ]
        return Sums(seen, seen * start, seen * (start**2 + posterior.var[0]), *about_steps, *about_noise)

    def statistics_filter(
        self, recursion: Recursion, origin: Origin, online: bool = False
    ) -> StatisticsFilter:
        if online or not isinstance(recursion, PlugInRecursion):
            raise ValueError("FractionalLinear's E-step is forward-only just in fit with method=PlugIn()")
        return dataclasses.replace(recursion, with_statistics=True)

    def maximise(self, statistics: Sums, free: Any, origin: Origin, floor: Array) -> Self:
        s = statistics
        fields = {}
        for slope, spread, (cases, square, cross, residual) in (
            ("initial_mean", "initial_var", (s.series, s.series, s.start, s.start_square)),
            ("transition", "process_scale", s[3:7]),
            ("observation", "noise_scale", s[7:]),
        ):
            change = jnp.where(getattr(free, slope), ratio(cross, square), 0)
            var = jnp.maximum(ratio(residual - change * (2 * cross - change * square), cases), 0)
            fields[slope] = getattr(self, slope) + change
            fields[spread] = jnp.where(
                cases > 0, var if spread == "initial_var" else jnp.sqrt(var), getattr(self, spread)
            )
        return replace(self, **fields)


def _is_centred(y: Float[Array, " time"]) -> bool:
    return is_concrete(y) and abs(np.nanmean(np.asarray(y))) <= _CENTRED * np.nanstd(np.asarray(y))


@numpy_or_jit
def _with_signal(memory: Float[Array, ""], scale: Float[Array, ""]) -> tuple[Array, ...]:
    one = namespace(scale).ones_like(scale)
    return one / 2, scale / 2, one, 0.8 * scale, memory, 0 * one, scale**2
