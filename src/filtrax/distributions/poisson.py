"""The Poisson law."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, gammaincc, gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core.arrays import as_float, log
from filtrax.core.distribution import as_leaf
from filtrax.distributions.discrete import Discrete
from filtrax.distributions.inversion import bisect_quantile


class Poisson(Discrete):
    rate: Float[Array, "*batch"] = eqx.field(converter=as_leaf)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return jax.random.poisson(key, self.rate, shape + self.rate.shape)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        return self.rate

    @property
    def var(self) -> Float[Array, "*batch"]:
        return self.rate

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        count = as_float(x, "x")
        mass = count * jnp.log(jnp.where(self.rate == 0, 1, self.rate)) - self.rate - gammaln(count + 1)
        impossible = (count < 0) | (count > jnp.floor(count)) | ((self.rate == 0) & (count > 0))
        return jnp.where(impossible, -jnp.inf, mass)

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x = as_float(x, "x")
        shape = jnp.floor(jnp.maximum(x, 0)) + 1
        below, above = gammaincc(shape, self.rate), gammainc(shape, self.rate)
        return log(jnp.where(x < 0, 0, below)), log(jnp.where(x < 0, 1, above))

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        high = self.rate + 12 * jnp.sqrt(self.rate) + 40
        found = jnp.floor(bisect_quantile(self, q, jnp.zeros_like(high), high))
        return jnp.where(q == 1, jnp.where(self.rate > 0, jnp.inf, 0), found)
