"""Laws held as weighted points."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.arrays import as_float, log
from filtrax.core.distribution import Distribution, as_array, compiled
from filtrax.distributions.categorical import draw_label


class Weighted(Distribution):
    points: Float[Array, "..."] = eqx.field(converter=as_array)
    weights: Float[Array, "*batch count"] = eqx.field(converter=as_array)

    @property
    @compiled
    def mean(self) -> Float[Array, "..."]:
        """The weighted mean of the points."""
        return self._average(self.points)

    @property
    @compiled
    def var(self) -> Float[Array, "..."]:
        """Their weighted variance, for each component of a vector."""
        return self._average(self._offsets**2)

    @property
    @compiled
    def cov(self) -> Float[Array, "*batch n n"]:
        """Their weighted covariance matrix, if they are vectors."""
        if self.points.ndim == self.weights.ndim:
            raise AttributeError("a scalar law has var, not cov")
        return self._average(linalg.outer(self._offsets, self._offsets))

    @property
    def _offsets(self) -> Float[Array, "..."]:
        return self.points - jnp.expand_dims(self.mean, self.weights.ndim - 1)

    def _average(self, values: Array) -> Float[Array, "..."]:
        weights = self.weights.reshape(self.weights.shape + (1,) * (values.ndim - self.weights.ndim))
        return (weights * values).sum(self.weights.ndim - 1)


class Particles(Weighted):
    """Weighted points: the state's law under `Particle` or `Ensemble`. It has quantiles, but no density.

    Args:
        points: An array shaped `(*batch, count)`, or `(*batch, count, n)` for vectors.
        weights: An array shaped `(*batch, count)`, summing to one along the last axis.

    Example:
        >>> law = fx.distributions.Particles(jnp.array([0.0, 1.0, 2.0]), jnp.array([0.5, 0.5, 0.0]))
        >>> float(law.mean), float(law.effective_size)
        (0.5, 2.0)
    """

    @property
    @compiled
    def effective_size(self) -> Float[Array, "*batch"]:
        """The number of equally weighted particles that would be about as good."""
        return 1 / (self.weights**2).sum(-1)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        raise NotImplementedError("particles have no density; read mean, var or quantile, or use Grid")

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        below = self.points <= jnp.expand_dims(as_float(x, "x") + 0 * self.mean, self.weights.ndim - 1)
        return log(self._average(below)), log(self._average(~below))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        weights = self.weights
        chosen = draw_label(weights, jax.random.uniform(key, shape + weights.shape[:-1], weights.dtype))
        points = jnp.broadcast_to(self.points, shape + self.points.shape)
        places = jnp.expand_dims(chosen, range(chosen.ndim, points.ndim))
        return jnp.take_along_axis(points, places, chosen.ndim).squeeze(chosen.ndim)

    def columns(self) -> dict[str, Float[Array, "..."]]:
        return super().columns() | {"effective_size": self.effective_size}

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        if self.points.ndim > self.weights.ndim:
            return jax.vmap(lambda points: Particles(points, self.weights)._quantile(q), -1, -1)(self.points)
        points, weights = jax.lax.sort_key_val(self.points, self.weights)
        cumulative = weights.cumsum(-1)
        short = (cumulative < q * cumulative[..., -1:]) | (cumulative == 0)
        return jnp.take_along_axis(points, short.sum(-1, keepdims=True), -1)[..., 0]
