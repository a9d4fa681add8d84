"""Scalar Gaussian emissions."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from filtrax.core.arrays import namespace, ratio
from filtrax.core.guessing import guessing_data
from filtrax.core.model import Origin
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import optional_parameter, parameter, replace
from filtrax.core.series import scalar_series, typical_variance
from filtrax.distributions.normal import LOG_2PI, Normal
from filtrax.models.hmm.emissions.clusters import means_and_variances
from filtrax.models.hmm.emissions.regression import Regressive, guess_lines


class Deviations(NamedTuple):
    """Powers 0, 1 and 2 of an observation's distance from the origin's mean."""

    weight: Float[Array, " states"]
    first: Float[Array, " states"]
    second: Float[Array, " states"]

    def about(self, shift: Float[Array, "..."]) -> Float[Array, " states"]:
        """The sum of squares about a mean `shift` from the origin's."""
        return self.second - shift * (2 * self.first - shift * self.weight)


class ScalarRegressive(Regressive):
    """One with a `scale`."""

    if TYPE_CHECKING:
        scale: Float[Array, "*states"]

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        if name == "slopes":
            return self.fitted_to(name, jnp.atleast_1d(self.scale)[:, None])
        return 0.3 if name == "coefficients" else self.fitted_to(self._intercept, self.scale)

    def _errors(self, y: Array, past: Array, origin: Any) -> tuple[Array, Array, Array]:
        complete, y, past = self.completed(y, past)
        error = jnp.where(complete, jnp.atleast_1d(y - origin.given(past).mean), 0)[:, None]
        return complete.astype(y.dtype), error, error[..., None] ** 2

    def _covariances(self) -> Float[Array, "states 1 1"]:
        return self.scale.reshape(-1, 1, 1) ** 2

    def _precisions(self) -> Float[Array, "states 1 1"]:
        return (self.scale.min() / self.scale).reshape(-1, 1, 1) ** 2

    def _with_noise_fitted(self, squares: Array, cases: Array, free: Any, floor: Array) -> Self:
        return replace(self, scale=scale_update(self, squares[:, 0, 0], cases, free, floor))

    def _guessed_fields(self, lines: Array, variances: Array) -> dict[str, Array]:
        return scalar_fields(lines, variances, self.lags)


class Gaussian(ScalarRegressive):
    """A normal observation in each state: `y[t] ~ N(mean[state], scale[state] ** 2)`.

    Args:
        mean: `(states,)`, or a scalar that all states share, in fits too.
        scale: The standard deviation: `(states,)`, or a scalar.
        slopes: `(states, inputs)`, or one row for all. The mean gains `slopes[state] @ inputs[t]`.

    Example:
        >>> fx.emissions.Gaussian([0.0, 5.0], [1.0, 3.0]).law().var
        Array([1., 9.], dtype=float32)
    """

    mean: Float[Array, "*states"] = parameter()
    scale: Float[Array, "*states"] = parameter("scale")
    slopes: Float[Array, "states inputs"] | None = optional_parameter()
    ranks: ClassVar[dict[str, tuple[int, ...]]] = {"mean": (0,), "scale": (0,)}

    @classmethod
    def from_data(cls, y: Any, states: int, *, inputs: Any = None) -> Self:
        """A starting guess, from clusters of the observations.

        Args:
            y: One scalar series, or a list of them.
            states: How many there are.
            inputs: Regressors, with time leading. The guess then has `slopes`.
        """
        series = scalar_series(y, cls.__name__)
        if inputs is None:
            return cls(*locations_and_scales(series, states, None))
        return cls(**scalar_fields(*guess_lines(series, guessing_data(y, inputs).u[""], states, 0, None), 0))

    def another_start(self, y: Float[Array, " time"], states: int, key: PRNGKeyArray) -> Self:
        mean, scale = locations_and_scales(y, states, key)
        return replace(self, mean=self.fitted_to("mean", mean), scale=self.fitted_to("scale", scale))

    def log_prob(self, y: Float[Array, ""]) -> Float[Array, " states"]:
        return -(((y - self.mean) * (1 / self.scale)) ** 2) / 2 - (jnp.log(self.scale) + LOG_2PI / 2)

    def law(self) -> Normal:
        return Normal(self.mean, self.scale**2)

    def sample(self, key: PRNGKeyArray, state: Int[Array, "..."]) -> Array:
        noise = jax.random.normal(key, state.shape, self.mean.dtype)
        return self.in_state("mean", state) + self.in_state("scale", state) * noise

    def statistics(self, y: Array, past: Array, origin: Origin) -> Deviations:
        error = jnp.atleast_1d(y - origin.model.mean)
        return Deviations(jnp.ones_like(error), error, error**2)

    def maximise(self, sums: Any, free: Any, origin: Origin, floor: Array) -> Self:
        if self._is_regression:
            return self._regressed(sums, free, origin, floor)
        mean = location_update(self, "mean", sums, free.mean, origin.model.mean)
        return replace(
            self,
            mean=mean,
            scale=scale_update(self, sums.about(mean - origin.model.mean), sums.weight, free, floor),
        )


@numpy_or_jit
def scalar_fields(lines: Array, variances: Array, lags: int) -> dict[str, Array]:
    fields = (
        {"intercept": lines[:, 0, 0], "coefficients": lines[:, 0, 1 : 1 + lags]}
        if lags
        else {"mean": lines[:, 0, 0]}
    )
    return fields | {"scale": namespace(lines).sqrt(variances[:, 0]), "slopes": lines[:, 0, 1 + lags :]}


@numpy_or_jit
def locations_and_scales(
    y: Float[Array, " time"], states: int, key: PRNGKeyArray | None
) -> tuple[Array, Array]:
    means, variances = means_and_variances(y, states, key, typical_variance(y))
    return means, namespace(y).sqrt(variances)


def location_update(emission: Any, name: str, sums: Deviations, free: Any, origin: Array) -> Array:
    """The weighted mean. States that share it count by their precision; an unvisited one keeps its own."""
    precision = (emission.scale.min() / emission.scale) ** 2 if emission.is_shared(name) else 1
    weight = emission.pooled(name, precision * sums.weight)
    total = emission.pooled(name, precision * sums.first)
    return jnp.where(free & (weight > 0), origin + ratio(total, weight), getattr(emission, name))


def scale_update(emission: Any, squares: Array, count: Array, free: Any, floor: Array) -> Array:
    """The root mean square, kept above the floor. An unvisited state keeps its scale."""
    count = emission.pooled("scale", count)
    variance = jnp.maximum(
        ratio(emission.pooled("scale", squares), count), jnp.minimum(floor, emission.scale**2)
    )
    return jnp.where(free.scale & (count > 0), jnp.sqrt(variance), emission.scale)
