"""Reading and adding at indices that may repeat, with the same result at every run.

A GPU adds the floats that meet at one index in any order, and does so in the gradient of a gather too. There
each index is compared with every place instead, which suits a short table.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.platforms import by_platform


def rows_at(table: Float[Array, "size ..."], index: Int[Array | np.ndarray, "*shape"]) -> Float[Array, "..."]:
    """`table[index]`, for indices within the table."""

    def by_comparing(table: Array, index: Array) -> Array:
        return jnp.where(_matches(index, len(table), table.ndim - 1), table, 0).sum(index.ndim)

    return by_platform(table, index, cpu=lambda table, index: table[index], default=by_comparing)


def sums_at(values: Float[Array, "..."], index: Int[Array, "*shape"], size: int) -> Float[Array, "size ..."]:
    """For each place in `range(size)`, the sum of the values that have it for their index."""

    def by_scattering(values: Array, index: Array) -> Array:
        return jnp.zeros((size, *values.shape[index.ndim :]), values.dtype).at[index].add(values)

    def by_comparing(values: Array, index: Array) -> Array:
        matches = _matches(index, size, values.ndim - index.ndim)
        return jnp.where(matches, jnp.expand_dims(values, index.ndim), 0).sum(range(index.ndim))

    return by_platform(values, index, cpu=by_scattering, default=by_comparing)


def _matches(index: Int[Array, "*shape"], size: int, trailing: int) -> Bool[Array, "..."]:
    matches = index[..., None] == jnp.arange(size, dtype=index.dtype)
    return matches.reshape(matches.shape + (1,) * trailing)
