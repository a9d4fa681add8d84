"""A linear Gaussian model of a scalar series, assembled from a few parameters, and its quick likelihoods."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from filtrax.core.arrays import cast, float_type, take
from filtrax.core.inputs import Needs, Slot
from filtrax.core.model import Model
from filtrax.core.routes import Route
from filtrax.core.runner import QuickLikelihood
from filtrax.core.scan import Series, step_data
from filtrax.kalman import differenced, scalar
from filtrax.kalman.differenced import Differenced
from filtrax.kalman.recursion import KalmanRecursion
from filtrax.kalman.sparse import Sparse
from filtrax.kalman.steady_state import SteadyState
from filtrax.models.linear.model import LinearGaussian

# The quick likelihoods keep every step's state, where the general one works in blocks.
_MOST_STORED = 2**24
# Float32 needs the general filter's compensated sums and square roots beyond this many steps.
_LONGEST_IN_FLOAT32 = 1024


class Block(NamedTuple):
    """States, and what they add to the observation. A field is NumPy's if no parameter acts on it."""

    transition: Float[Any, "n n"]
    pattern: Bool[np.ndarray, "n n"]
    """The entries of `transition` that may be other than zero."""
    process_cov: Float[Any, "n n"]
    observation: Float[Any, "*time n"]
    diffuse: Bool[np.ndarray, " n"]
    initial_cov: Float[Any, "n n"]
    initial_mean: Float[Any, " n"] | float = 0.0
    transition_offset: Float[Any, " n"] | float = 0.0
    observation_offset: Float[Any, "*time"] | float = 0.0
    noise_var: Float[Any, ""] | float = 0.0


class Assembled(Model):
    @property
    def observation_shape(self) -> tuple[int, ...]:
        return ()

    def build(self) -> LinearGaussian:
        """The same model as matrices. It must have no inputs."""
        return self._linear(self._block())

    def recursion(self) -> KalmanRecursion:
        block = self._block()
        recursion = self._linear(block).recursion()
        sparse = Sparse.of(block.transition.astype(float_type(self)), block.pattern)
        return dataclasses.replace(recursion, constant=recursion.constant | {"sparse": sparse})

    def runner(self) -> "Structured":
        return Structured(self)

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        """A diffuse state has no law to draw from: it starts at zero."""
        return self.build().sample(key, steps)

    @abc.abstractmethod
    def _block(self) -> Block: ...

    @abc.abstractmethod
    def _differenced(self) -> Differenced | None:
        """The law of the differences of the series less its offset, if they are stationary."""

    @property
    @abc.abstractmethod
    def _input_count(self) -> int: ...

    @property
    @abc.abstractmethod
    def _has_free_level(self) -> bool:
        """Whether a constant added to the series leaves its likelihood as it is."""

    @property
    def _input_needs(self) -> Needs:
        return Needs((Slot("", self._input_count, True, False),) if self._input_count else ())

    @property
    def _covariates(self) -> Float[Array, "time k"]:
        if not self._input_count:
            return jnp.zeros((1, 0), float_type(self))
        if self._series_inputs is None:
            raise ValueError(f"this {type(self).__name__} needs inputs, which only a verb can give it")
        return self._series_inputs.u[""]

    def _linear(self, block: Block) -> LinearGaussian:
        size = len(block.diffuse)
        varying = {
            "observation": block.observation.ndim > 1,
            "observation_offset": np.ndim(block.observation_offset),
        }
        dtype = float_type(self)
        linear = LinearGaussian(
            block.transition,
            block.process_cov,
            block.observation,
            block.noise_var,
            np.zeros(size, dtype) + block.initial_mean,
            block.initial_cov,
            transition_offset=np.zeros(size, dtype) + block.transition_offset,
            observation_offset=block.observation_offset,
            time_varying=[name for name, varies in varying.items() if varies],
            diffuse=block.diffuse.tolist(),
        )
        return cast(linear, dtype)


class Structured(SteadyState):
    """The likelihood in `O(n ** 2)` a step or, for most models of a complete series, in `O(n)`."""

    model: Assembled

    def first_route(self, model: Any, y: np.ndarray, free: Any) -> Route:
        return Route.QUICK if differenced.is_unbroken(y) else Route.GAPS  # type: ignore[arg-type]

    def quick_likelihoods(self, recursion: KalmanRecursion, series: Series) -> list[QuickLikelihood]:
        length, size = len(series.y), len(recursion.initial.mean)
        if length <= size + 1 or (series.y.dtype != jnp.float64 and length > _LONGEST_IN_FLOAT32):
            return []
        forms: list[QuickLikelihood] = []
        wanted = series.route in (Route.QUICK, Route.BOTH) and 4 * length * size <= _MOST_STORED
        if wanted and (law := self.model._differenced()) is not None:
            forms.append(functools.partial(_by_differences, law, recursion, series))
        if length * size**2 <= _MOST_STORED:
            forms.append(functools.partial(_by_states, self.model._has_free_level, recursion, series))
        return forms


def _by_differences(law: Differenced, recursion: KalmanRecursion, series: Series) -> tuple[Array, Array]:
    data = step_data(recursion, series)
    return differenced.loglik(law, data, recursion.system(data.coefficients).observation_offset[..., 0])


def _by_states(has_free_level: bool, recursion: KalmanRecursion, series: Series) -> tuple[Array, Array]:
    if has_free_level:  # a large one would cost digits
        series = series._replace(y=series.y - jnp.nan_to_num(take(series.y, jnp.isnan(series.y).argmin())))
    return scalar.loglik(recursion, step_data(recursion, series))
