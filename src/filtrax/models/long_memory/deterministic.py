"""Deterministic dynamics with an unknown parameter, seen in white or fractional noise."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import control
from filtrax.core.arrays import is_concrete, log, namespace
from filtrax.core.model import Model
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import parameter, require_count, require_shape
from filtrax.core.series import as_series, in_common_precision, scalar_series, typical_variance
from filtrax.distributions import Categorical
from filtrax.models.long_memory import operators, refining
from filtrax.models.long_memory.bank import BankSystem
from filtrax.models.long_memory.orbits import OrbitRecursion, WhiteNoise


def _logistic(theta: Array, x: Array) -> Array:
    return theta * x * (1 - x)


def _cosine(theta: Array, x: Array) -> Array:
    return theta * jnp.cos(theta * x)


# Each map, with the ranges of its parameter and first state for a guess.
MAPS = {"logistic": (_logistic, (0, 4), (0, 1)), "cosine": (_cosine, (0, 2), (-2, 2))}


class Refinement(NamedTuple):
    """What `Deterministic.refine` returns.

    Attributes:
        model: The model on its finer grid.
        rounds: How many rounds were taken.
        collapsed: Whether the grid has still failed: the posterior rests on a few points, or no orbit fits
            the data.
    """

    model: Any
    rounds: int
    collapsed: bool


class Deterministic(Model):
    """A deterministic map with an unknown parameter and first state, seen in white or fractional noise.

        x[t + 1] = dynamics(theta, x[t])
        y[t]     = x[t] + noise_scale * (1 - B) ** -memory e[t],    e[t] ~ N(0, 1)

    The prior is a point mass on each pair of `thetas` and `states`, and the filter weighs each pair's orbit
    exactly. The state's laws have `.theta`, `.collapsed` and `.diverged`. The posterior soon grows narrower
    than any grid; `refine` adds points where it lies.

    Args:
        dynamics: A function of two scalars, written with `jax.numpy`; or "logistic" for
            `theta * x * (1 - x)`, or "cosine" for `theta * cos(theta * x)`.
        thetas: A vector of the parameter's possible values.
        states: A vector of the possible first states.
        noise_scale: The standard deviation of the noise's shocks.
        memory: Between -1 and 1. At zero the noise is white.
        prior: `(len(thetas), len(states))`: each pair's weight. By default they are equal.

    Example:
        >>> model = fx.Deterministic("logistic", thetas=[2.0, 3.0], states=[0.5], noise_scale=0.01)
        >>> fx.filter(model, [0.5, 0.75]).filtered.theta.mean.round(2)
        Array([2.5, 3. ], dtype=float32)

    References:
        Deng (2011), *Measure Change and Filtering*, PhD thesis, University of Calgary, chapters 7 and 8.
    """

    dynamics: str | Callable[[Array, Array], Array] = eqx.field(static=True)
    thetas: Float[Array, " thetas"] = parameter(trainable=False)
    states: Float[Array, " states"] = parameter(trainable=False)
    noise_scale: Float[Array, ""] = parameter("positive")
    memory: Float[Array, ""] = parameter("memory", default=0.0)
    prior: Float[Array, "thetas states"] | None = parameter("non_negative", trainable=False, default=None)

    @classmethod
    def from_data(cls, y: Any, dynamics: str = "logistic", points: int = 101) -> Self:
        """A built-in map over its usual ranges, in white noise whose scale errs on the large side.

        Args:
            y: One scalar series, or a list of them.
            dynamics: "logistic", with `theta` in [0, 4] and the first state in [0, 1]; or "cosine", with
                [0, 2] and [-2, 2].
            points: How many to spread over each range.

        Returns:
            A model to filter, refine or fit.
        """
        _, thetas, states = _known(dynamics)
        series = scalar_series(y, cls.__name__)
        points = require_count("points", points, 2)
        grids = (np.linspace(low, high, points, dtype=series.dtype) for low, high in (thetas, states))
        return cls(dynamics, *grids, _typical_step(series), np.zeros((), series.dtype))  # type: ignore[call-arg, arg-type]

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return ()

    def check_shapes(self) -> None:
        for name in ("thetas", "states"):
            require_shape(
                name, getattr(self, name), (max(getattr(self, name).size, 1),), why=": a vector of points"
            )
        for name, shape in {
            "noise_scale": (),
            "memory": (),
            "prior": self.thetas.shape + self.states.shape,
        }.items():
            if (value := getattr(self, name)) is not None:
                require_shape(name, value, shape)
        if self.prior is not None and is_concrete(self.prior) and not np.asarray(self.prior).any():
            raise ValueError("prior is zero everywhere, but it must give some point a positive weight")
        try:
            following = jax.eval_shape(self._map, *[jax.ShapeDtypeStruct((), self.states.dtype)] * 2)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "dynamics cannot be traced by JAX: use jax.numpy in place of numpy or math, "
                "and jnp.where in place of if"
            ) from error
        require_shape("dynamics(theta, x)", following, ())

    def recursion(self) -> OrbitRecursion:
        system = BankSystem.of(self.memory, self.noise_scale)
        return OrbitRecursion(
            self._map, self.thetas, self.states, log(self._prior), system, self.memory, "own"
        )

    def runner(self) -> WhiteNoise:
        return WhiteNoise()

    def plug_in(self) -> OrbitRecursion:
        return dataclasses.replace(self.recursion(), noise="shared")

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        point_key, noise_key = jax.random.split(key)
        row, column = jnp.divmod(Categorical(self._prior.ravel()).sample(point_key), len(self.states))
        _, x = control.scan(
            lambda x, _: (self._map(self.thetas[row], x), x), self.states[column], length=steps
        )
        return x, x + self.noise_scale * operators.noise(noise_key, steps, self.memory)

    def refine(self, y: Any, rounds: int = 6) -> Refinement:
        """Add points where the posterior lies, until it rests on more than a few. It cannot run under `jit`.

        The prior is taken as a density sampled at the points, and keeps its mass in every region.
        It warns if even the best orbit does not fit the data.

        Args:
            y: One series.
            rounds: The most rounds of refinement.

        Returns:
            A `Refinement`: the finer `model`, the `rounds` taken, and whether it is still `collapsed`.
        """
        model, series = in_common_precision(self, as_series(self, y))
        model, done, collapsed, misfit = refining.refined(model, series, require_count("rounds", rounds, 0))
        if misfit is not None:
            warnings.warn(
                f"no orbit fits the data: the best one's residuals are {misfit:.3g} times the noise. "
                "The orbit may be chaotic or outside the grid, or dynamics, noise_scale or memory wrong",
                stacklevel=3,
            )
        return Refinement(model, done, collapsed or misfit is not None)

    @property
    def _map(self) -> Callable[[Array, Array], Array]:
        return self.dynamics if callable(self.dynamics) else _known(self.dynamics)[0]

    @property
    def _prior(self) -> Float[Array, "thetas states"]:
        prior = (
            jnp.ones(self.thetas.shape + self.states.shape, self.states.dtype)
            if self.prior is None
            else self.prior
        )
        return prior / prior.sum()


@numpy_or_jit
def _typical_step(y: Float[Array, " time"]) -> Float[Array, ""]:
    return namespace(y).sqrt(typical_variance(y))


def _known(dynamics: Any) -> Any:
    if not isinstance(dynamics, str) or dynamics not in MAPS:
        raise ValueError(f"dynamics is {dynamics!r}, but it must be a function or one of {', '.join(MAPS)}")
    return MAPS[dynamics]
