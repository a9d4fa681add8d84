"""The Poisson law."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, gammaincc, gammaln
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from filtrax.core.arrays import as_float, float_type, log
from filtrax.core.distribution import as_leaf
from filtrax.core.draws import tied
from filtrax.core.platforms import by_platform
from filtrax.distributions.count_draws import MOST_SEARCHED, by_rejection, by_search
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
        return _draw(key, jnp.broadcast_to(jax.lax.stop_gradient(self.rate), shape + self.rate.shape))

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


@jax.jit
def _draw(key: PRNGKeyArray, rate: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """JAX's sampler has no bound on its steps, and takes only its default kind of key."""
    if jax.random.key_impl(key) != "threefry2x32":
        return _bounded_draw(key, rate)
    return by_platform(*tied(key, rate), cpu=jax.random.poisson, default=_bounded_draw)


def _bounded_draw(key: PRNGKeyArray, rate: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """As JAX's, it is -1 where the rate is no law's."""
    rate = rate.astype(float_type(rate))
    valid = (rate >= 0) & (rate < jnp.inf)
    many = valid & (rate > MOST_SEARCHED)
    few_key, many_key = jax.random.split(key)
    k = jnp.where(many, _many(many_key, jnp.where(many, rate, 1e4)), _few(few_key, jnp.where(many, 0, rate)))
    return jnp.where(valid, k, -1).astype(int)


def _few(key: PRNGKeyArray, rate: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return by_search(key, jnp.exp(-rate), lambda k, mass: mass * rate / (k + 1), jnp.inf)


def _many(key: PRNGKeyArray, rate: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = 0.02483 * b - 0.059
    # Hörmann's own hat is up to 0.6% too low in places.
    top = jnp.log(1.01 * (1.1239 + 1.1328 / (b - 3.4)))
    return by_rejection(key, Poisson(rate).log_prob, rate, 0.43, a, b, top)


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
