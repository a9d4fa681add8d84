"""The Poisson law."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, gammaincc, gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core.arrays import as_float, log
from filtrax.core.distribution import as_leaf
from filtrax.distributions.discrete import Discrete, is_no_count
from filtrax.distributions.inversion import whole_quantile
from filtrax.distributions.normal import LOG_2PI


class Poisson(Discrete):
    """The Poisson law of a count.

    Args:
        rate: The mean. It may be zero.

    Example:
        >>> round(float(fx.distributions.Poisson(2.0).log_prob(0)), 3)
        -2.0
    """

    rate: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    _field_ranks: ClassVar[tuple[int, ...]] = (0,)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return jax.random.poisson(key, self.rate, shape + self.rate.shape)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        """The rate."""
        return self.rate

    @property
    def var(self) -> Float[Array, "*batch"]:
        """The rate."""
        return self.rate

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        count = as_float(x, "x")
        return jnp.where(is_no_count(count), -jnp.inf, log_poisson(count, self.rate))

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x = as_float(x, "x")
        shape = jnp.floor(jnp.maximum(x, 0)) + 1
        below = gammaincc(shape, self.rate)
        above = gammainc(shape, self.rate)
        return log(jnp.where(x < 0, 0, below)), log(jnp.where(x < 0, 1, above))

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        high = self.rate + 12 * jnp.sqrt(self.rate) + 40
        found = whole_quantile(self, q, jnp.zeros_like(high), high)
        return jnp.where(q == 1, jnp.where(self.rate > 0, jnp.inf, 0), found)


def log_poisson(count: Float[Array, "..."], rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log mass, for a count that need not be whole. Other laws are built from it.

    No large terms cancel: it is the deviance from the count itself, and Stirling's remainder.
    """
    size = jnp.where(count <= 0, 1, count)
    positive = jnp.where(rate == 0, 1, rate)
    excess = (positive - size) / size
    near = jnp.abs(excess) < 0.5
    logarithm = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), jnp.log(positive / size))
    mass = jnp.where(count == 0, -rate, size * (logarithm - excess) - _stirling_remainder(size))
    return jnp.where((rate == 0) & (count > 0), -jnp.inf, mass)


def _stirling_remainder(n: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log(n!) - n log(n) + n`."""
    large = jnp.where(n > 20, n, 20)
    terms = 1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * large**2)) / large**2) / large**2
    return jnp.where(
        n > 20, (jnp.log(large) + LOG_2PI) / 2 + terms / large, gammaln(n + 1) - n * jnp.log(n) + n
    )
