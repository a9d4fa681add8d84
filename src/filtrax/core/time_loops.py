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
from filtrax.core.partial_scan import scan_first, scan_first_for_gradient
from filtrax.core.recursion import StepData

Tree = TypeVar("Tree")


def true_length(data: StepData) -> Int[Array, ""] | int:
    return len(data.y) if data.remaining is None else jnp.clip(data.remaining[0], 0, len(data.y))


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
    for_gradient: bool = False,
) -> tuple[Tree, Any]:
    """`lax.scan` over the times of `data` that are not padding.

    With padding it has one kind of derivative: forward, or if `for_gradient`, reverse.
    """
    if data.remaining is None:
        return control.scan(step, carry, rows, reverse=reverse)
    if for_gradient and not reverse:
        return scan_first_for_gradient(true_length(data), step, carry, rows)
    return scan_first(true_length(data), step, carry, rows, reverse)


def map_times(data: StepData, function: Callable[[Any], Tree], rows: PyTree) -> Tree:
    """`lax.map` over the same."""
    return scan_times(data, lambda _, row: (None, function(row)), None, rows, for_gradient=True)[1]


def scan_before_last(
    data: StepData, step: Callable[[Any, Any], tuple[Any, Array]], carry: PyTree, rows: PyTree, last: Array
) -> Array:
    """The outputs of a backward scan that starts one time before the last, followed by `last`."""
    earlier = take(rows, slice(len(data.y) - 1))
    if data.remaining is None:
        return jnp.concatenate([control.scan(step, carry, earlier, reverse=True)[1], last[None]])
    end = true_length(data) - 1
    return jnp.concatenate([scan_first(end, step, carry, earlier, True)[1], 0 * last[None]]).at[end].set(last)
