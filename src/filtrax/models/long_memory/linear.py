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
from filtrax.core.arrays import as_float, namespace, ratio
from filtrax.core.model import ForwardOnlyEM, Method, Model, Origin
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import parameter, replace, require_names, require_shape
from filtrax.core.protocols import StatisticsFilter
from filtrax.core.recursion import Forward, Recursion
from filtrax.core.series import is_observed, precedes_data, scalar_series
from filtrax.models.long_memory import operators
from filtrax.models.long_memory.bank import BankSystem, memory_bank
from filtrax.models.long_memory.linear_exact import ExactRecursion
from filtrax.models.long_memory.linear_plug_in import PlugInRecursion, Sums

_SIGNAL = ("transition", "process_scale", "observation", "initial_mean", "initial_var")
_FIELDS = (*_SIGNAL, "noise_scale", "memory")


class FractionalLinear(Model, ForwardOnlyEM):
    """`x' = transition * x + process_scale * v` and `y = observation * x + noise_scale * fractional noise`.

    Only the product of `observation` and `process_scale` is identified, so the default fit holds the first.
    `held` names fields that are structure, which no fit moves.
    """

    transition: Float[Array, ""] = parameter()
    process_scale: Float[Array, ""] = parameter("non_negative")
    observation: Float[Array, ""] = parameter()
    noise_scale: Float[Array, ""] = parameter("positive")
    memory: Float[Array, ""] = parameter("memory")
    initial_mean: Float[Array, ""] = parameter()
    initial_var: Float[Array, ""] = parameter("non_negative")
    held: Sequence[str] = eqx.field(
        static=True, default=(), kw_only=True, converter=lambda names: require_names("held", names, _FIELDS)
    )

    @classmethod
    def noise(cls, scale: Any, memory: Any) -> Self:
        """Fractional noise alone."""
        zero: Any = np.zeros((), as_float(scale, "scale").dtype)
        return cls(zero, zero, zero, scale, memory, zero, zero, held=_SIGNAL)

    @classmethod
    def from_data(cls, y: Any, signal: bool = True) -> Self:
        """A starting guess for data of mean zero; with `signal=False`, of fractional noise alone."""
        memory, scale = operators.guess_memory(scalar_series(y, cls.__name__))
        if not signal:
            return cls.noise(scale, memory)
        return cls(*_with_signal(memory, scale), held=("initial_mean", "initial_var"))

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def confounded(self) -> tuple[str, ...]:
        return "observation", "process_scale"

    def beyond_em(self, method: Method | None) -> tuple[str, ...]:
        return ("memory", "observation") if method is None else ("memory",)

    def confines_em(self, free: Any) -> Bool[Array, ""]:
        return (free.transition & (self.process_scale == 0)) | (free.initial_mean & (self.initial_var == 0))

    def check_shapes(self) -> None:
        for name in _FIELDS:
            require_shape(name, getattr(self, name), ())

    def is_trainable(self, name: str) -> bool:
        return name not in self.held

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        state = jnp.where(
            self.process_scale > 0,
            self.process_scale,
            jnp.sqrt(jnp.where(self.initial_var > 0, self.initial_var, 1)),
        )
        return {"initial_mean": state, "observation": self.noise_scale / state}.get(name, 0.3)

    def recursion(self) -> ExactRecursion:
        system = BankSystem.of(
            self.memory, self.noise_scale, self.transition, self.process_scale, self.observation
        )
        return ExactRecursion(system, self.initial_mean, self.initial_var)

    def plug_in(self) -> PlugInRecursion:
        return PlugInRecursion(self, memory_bank(-self.memory))

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        state_key, noise_key = jax.random.split(key)
        draws = jax.random.normal(state_key, (steps + 1,), self.memory.dtype)
        first = self.initial_mean + jnp.sqrt(self.initial_var) * draws[0]
        _, x = control.scan(lambda x, v: (self.transition * x + self.process_scale * v, x), first, draws[1:])
        return x, self.observation * x + self.noise_scale * operators.noise(noise_key, steps, self.memory)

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


@numpy_or_jit
def _with_signal(memory: Float[Array, ""], scale: Float[Array, ""]) -> tuple[Array, ...]:
    one = namespace(scale).ones_like(scale)
    return one / 2, scale / 2, one, 0.8 * scale, memory, 0 * one, scale**2
