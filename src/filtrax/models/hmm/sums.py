"""Sums over a long series that stay accurate in float32."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from filtrax.core.arrays import kahan_sum
from filtrax.core.linalg import matmul
from filtrax.core.recursion import StepData

_SUMMED_AT_ONCE = 1024


def weighted_sums(
    increments: Callable[[Array, Array], PyTree], data: StepData, weights: Float[Array, "time k"]
) -> PyTree:
    def total(y: Array, past: Array, weights: Array) -> PyTree:
        return jax.tree.map(lambda part: (part.T * weights.T).sum(-1).T, jax.vmap(increments)(y, past))

    return _summed_by_blocks(total, (data.y, data.past, weights), (jnp.nan, jnp.nan, 0))


def summed_outers(a: Float[Array, "time k"], b: Float[Array, "time k"]) -> Float[Array, "k k"]:
    if a.dtype == jnp.float64 or len(a) <= _SUMMED_AT_ONCE:
        return matmul(a.T, b)
    return _summed_by_blocks(lambda a, b: matmul(a.T, b), (a, b), (0, 0))


def _summed_by_blocks(
    total: Callable[..., PyTree], series: tuple[Array, ...], fillers: tuple[float, ...]
) -> PyTree:
    """`total(*series)`. Blocks bound the memory, and keep float32 from rounding late terms away."""
    length = len(series[0])
    blocks = -(-length // _SUMMED_AT_ONCE)
    size = -(-length // blocks)

    def in_blocks(values: Array, filler: float) -> Array:
        padding = [(0, blocks * size - length)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding, constant_values=filler).reshape(blocks, size, *values.shape[1:])

    sums = jax.lax.map(lambda block: total(*block), tuple(map(in_blocks, series, fillers)))
    return jax.tree.map(lambda part: part.sum(0), sums)


def added(term: Array, total: Array) -> Array:
    """A running sum, in `total[0]`; given a second row, Kahan's, since float32 would round its terms away."""
    if len(total) == 1:
        return total + term
    return jnp.stack(kahan_sum(total[0], term, total[1]))  # type: ignore[arg-type]
