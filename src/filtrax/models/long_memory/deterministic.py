"""Deterministic dynamics with an unknown parameter, seen in white or fractional noise."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core.arrays import as_float, log
from filtrax.core.inference import infer_in_blocks
from filtrax.core.model import Model
from filtrax.core.parameters import parameter, replace, require_count, require_shape
from filtrax.core.series import as_series, in_common_precision, scalar_series, typical_variance
from filtrax.core.verbs import checked
from filtrax.distributions import Categorical
from filtrax.models.long_memory import operators
from filtrax.models.long_memory.bank import BankSystem
from filtrax.models.long_memory.orbits import FEW_POINTS, OrbitRecursion

_SPLIT_INTO = 6
_RESOLVED = 2 * FEW_POINTS


def _logistic(theta: Array, x: Array) -> Array:
    return theta * x * (1 - x)


def _cosine(theta: Array, x: Array) -> Array:
    return theta * jnp.cos(theta * x)


# Each map, with the ranges of its parameter and first state for a guess.
MAPS = {"logistic": (_logistic, (0, 4), (0, 1)), "cosine": (_cosine, (0, 2), (-2, 2))}


class Refinement(NamedTuple):
    model: Any
    rounds: int
    collapsed: bool
    """Whether the posterior still rests on a few points, as it soon does for a chaotic orbit."""


class Deterministic(Model):
    """`x' = dynamics(theta, x)` and `y = x + noise_scale * fractional noise`.

    The parameter and the first state are unknown, with point masses on `thetas` by `states`; `prior` gives
    their probabilities, and is uniform by default. `dynamics` is a function of two scalars, or "logistic"
    (`theta x (1 - x)`) or "cosine" (`theta cos(theta x)`). The state's laws have `.theta` and `.collapsed`.
    """

    dynamics: str | Callable[[Array, Array], Array] = eqx.field(static=True)
    thetas: Float[Array, " thetas"] = parameter(trainable=False)
    states: Float[Array, " states"] = parameter(trainable=False)
    noise_scale: Float[Array, ""] = parameter("positive")
    memory: Float[Array, ""] = parameter("memory", default=0.0)
    prior: Float[Array, "thetas states"] | None = parameter("non_negative", trainable=False, default=None)

    @classmethod
    def from_data(cls, y: Any, dynamics: str = "logistic", points: int = 101) -> Self:
        """A built-in map over its usual ranges, with a scale that errs on the large side."""
        _, thetas, states = _known(dynamics)
        series, points = scalar_series(y, cls.__name__), require_count("points", points, 2)
        grids = (jnp.linspace(low, high, points, dtype=series.dtype) for low, high in (thetas, states))
        return cls(dynamics, *grids, jnp.sqrt(typical_variance(series)), jnp.zeros((), series.dtype))  # type: ignore[call-arg]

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
        require_shape(
            "dynamics(theta, x)",
            jax.eval_shape(self._map, *[jax.ShapeDtypeStruct((), self.states.dtype)] * 2),
            (),
        )

    def recursion(self) -> OrbitRecursion:
        system = BankSystem.of(self.memory, self.noise_scale)
        return OrbitRecursion(
            self._map, self.thetas, self.states, log(self._prior), system, self.memory, "own"
        )

    def plug_in(self) -> OrbitRecursion:
        return dataclasses.replace(self.recursion(), noise="shared")

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        point_key, noise_key = jax.random.split(key)
        row, column = jnp.divmod(Categorical(self._prior.ravel()).sample(point_key), len(self.states))
        _, x = jax.lax.scan(
            lambda x, _: (self._map(self.thetas[row], x), x), self.states[column], length=steps
        )
        return x, x + self.noise_scale * operators.noise(noise_key, steps, self.memory)

    def refine(self, y: Any, rounds: int = 6) -> Refinement:
        """Add points wherever the posterior given `y` rests on a few, until it does not. Eager only.

        The prior is taken as a density sampled at the points, and keeps its mass in every region.
        """
        model, series = in_common_precision(self, as_series(self, y))
        for done in range(require_count("rounds", rounds, 0) + 1):
            found, status = _final_weights(model, series)
            weights = np.asarray(checked(found, status, model, series)).reshape(len(model.thetas), -1)
            grids = [np.asarray(points) for points in (model.thetas, model.states)]
            finer = [_finer(points, weights.sum(1 - axis)) for axis, points in enumerate(grids)]
            collapsed = any(len(new) > len(old) for new, old in zip(finer, grids, strict=True))
            if done == rounds or not collapsed:
                break
            prior = np.asarray(model._prior)
            for axis, (old, new) in enumerate(zip(grids, finer, strict=True)):
                prior = np.apply_along_axis(_regridded, axis, prior, old, new)
            model = replace(
                model,
                thetas=as_float(finer[0]),
                states=as_float(finer[1]),
                prior=as_float(prior.astype(series.dtype)),
            )
        return Refinement(model, done, collapsed)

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


def _known(dynamics: Any) -> Any:
    if not isinstance(dynamics, str) or dynamics not in MAPS:
        raise ValueError(f"dynamics is {dynamics!r}, but it must be a function or one of {', '.join(MAPS)}")
    return MAPS[dynamics]


@eqx.filter_jit
def _final_weights(model: Deterministic, y: Array) -> Any:
    outcome = infer_in_blocks(
        model, model.recursion(), y, lambda route, final: jax.nn.softmax(final.log_weights)
    )
    return outcome.reading, outcome.status


def _finer(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The points, with the two cells on each side of the heaviest split, if the weight rests on a few."""
    if len(points) == 1 or 1 / (weights**2).sum() >= _RESOLVED:
        return points
    if not (np.diff(points) > 0).all():
        raise ValueError("refine needs thetas and states each in increasing order")
    near = points[max(weights.argmax() - 2, 0) : weights.argmax() + 3]
    return np.unique(
        np.r_[points, np.linspace(near[:-1], near[1:], _SPLIT_INTO, endpoint=False).ravel()]
    ).astype(points.dtype)


def _regridded(masses: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Each old point's mass, spread over its cell and collected in the new points' cells."""
    if len(new) == len(old):
        return masses

    def edges(points: np.ndarray) -> np.ndarray:
        return np.r_[1.5 * old[0] - old[1] / 2, (points[1:] + points[:-1]) / 2, 1.5 * old[-1] - old[-2] / 2]

    return np.maximum(np.diff(np.interp(edges(new), edges(old), np.r_[0, masses.cumsum()])), 0)
