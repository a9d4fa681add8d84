"""A bound on the weight that underflow hides.

While the state is large, the weights of the lowest components can fall below the smallest float. Small
observations then multiply them up, at once or over many steps. So a bound on what is missing goes through
the same two steps as the weights. It is held in a tiny unit, so as not to underflow itself.
"""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from filtrax.core.arrays import is_faint, log

# The fall in log weight for each component that a mixture with no bound has room for.
_STEEPEST = 8


def nothing_hidden(size: int, dtype: DTypeLike) -> Float[Array, " size"] | None:
    """`None` for a mixture so short that it hardly ever underflows, and simply fails if it does."""
    return jnp.zeros(size, dtype) if size * _STEEPEST > -2 * _log_unit(dtype) else None


def topped_up(
    hidden: Float[Array, " size"] | None, weights: Float[Array, " size"]
) -> Float[Array, " size"] | None:
    """Add what the thinning that gave `weights` may have lost, below their mode."""
    if hidden is None:
        return None
    low = is_faint(weights) & (jnp.arange(len(weights)) < weights.argmax())
    return hidden + low.astype(hidden.dtype) * (len(weights) * math.exp(_log_unit(hidden.dtype)))


def absorbed(
    hidden: Float[Array, " size"], log_factors: Float[Array, " size"], k: int
) -> Float[Array, " size"]:
    """Reweight and move up."""
    hidden, log_factors = jax.lax.stop_gradient((hidden, log_factors))
    return jnp.pad(jnp.where(hidden == 0, 0, jnp.exp(log(hidden) + log_factors))[:-k], (k, 0))


def matters(log_hidden: Float[Array, ""], tolerance: float) -> Bool[Array, ""]:
    """Whether a hidden total, beside weights that sum to one, passes both `tolerance` and rounding."""
    dtype = log_hidden.dtype
    return ~(log_hidden + _log_unit(dtype) <= math.log(max(tolerance, float(jnp.finfo(dtype).eps))))


def _log_unit(dtype: DTypeLike) -> float:
    return math.log(jnp.finfo(dtype).tiny) / 2
