"""Laws of a positive number."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, gammaincc, gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core.arrays import as_float, log
from filtrax.core.distribution import Distribution, as_leaf
from filtrax.distributions.gamma_draws import draw_gamma
from filtrax.distributions.inversion import continuous_quantile
from filtrax.distributions.normal import Normal
from filtrax.distributions.poisson import log_poisson


class Gamma(Distribution):
    """The gamma law, with mean `shape / rate` and variance `shape / rate ** 2`.

    Args:
        shape: Positive. At one the law is exponential.
        rate: Positive.

    Example:
        >>> float(fx.distributions.Gamma(3.0, 2.0).mean)
        1.5
    """

    shape: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    rate: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    reparameterised: ClassVar[bool] = True
    _needs_path: ClassVar[bool] = False
    _field_ranks: ClassVar[tuple[int, ...]] = (0, 0)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        """`shape / rate`."""
        return self.shape / self.rate

    @property
    def var(self) -> Float[Array, "*batch"]:
        """`shape / rate ** 2`."""
        return self.mean / self.rate

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        mean = self.mean
        draws = draw_gamma(key, self.shape, shape + mean.shape, mean.dtype) / self.rate
        return jnp.maximum(draws, jnp.finfo(mean.dtype).tiny)  # zero would have no density

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x = as_float(x, "x")
        outside = (x <= 0) | (x == jnp.inf)
        safe = jnp.where(outside, 1, x)
        density = log_poisson(self.shape, self.rate * safe) + jnp.log(self.shape) - jnp.log(safe)
        at_zero = jnp.where(self.shape == 1, jnp.log(self.rate), jnp.where(self.shape < 1, jnp.inf, -jnp.inf))
        density = jnp.where(outside, jnp.where(x == 0, at_zero, -jnp.inf), density)
        return jnp.where((self.shape <= 0) | (self.rate <= 0), jnp.nan, density)

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x = as_float(x, "x")
        scaled = self.rate * jnp.where(x <= 0, 1, x)
        below = jnp.where(x <= 0, 0, gammainc(self.shape, scaled))
        return log(below), log(jnp.where(x <= 0, 1, gammaincc(self.shape, scaled)))

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        # Near zero the distribution function is a power, and halving a wide bracket would not get there.
        small = jnp.exp((jnp.log(q) + gammaln(self.shape + 1)) / self.shape)
        high = jnp.where(small < self.shape / 4, 2 * small, self.shape + 12 * jnp.sqrt(self.shape) + 40)
        high = jax.lax.stop_gradient(high / self.rate)
        return jnp.where(q == 1, jnp.inf, continuous_quantile(self, q, jnp.zeros_like(high), high))


class LogNormal(Distribution):
    """The law of a number whose logarithm is normal.

    Args:
        loc: The logarithm's mean.
        scale: The logarithm's standard deviation.

    Example:
        >>> float(fx.distributions.LogNormal(0.0, 2.0).quantile(0.5))
        1.0
    """

    loc: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    scale: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    reparameterised: ClassVar[bool] = True
    _field_ranks: ClassVar[tuple[int, ...]] = (0, 0)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        """`exp(loc + scale ** 2 / 2)`."""
        return jnp.exp(self.loc + self.scale**2 / 2)

    @property
    def var(self) -> Float[Array, "*batch"]:
        """`mean ** 2 * (exp(scale ** 2) - 1)`."""
        return self.mean**2 * jnp.expm1(self.scale**2)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return jnp.exp(self._logarithm.sample(key, shape))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x = as_float(x, "x")
        logarithm = jnp.log(jnp.where(x <= 0, 1, x))
        return jnp.where(x <= 0, -jnp.inf, self._logarithm.log_prob(logarithm) - logarithm)

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x = as_float(x, "x")
        below, above = self._logarithm.log_tails(jnp.log(jnp.where(x <= 0, 1, x)))
        return jnp.where(x <= 0, -jnp.inf, below), jnp.where(x <= 0, 0, above)

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.exp(self._logarithm._quantile(q))

    @property
    def _logarithm(self) -> Normal:
        return Normal(self.loc, self.scale**2)

    @property
    def _needs_path(self) -> Array:
        return self.scale == 0
