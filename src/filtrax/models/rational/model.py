"""The scalar linear model in rational noise."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core import control
from filtrax.core.arrays import as_float, is_concrete, take
from filtrax.core.constraints import require
from filtrax.core.markov import MarkovModel
from filtrax.core.parameters import parameter, replace, require_count, require_names, require_shape
from filtrax.core.series import scalar_series
from filtrax.distributions.rational import RationalDensity, calculus
from filtrax.distributions.rational.density import require_degrees, require_float64
from filtrax.models.rational.guess import guess
from filtrax.models.rational.recursion import RationalRecursion

_MAY_VARY = ("transition", "process_noise", "observation", "observation_noise")
_ORDERS = 28, 48, 80
_ORDER_WHEN_TRACED = 32
_TOLERANCE = 1e-10
_TAIL_TOLERANCE = 1e-5


class Rational(MarkovModel):
    """A scalar linear model in Cauchy, Student-t or other rational noise, for data with outliers or jumps.

        x[t + 1] = transition * x[t] + process_noise
        y[t]     = observation * x[t] + observation_noise

    Every law of the state is a `RationalDensity`. The filter is exact but for a cut in its order at each
    step, which is `.truncation_error`; `method=fx.Exact(order)` sets the order. It needs float64.

    Args:
        transition: A number of either sign, or zero.
        observation: A number other than zero.
        initial: The law of `x[0]`, a `RationalDensity` like both noises.
        process_noise: The law of the state's shocks.
        observation_noise: The law of the observation's error.
        time_varying: The fields that have a leading time axis, as a noise does when its `loc` or `scale` is
            a vector. `transition[t]` and `process_noise[t]` lead from `x[t]` to `x[t + 1]`.
        held: Fields that are structure, which no fit moves.

    Example:
        A Cauchy prior has no mean, but its posterior has: with an equal noise it lies halfway to `y`.

        >>> with jax.enable_x64(True):
        ...     cauchy = fx.RationalDensity.cauchy(0.0, 1.0)
        ...     model = fx.Rational(1.0, 1.0, cauchy, process_noise=cauchy, observation_noise=cauchy)
        ...     print(fx.filter(model, [6.0]).filtered.mean.round(3))
        [3.]

    References:
        Hanzon and Ober (1997), *A State-Space Calculus for Rational Probability Density Functions and
        Applications to Non-Gaussian Filtering*.
    """

    transition: Float[Array, "*time"] = parameter()
    observation: Float[Array, "*time"] = parameter()
    initial: RationalDensity = eqx.field(kw_only=True)
    process_noise: RationalDensity = eqx.field(kw_only=True)
    observation_noise: RationalDensity = eqx.field(kw_only=True)
    time_varying: tuple[str, ...] = eqx.field(static=True, default=())
    held: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        transition: Any,
        observation: Any,
        initial: RationalDensity,
        process_noise: RationalDensity,
        observation_noise: RationalDensity,
        *,
        time_varying: str | Sequence[str] = (),
        held: str | Sequence[str] = (),
    ) -> None:
        require_float64()
        self.transition = transition
        self.observation = as_float(observation, "observation")
        self.initial = initial
        self.process_noise = process_noise
        self.observation_noise = observation_noise
        self.time_varying = require_names("time_varying", time_varying, _MAY_VARY)
        self.held = require_names("held", held, ("initial", *_MAY_VARY))
        if is_concrete(self.observation):
            rule = "then y says nothing of the state; mark such observations NaN"
            require(np.asarray(self.observation) != 0, "observation", np.asarray(self.observation), rule)

    @classmethod
    def from_data(cls, y: Any, process_df: int = 1, observation_df: int = 1) -> Self:
        """A starting guess from medians: an autoregression seen directly, in Student-t noises.

        The noises are wide enough for the filter to accept the largest move in `y`. The start is wide and
        held, as is `observation`.

        Args:
            y: One scalar series, or a list of them.
            process_df: The degrees of freedom of the state's shocks: odd, and 1 for Cauchy's law.
            observation_df: The same for the observation's error.

        Returns:
            A model to hand to `fit`.
        """
        series = scalar_series(y, cls.__name__)
        degrees = require_degrees(process_df), require_degrees(observation_df)
        centre, spread, transition, shock, noise = guess(series, *degrees)
        noises = (
            RationalDensity.student_t(process_df, 0, shock),
            RationalDensity.student_t(observation_df, centre, noise),
        )
        return cls(
            transition, 1.0, RationalDensity.cauchy(0, spread), *noises, held=("observation", "initial")
        )

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def horizon(self) -> int | None:
        return min(
            (len(self._values(name)) + (name in _MAY_VARY[:2]) for name in self.time_varying), default=None
        )

    @property
    def capacities(self) -> tuple[int, ...]:
        return _ORDERS

    @property
    def confounded(self) -> tuple[str, ...]:
        return ("process_noise.loc", "process_noise", "observation_noise", "observation_noise.loc")

    def check_shapes(self) -> None:
        require_float64()
        for name in ("initial", "process_noise", "observation_noise"):
            if not isinstance(law := getattr(self, name), RationalDensity):
                raise ValueError(f"{name} is a {type(law).__name__}, but it must be a RationalDensity")
        for name in ("initial", *_MAY_VARY):
            values = self._values(name)
            time = (max(values.size, 1),) if name in self.time_varying else ()
            require_shape(
                name, values, time, why="; a field has a time axis exactly if time_varying names it"
            )

    def is_trainable(self, name: str) -> bool:
        return name not in self.held + self.time_varying

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        return 0.3 if name == "transition" else 0.3 * jnp.abs(self.observation)

    def recursion(self, capacity: int | None = None, tolerance: float | None = None) -> RationalRecursion:
        def prepared(name: str) -> Any:
            value = getattr(self, name)
            if isinstance(value, RationalDensity):
                f = value.realisation
                value = f._replace(b=f.b / value.mass[..., None])
            if name not in self.time_varying:
                return value
            # The step out of the last time leads nowhere, so any filler will do.
            return jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf[-1:]])[: self.horizon], value)

        tolerance = _TOLERANCE if tolerance is None else tolerance
        return RationalRecursion(
            calculus.normalised(self.initial.realisation),
            {name: prepared(name) for name in _MAY_VARY if name not in self.time_varying},
            {name: prepared(name) for name in self.time_varying},
            require_count("capacity", capacity or _ORDER_WHEN_TRACED),
            tolerance,
            max(tolerance, _TAIL_TOLERANCE),
            self.initial.df is not None,
        )

    def initial_law(self) -> RationalDensity:
        return self.initial

    def transition_law(self, x: Array, t: Array) -> RationalDensity:
        return self._shifted("process_noise", self._at("transition", t) * x, t)

    def observation_law(self, x: Array, t: Array) -> RationalDensity:
        return self._shifted("observation_noise", self._at("observation", t) * x, t)

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        def advance(x: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            return given[0] * x + given[1], x

        keys = jax.random.split(key, 3)
        times = jnp.arange(steps)
        shocks, noise = (
            self._at(name, times).sample(key, () if name in self.time_varying else (steps,))
            for name, key in zip(("process_noise", "observation_noise"), keys[1:], strict=True)
        )
        slopes = jnp.broadcast_to(self._at("transition", times), steps)
        _, x = control.scan(advance, self.initial.sample(keys[0]), (slopes, shocks))
        return x, self._at("observation", times) * x + noise

    def _values(self, name: str) -> Array:
        value = getattr(self, name)
        return value.loc if isinstance(value, RationalDensity) else value

    def _at(self, name: str, t: Array) -> Any:
        return take(getattr(self, name), t) if name in self.time_varying else getattr(self, name)

    def _shifted(self, name: str, shift: Array, t: Array) -> RationalDensity:
        noise = self._at(name, t)
        return replace(noise, loc=noise.loc + shift)
