"""What laws on the whole numbers share."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.distribution import Distribution


class Discrete(Distribution):
    def score_tails(self, x: Float[Array, "..."], uniform: Float[Array, "..."]) -> tuple[Array, Array]:
        x = jnp.nan_to_num(x)
        atom = self.log_prob(x)
        return (
            jnp.logaddexp(self.log_tails(x - 1)[0], atom + jnp.log(uniform)),
            jnp.logaddexp(self.log_tails(x)[1], atom + jnp.log1p(-uniform)),
        )
