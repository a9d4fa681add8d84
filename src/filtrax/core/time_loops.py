"""Loops over time that stop at the series' true end, in either direction, so that padding changes no result.

What they leave in the padded rows of a record is zero.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from filtrax.core import control
from filtrax.core.arrays import take
from filtrax.core.recursion import StepData
from filtrax.core.rules import with_rules

Tree = TypeVar("Tree")


def true_length(data: StepData) -> Int[Array, ""] | int:
    return len(data.y) if data.remaining is None else jnp.minimum(data.remaining[0], len(data.y))


def with_real_rows(data: StepData) -> StepData:
    """The first time in place of each that is padding, for work on all times at once.

    A user's density need not have a finite gradient at a stand-in for NaN, or after the last time.
    """
    padding = data.padding
    if padding is None:
        return data
    return jax.tree.map(lambda leaf: jnp.where(padding, leaf[:1].T, leaf.T).T, data)


def at_last_time(data: StepData, records: Tree) -> Tree:
    return take(records, true_length(data) - 1)


def scan_times(
    data: StepData,
    step: Callable[[Tree, Any], tuple[Tree, Any]],
    carry: Tree,
    rows: PyTree,
    reverse: bool = False,
) -> tuple[Tree, Any]:
    """`lax.scan` over the times of `data` that are not padding."""
    if data.remaining is None:
        return control.scan(step, carry, rows, reverse=reverse)
    return scan_first(true_length(data), step, carry, rows, reverse)


def map_times(data: StepData, function: Callable[[Any], Tree], rows: PyTree) -> Tree:
    """`lax.map` over the same."""
    return scan_times(data, lambda _, row: (None, function(row)), None, rows)[1]


def scan_before_last(
    data: StepData, step: Callable[[Any, Any], tuple[Any, Array]], carry: PyTree, rows: PyTree, last: Array
) -> Array:
    """The outputs of a backward scan that starts one time before the last, followed by `last`."""
    earlier = take(rows, slice(len(data.y) - 1))
    if data.remaining is None:
        return jnp.concatenate([control.scan(step, carry, earlier, reverse=True)[1], last[None]])
    end = true_length(data) - 1
    return jnp.concatenate([scan_first(end, step, carry, earlier, True)[1], 0 * last[None]]).at[end].set(last)


def scan_first(
    count: Int[Array, ""] | int,
    step: Callable[[Tree, Any], tuple[Tree, Any]],
    carry: Tree,
    rows: PyTree,
    reverse: bool = False,
    redo: bool = True,
) -> tuple[Tree, Any]:
    """`lax.scan` over the first `count` rows.

    A loop of that many turns has no reverse derivative, so there a whole scan skips the other rows.
    With `redo` it stores only each step's carry.
    """
    size = len(jax.tree.leaves(rows)[0])
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    jaxpr, shapes = jax.make_jaxpr(jax.jit(lambda *given: step(*given)), return_shape=True)(carry, row)
    # A plain number in the carry takes the type that the step gives it.
    carry = jax.tree.map(lambda leaf, shape: jnp.asarray(leaf, shape.dtype), carry, shapes[0])

    def traced_step(constants: list[Array], *given: Any) -> tuple[Tree, Any]:
        outputs = jax.core.eval_jaxpr(jaxpr.jaxpr, constants, *jax.tree.leaves(given))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    def blank(*leading: int) -> Any:
        return jax.tree.map(lambda shape: jax.lax.full((*leading, *shape.shape), 0, shape.dtype), shapes[1])

    def looped(arguments: Any) -> tuple[Tree, Any]:
        constants, count, carry, rows = arguments

        def turn(done: Array, state: tuple[Tree, Any]) -> tuple[Tree, Any]:
            time = (count - 1 - done if reverse else done).astype(jnp.uint32)  # unsigned needs no wrapping
            row = jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, time, 0, False), rows)
            carry, output = traced_step(constants, state[0], row)
            return carry, jax.tree.map(
                lambda stored, new: jax.lax.dynamic_update_index_in_dim(stored, new, time, 0),
                state[1],
                output,
            )

        return control.fori_loop(0, count, turn, (carry, blank(size)))

    def skipping(arguments: Any) -> tuple[Tree, Any]:
        constants, count, carry, rows = arguments

        def turn(carry: Tree, given: tuple[Array, PyTree]) -> tuple[Tree, Any]:
            return jax.lax.cond(
                given[0], lambda: traced_step(constants, carry, given[1]), lambda: (carry, blank())
            )

        real = jnp.arange(size, dtype=jnp.int32) < count
        return control.scan(
            jax.checkpoint(turn, prevent_cse=False) if redo else turn, carry, (real, rows), reverse=reverse
        )

    return with_rules(looped, (jaxpr.consts, count, carry, rows), derivative=lambda _, jvp: jvp(skipping))
