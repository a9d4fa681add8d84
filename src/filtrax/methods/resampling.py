"""Choosing among weighted particles."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from filtrax.core.platforms import by_platform

_RUN = 16


def systematic(weights: Float[Array, " count"], offset: Float[Array, ""]) -> Int[Array, " count"]:
    """Each new particle's ancestor, with no search: mark where each one's offspring end, and add up."""
    count = len(weights)
    cumulative = _cumsum(weights)
    ends = jnp.ceil(cumulative / cumulative[-1] * count - offset).astype(jnp.int32)
    return _cumsum(jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop"))


def multinomial(weights: Float[Array, " count"], uniforms: Float[Array, " draws"]) -> Int[Array, " draws"]:
    """The particle that each of `uniforms` picks."""
    cumulative = _cumsum(weights)
    return jnp.searchsorted(cumulative[:-1], uniforms * cumulative[-1], side="right").astype(jnp.int32)


@jax.jit
def _cumsum(values: Array) -> Array:
    def plainly(values: Array) -> Array:
        return values.cumsum(dtype=values.dtype)

    def by_runs(values: Array) -> Array:
        """XLA's own scheme, but vectorised."""
        runs = jnp.pad(values, (0, -len(values) % _RUN)).reshape(-1, _RUN)
        reaches = np.tri(_RUN, dtype=values.dtype).T
        within = jnp.asarray(sum(runs[:, i, None] * reaches[None, i] for i in range(_RUN)))
        before = jnp.pad(plainly(within[:, -1])[:-1], (1, 0))
        return (within + before[:, None]).ravel()[: len(values)]

    # In float32 another rounding would change some ancestors, and so the results for a key.
    if len(values) <= _RUN**2 or values.dtype == jnp.float32:
        return plainly(values)
    return by_platform(values, cpu=by_runs, default=plainly)
