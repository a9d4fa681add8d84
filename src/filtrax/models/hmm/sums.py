"""Sums over a long series that stay accurate in float32."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from filtrax.core.arrays import kahan_sum
from filtrax.core.linalg import matmul
from filtrax.core.recursion import StepData
from filtrax.core.scan import split_blocks

_SUMMED_AT_ONCE = 1024


def weighted_sums(
    increments: Callable[[StepData], PyTree], data: StepData, weights: Float[Array, "time k"]
) -> PyTree:
    def total(weights: Array, data: StepData) -> PyTree:
        return jax.tree.map(lambda part: (part.T * weights.T).sum(-1).T, jax.vmap(increments)(data))

    return _summed_by_blocks(total, weights, data)


def summed_outers(a: Float[Array, "time k"], b: Float[Array, "time k"]) -> Float[Array, "k k"]:
    if a.dtype == jnp.float64 or len(a) <= _SUMMED_AT_ONCE:
        return matmul(a.T, b)
    return _summed_by_blocks(lambda a, b: matmul(a.T, b), a, b)


def _summed_by_blocks(total: Callable[[Array, Any], PyTree], weights: Array, rows: PyTree) -> PyTree:
    """`total(weights, rows)`. Blocks bound the memory, and keep float32 from rounding late terms away."""
    count = -(-len(weights) // _SUMMED_AT_ONCE)
    size = -(-len(weights) // count)
    blocks = split_blocks(weights, count, size, "constant"), split_blocks(rows, count, size, "edge")
    sums = jax.lax.map(lambda block: total(*block), blocks)
    return jax.tree.map(lambda part: part.sum(0), sums)


def added(term: Array, total: Array) -> Array:
    """A running sum, in `total[0]`; given a second row, Kahan's, since float32 would round its terms away."""
    if len(total) == 1:
        return total + term
    return jnp.stack(kahan_sum(total[0], term, total[1]))  # type: ignore[arg-type]
