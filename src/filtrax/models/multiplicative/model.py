"""The multiplicative model."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from filtrax.core import control
from filtrax.core.arrays import as_float, cast, is_concrete, namespace
from filtrax.core.constraints import Constraint, require
from filtrax.core.guessing import guessing_data
from filtrax.core.inputs import Inputs, Needs, Scales
from filtrax.core.markov import MarkovModel, intervals_of
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import BY_NAME, parameter, replace, require_count, require_shape
from filtrax.core.series import scalar_series
from filtrax.distributions.chi import ChiMixture, FoldedNormal, Perturbed
from filtrax.models.multiplicative.recursion import ChiBelief, MultiplicativeRecursion, Transition
from filtrax.models.multiplicative.underflow import nothing_hidden

_CALIBRATIONS = {
    "unit_mean": lambda k: math.exp(2 * (math.lgamma(k) - math.lgamma(k - 0.5))),
    "unit_mode": lambda k: k + 0.5,
}
_SPARE_PLACES = (20, 32, 64, 128, 256, 512, 1024)
_SPARE_PLACES_WHEN_TRACED = 64
_TOLERANCE = 1e-11


class Multiplicative(MarkovModel):
    """Positive, heavy-tailed data: the size of an Ornstein-Uhlenbeck process, seen in multiplicative noise.

        dv   = -theta * v * dt + sigma * dW,    x = abs(v)
        y[t] = x[t] / sqrt(g[t]),               g[t] ~ Gamma(k, rate)

    Every law of the state is a `ChiMixture`. The filter is exact but for the weight that moves past its last
    component, which is `.truncation_error`; `method=fx.Exact(capacity)` sets how many there are.

    Args:
        theta: The rate at which `v` returns to zero. It must be positive unless `initial` is given.
        sigma: The standard deviation that its noise adds in a unit of time.
        dt: The time between observations: one number, or one for each gap. A verb's `times=` takes its
            place, and is needed if it is `None`.
        k: A whole number. `y` has moments below order `2 * k`.
        rate: A number, or "unit_mean" or "unit_mode" to give the factor `1 / sqrt(g)` that. The data
            identifies only `sigma ** 2 * rate`, so the default fit holds `rate`.
        initial: The law of the first state: `None` for the stationary one, a `ChiMixture`, or a number for a
            known state.

    Example:
        The state starts half-normal: component 0 of a chi mixture. An observation moves it `k` places up.

        >>> model = fx.Multiplicative(theta=0.5, sigma=1.0, dt=1.0, k=2)
        >>> fx.filter(model, [1.0], method=fx.Exact(capacity=8)).filtered.weights.round(2)
        Array([[0., 0., 1., 0., 0., 0., 0., 0.]], dtype=float32)

    References:
        Comte, Genon-Catalot and Kessler, *Multiplicative Kalman filtering*.
    """

    theta: Float[Array, ""] = parameter()
    sigma: Float[Array, ""] = parameter("positive")
    dt: Float[Array, "*gaps"] | None = parameter("positive", trainable=False)
    rate: Float[Array, ""] = parameter("positive")
    initial_weights: Float[Array, " parts"] | None = parameter("probabilities", trainable=False)
    initial_scale: Float[Array, ""] | None = parameter("positive", trainable=False)
    initial_point: Float[Array, ""] | None = parameter("non_negative", trainable=False)
    k: int = eqx.field(static=True, default=1)

    def __init__(
        self,
        theta: Any,
        sigma: Any,
        dt: Any = None,
        k: int = 2,
        rate: Any = "unit_mean",
        *,
        initial: Any = None,
    ) -> None:
        self.theta = as_float(theta, "theta")
        self.sigma = sigma
        self.dt = dt
        self.k = require_count("k", k)
        self.rate = _rate(rate, self.k, self.theta.dtype)
        mixture = isinstance(initial, ChiMixture)
        self.initial_weights, self.initial_scale = (
            (initial.weights, initial.scale) if mixture else (None, None)
        )
        self.initial_point = None if mixture else initial
        if initial is None and is_concrete(self.theta):
            rule = "only a positive one has a stationary law; give initial"
            require(~(np.asarray(self.theta) <= 0), "theta", np.asarray(self.theta), rule)

    @classmethod
    def from_data(
        cls, y: Any, k: int = 2, dt: Any = 1.0, rate: Any = "unit_mean", *, times: Any = None
    ) -> Self:
        """A starting guess, from the mean of `log(y)` and its covariance at lag one.

        Args:
            y: One series with no negative values, or a list of them.
            k: The noise's shape, which a fit does not move; compare values with `select`.
            dt: The time between observations: one number, or one for each gap.
            rate: As for the constructor.
            times: The time of each observation, in place of `dt`.

        Returns:
            A model to hand to `fit`.
        """
        series = scalar_series(y, cls.__name__)
        k = require_count("k", k)
        if is_concrete(series):
            require(~(np.asarray(series) < 0), "y", np.asarray(series), "it cannot be negative")
        dt = cast(as_float(dt, "dt"), series.dtype) if times is None else None
        interval: Any = guessing_data(y, times=times).interval if dt is None else dt
        rate = as_float(_rate(rate, k, series.dtype), "rate")
        return cls(*_guess(series, k, interval, rate), dt, k, rate)  # type: ignore[call-arg]

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def horizon(self) -> int | None:
        return len(self.dt) + 1 if self.dt is not None and self.dt.ndim else None

    @property
    def support(self) -> str:
        return "a finite number that is not negative, or NaN if missing"

    @property
    def capacities(self) -> tuple[int, ...]:
        return tuple(self._least_capacity + spare for spare in _SPARE_PLACES)

    @property
    def confounded(self) -> tuple[str, ...]:
        return ("rate", "sigma") if self._is_stationary else ("rate",)

    def rejects(self, y: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        return jnp.isinf(y) | (y < 0)

    def check_shapes(self) -> None:
        for name in ("theta", "sigma", "rate", "initial_scale", "initial_point"):
            if (value := getattr(self, name)) is not None:
                require_shape(name, value, ())
        for name, ranks in (("dt", (0, 1)), ("initial_weights", (1,))):
            if (value := getattr(self, name)) is not None and (value.ndim not in ranks or value.size == 0):
                raise ValueError(
                    f"{name} has shape {value.shape}, but it must be a vector{' or a number' * (0 in ranks)}"
                )

    def constraint_of(self, name: str) -> Constraint:
        return BY_NAME["positive"] if name == "theta" and self._is_stationary else super().constraint_of(name)

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        return 0.1 if self.dt is None else 0.1 / self.dt.mean()

    def recursion(
        self, capacity: int | None = None, tolerance: float | None = None
    ) -> MultiplicativeRecursion:
        size = self._least_capacity + _SPARE_PLACES_WHEN_TRACED if capacity is None else capacity
        require_count("capacity", size, self._least_capacity + 2)
        law = self.initial_law()
        weights = jnp.pad(law.weights, (0, size - len(law.weights)))
        initial = ChiBelief(weights, law.scale**2, self.initial_point, nothing_hidden(size, weights.dtype))
        step = self._step(self._intervals)
        tolerance = max(_TOLERANCE, jnp.finfo(self.rate.dtype).eps / 100) if tolerance is None else tolerance
        return MultiplicativeRecursion(initial, step, self.rate, self.k, float(tolerance))

    def initial_law(self) -> ChiMixture:
        zero = jnp.zeros_like(self.sigma)
        if self.initial_weights is not None and self.initial_scale is not None:
            return ChiMixture(self.initial_weights / self.initial_weights.sum(), self.initial_scale, zero)
        if self.initial_point is not None:
            return ChiMixture(zero[None] + 1, zero, self.initial_point)
        return ChiMixture(zero[None] + 1, self.sigma / jnp.sqrt(2 * self.theta), zero)

    def transition_law(self, x: Array, t: Array) -> FoldedNormal:
        dt = self._intervals
        slope, var = self._step(dt[t % len(dt)] if dt.ndim else dt)
        return FoldedNormal(slope * x, jnp.sqrt(var))

    def observation_law(self, x: Array, t: Array) -> Perturbed:
        return Perturbed(x, self.rate, self.k)

    def state_range(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        high = 8 * self.initial_law().scale if self._is_stationary else super().state_range()[1]
        return jnp.zeros_like(high), high

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        def advance(x: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.abs(given[0] * x + given[1]), x

        start_key, shock_key, noise_key = jax.random.split(key, 3)
        slope, var = self._step(jnp.resize(self._intervals, (steps,)))
        shocks = jnp.sqrt(var) * jax.random.normal(shock_key, (steps,), var.dtype)
        _, x = control.scan(advance, self.initial_law().sample(start_key), (slope, shocks))
        return x, Perturbed(x, self.rate, self.k).sample(noise_key)

    @property
    def _input_needs(self) -> Needs:
        return Needs(timed=True, optional=() if self.dt is None else ("times",), ties=False)

    def _with_inputs(self, inputs: Inputs) -> Self:
        return replace(super()._with_inputs(inputs), dt=None)

    def _for_scales(self, anchor: Self, free: Any, scales: Scales) -> Self:
        if self._is_stationary or self.dt is not None or scales.interval is None:
            return self
        return replace(self, theta=anchor.theta + (self.theta - anchor.theta) / scales.interval)

    @property
    def _intervals(self) -> Float[Array, "*time"]:
        return intervals_of(self, self.dt)

    @property
    def _is_stationary(self) -> bool:
        return self.initial_weights is None and self.initial_point is None

    @property
    def _least_capacity(self) -> int:
        return self.k + (0 if self.initial_weights is None else self.initial_weights.shape[-1])

    def _step(self, dt: Array) -> Transition:
        z = -2 * self.theta * dt
        small = jnp.abs(z) < 1e-2
        series = 1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5 * (1 + z / 6 * (1 + z / 7)))))
        growth = jnp.where(small, series, jnp.expm1(z) / jnp.where(small, 1, z))
        return Transition(jnp.exp(z / 2), self.sigma**2 * dt * growth)


@numpy_or_jit
def _guess(y: Float[Array, " time"], k: int, dt: Array, rate: Array) -> tuple[Array, Array]:
    xp = namespace(y)
    logs = xp.log(xp.where(y > 0, y, np.nan))
    centre = xp.nanmean(logs)
    covariance = xp.nan_to_num(xp.nanmean((logs[1:] - centre) * (logs[:-1] - centre)))
    theta = -xp.log(xp.sin(xp.sqrt(2 * xp.clip(covariance, 0.05, 1)))) / dt.mean()
    # This is digamma(1 / 2) - digamma(k).
    gap = -math.log(4) - sum(1 / i for i in range(1, k))
    return theta, xp.exp(xp.nan_to_num(centre) - (gap + xp.log(2 * rate)) / 2) * xp.sqrt(2 * theta)


def _rate(rate: Any, k: int, dtype: Any) -> Any:
    if not isinstance(rate, str):
        return rate
    if rate not in _CALIBRATIONS:
        raise ValueError(f"rate is {rate!r}, but it must be a positive number, 'unit_mean' or 'unit_mode'")
    return np.asarray(_CALIBRATIONS[rate](k), dtype)
