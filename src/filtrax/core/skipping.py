"""A scan that leaves out the steps which would only repeat the one before."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from filtrax.core.arrays import all_in_batch, take

Carry = TypeVar("Carry")


def scan_skipping(
    step: Callable[[Carry, Any], tuple[Carry, PyTree]],
    carry: Carry,
    inputs: PyTree,
    unmoved: Callable[[Carry, Carry], Bool[Array, ""]],
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """`lax.scan`, but a step that leaves the carry `unmoved` stands for the next ones with the same input.

    Not to be differentiated: a carry can stop moving before its derivative has.
    """
    length = len(jax.tree.leaves(inputs)[0])
    counts = jnp.arange(length, dtype=jnp.int32)
    order = slice(None, None, -1 if reverse else 1)
    same = [(leaf[1:] == leaf[:-1]).all(range(1, leaf.ndim)) for leaf in jax.tree.leaves(inputs)]
    # A batch skips together. With a counter for each row, `vmap` would copy all the outputs at every step.
    repeated = all_in_batch(jnp.append(jnp.stack(same).all(0)[order], False))
    next_change = jax.lax.cummin(jnp.where(repeated, length, counts + 1), reverse=True)

    def advance(state: tuple[Array, Carry, PyTree]) -> tuple[Array, Carry, PyTree]:
        count, carry, outputs = state
        time = length - 1 - count if reverse else count
        following, output = step(carry, take(inputs, time))
        end = jnp.where(all_in_batch(unmoved(carry, following)), next_change[count], count + 1)
        return (
            end,
            following,
            jax.tree.map(lambda rows, row: _stored(rows, row, time), outputs, (True, output)),
        )

    shapes = jax.eval_shape(lambda: (True, step(carry, take(inputs, 0))[1]))
    empty = jax.tree.map(lambda row: jnp.zeros((length, *row.shape), row.dtype), shapes)
    _, carry, (taken, outputs) = jax.lax.while_loop(
        lambda state: state[0] < length, advance, (counts[0], carry, empty)
    )
    return carry, jax.tree.map(lambda rows: _filled(rows, taken, reverse), outputs)


def _stored(rows: Array, row: Any, time: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(rows, jnp.asarray(row), time, 0)


def _filled(rows: Array, taken: Bool[Array, " time"], reverse: bool) -> Array:
    """Each skipped row as the last one taken. A loop does that in place, where a gather would need a copy."""

    def fill(state: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (rows, last), (time, own) = state, given
        last = jnp.where(own, rows[time], last)
        return (_stored(rows, last, time), last), None

    start = rows, jnp.zeros_like(rows[0])
    return jax.lax.scan(fill, start, (jnp.arange(len(rows)), taken), reverse=reverse)[0][0]
