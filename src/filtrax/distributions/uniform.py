"""The uniform law."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core.arrays import as_float, log
from filtrax.core.distribution import Distribution, as_leaf


class Uniform(Distribution):
    """Equally likely anywhere in a closed interval.

    A particle filter differentiates its draws, so as a transition its edges may move. Where only its density
    is at hand, as on a grid, a gradient that would need the edges raises.

    Args:
        low: The lower edge.
        high: The upper edge, above `low`.

    Example:
        >>> float(fx.distributions.Uniform(1.0, 5.0).cdf(2.0))
        0.25
    """

    low: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    high: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    reparameterised: ClassVar[bool] = True
    _field_ranks: ClassVar[tuple[int, ...]] = (0, 0)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        """`(low + high) / 2`."""
        return self.low / 2 + self.high / 2

    @property
    def var(self) -> Float[Array, "*batch"]:
        """`(high - low) ** 2 / 12`."""
        return (self.high - self.low) ** 2 / 12

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return self._quantile(jax.random.uniform(key, shape + self.mean.shape, self.mean.dtype))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x = as_float(x, "x")
        density = jnp.where((x < self.low) | (x > self.high), -jnp.inf, -jnp.log(self.high - self.low))
        return jnp.where(jnp.isnan(x) | ~(self.low < self.high), jnp.nan, density)

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x = jnp.clip(as_float(x, "x"), self.low, self.high)
        width = self.high - self.low
        return log((x - self.low) / width), log((self.high - x) / width)

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.low + q * (self.high - self.low)
