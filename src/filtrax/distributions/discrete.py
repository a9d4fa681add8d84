"""What laws on the whole numbers share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core.arrays import namespace
from filtrax.core.distribution import Distribution


def is_no_count(x: Any) -> Any:
    """False for NaN, which is missing. NumPy's for NumPy's."""
    return (x < 0) | (x > namespace(x).floor(x)) | (x == np.inf)


class Discrete(Distribution):
    def score_tails(self, x: Float[Array, "..."], uniform: Float[Array, "..."]) -> tuple[Array, Array]:
        x = jnp.nan_to_num(x)
        atom = self.log_prob(x)
        return (
            jnp.logaddexp(self.log_tails(x - 1)[0], atom + jnp.log(uniform)),
            jnp.logaddexp(self.log_tails(x)[1], atom + jnp.log1p(-uniform)),
        )
