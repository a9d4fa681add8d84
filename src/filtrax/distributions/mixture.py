"""A finite mixture of laws of one kind."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.arrays import as_float, log, logsumexp
from filtrax.core.distribution import Distribution, as_leaf, compiled
from filtrax.distributions.categorical import Categorical
from filtrax.distributions.discrete import Discrete
from filtrax.distributions.independent import Independent
from filtrax.distributions.inversion import continuous_quantile, whole_quantile
from filtrax.distributions.normal import MultivariateNormal, normal_log_prob


class Mixture(Distribution):
    """A finite mixture of laws of one kind, such as a hidden Markov model's forecast of an observation.

    Args:
        weights: `(*batch, parts)`, summing to one along the last axis.
        components: One distribution, whose last batch axis runs over the parts.

    Example:
        >>> from filtrax.distributions import Mixture, Normal
        >>> law = Mixture([0.5, 0.5], Normal([0.0, 4.0], 1.0))
        >>> float(law.mean), float(law.var)
        (2.0, 5.0)
    """

    weights: Float[Array, "*batch parts"] = eqx.field(converter=as_leaf)
    components: Distribution

    def __check_init__(self) -> None:
        # A shared field needs every axis, or `vmap` and indexing would take another for the one it lacks.
        components, batch = self.components._in_full(self.weights.shape)
        object.__setattr__(self, "components", components)
        object.__setattr__(self, "weights", jnp.broadcast_to(self.weights, batch))

    @property
    def _is_vector(self) -> bool:
        return isinstance(self.components, MultivariateNormal | Independent)

    @property
    def _axis(self) -> int:
        """Where the parts lie in an array of the components' values."""
        return -2 if self._is_vector else -1

    def _average(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        weights = self.weights.reshape(self.weights.shape + (1,) * (values.ndim - self.weights.ndim))
        # A part with no weight may have an infinite moment.
        values = jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)
        return (weights * values).sum(self.weights.ndim - 1)

    @property
    def _offsets(self) -> Float[Array, "..."]:
        return self.components.mean - jnp.expand_dims(self.mean, self._axis)

    @property
    @compiled
    def mean(self) -> Float[Array, "..."]:
        """The weighted mean of the components' means."""
        return self._average(self.components.mean)

    @property
    @compiled
    def var(self) -> Float[Array, "..."]:
        """The variance, within and between the components."""
        return self._average(self.components.var + self._offsets**2)

    @property
    @compiled
    def cov(self) -> Float[Array, "*batch n n"]:
        """The covariance matrix, for a mixture of vectors."""
        if not isinstance(self.components, MultivariateNormal | Independent):
            raise AttributeError("a scalar law has var, not cov")
        return self._average(self.components.cov + linalg.outer(self._offsets, self._offsets))

    def _holds_nan(self, axes: int) -> Bool[Array, "..."]:
        spoilt = jnp.isnan(self.weights) | (
            (self.weights != 0) & self.components._holds_nan(self.weights.ndim)
        )
        return spoilt.any(range(axes, spoilt.ndim))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        parts = self.components.log_prob(jnp.expand_dims(as_float(x, "x"), self._axis))
        return logsumexp(log(self.weights) + parts)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        part_key, draw_key = jax.random.split(key)
        part = Categorical(self.weights).sample(part_key, shape)
        part = part.reshape(part.shape + (1,) * -self._axis)
        return jnp.take_along_axis(self.components.sample(draw_key, shape), part, self._axis).squeeze(
            self._axis
        )

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        below, above = self.components.log_tails(jnp.expand_dims(as_float(x, "x"), self._axis))
        weights = log(self.weights)[..., None] if self._is_vector else log(self.weights)
        return logsumexp(weights + below, self._axis), logsumexp(weights + above, self._axis)

    def score_tails(self, x: Float[Array, "..."], uniform: Float[Array, "..."]) -> tuple[Array, Array]:
        x = jnp.expand_dims(x, self._axis)
        uniform = jnp.expand_dims(uniform, self._axis)
        log_weights = log(self.weights)
        if isinstance(self.components, MultivariateNormal | Independent):
            # Each component of the vector reweights the parts for those after it.
            if isinstance(self.components, Independent):
                densities = self.components._log_probs(x)
            else:
                densities = normal_log_prob(*self.components.innovations(x))
            earlier = jnp.concatenate([jnp.zeros_like(densities[..., :1]), densities[..., :-1]], -1)
            log_weights = jax.nn.log_softmax(log_weights[..., None] + earlier.cumsum(-1), -2)
        below, above = self.components.score_tails(x, uniform)
        return logsumexp(log_weights + below, self._axis), logsumexp(log_weights + above, self._axis)

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        if isinstance(self.components, MultivariateNormal):
            marginals = self.components.marginals()
            return jax.vmap(lambda one: Mixture(self.weights, one)._quantile(q), -1, -1)(marginals)
        if isinstance(self.components, Independent):
            each = jax.vmap(lambda one: Mixture(self.weights, one)._quantile(q), self.weights.ndim, -1)
            return self.components._joined(each)
        # The mixture's quantile lies between those of its parts.
        parts = jax.lax.stop_gradient(self.components)._quantile(jax.lax.stop_gradient(q))
        low = jnp.where(self.weights > 0, parts, jnp.inf).min(-1)
        high = jnp.where(self.weights > 0, parts, -jnp.inf).max(-1)
        if isinstance(self.components, Discrete):
            return whole_quantile(self, q, low, high)
        return continuous_quantile(self, q, low, high)
