"""How a batch is taken.

On an accelerator it should advance in lockstep. On a CPU, XLA compiles one series' loop into a single kernel
but not a batch's, so taking the series in turn is several times quicker.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from filtrax.core.platforms import by_platform
from filtrax.core.rules import with_rules

Out = TypeVar("Out")

# JAX 0.10 makes one kernel only of the tiniest loops.
COMPILES_WHOLE_LOOPS = jax.__version_info__ >= (0, 11)


def map_rows(
    function: Callable[[Any], Out],
    rows: PyTree,
    shared: PyTree = None,
    *,
    on_any_jax: bool = False,
    batch_size: int | None = None,
) -> Out:
    """`vmap(function)(rows)`, by the quicker route for the device.

    Args:
        function: What to do with one row.
        rows: Arrays with the batch leading.
        shared: Leaves to combine with every row, where `rows` has `None`.
        on_any_jax: Whether a CPU gains by going in turn even if its loops are not compiled whole.
        batch_size: How many rows a CPU takes at a time.
    """

    def of_row(row: PyTree) -> Out:
        return function(row if shared is None else eqx.combine(row, shared))

    if is_sharded(rows) or not (COMPILES_WHOLE_LOOPS or on_any_jax):
        return jax.vmap(of_row)(rows)
    return by_platform(
        rows, cpu=lambda rows: jax.lax.map(of_row, rows, batch_size=batch_size), default=jax.vmap(of_row)
    )


def in_turn_on_cpu(function: Callable[..., Out]) -> Callable[..., Out]:
    """`function`, which `vmap` takes through `map_rows` unless it is being differentiated."""

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Out:
        return with_rules(lambda arguments: function(*arguments), arguments, batch=map_rows)

    return wrapped if COMPILES_WHOLE_LOOPS else function


def is_sharded(rows: PyTree) -> bool:
    """Whether the rows may lie on several devices, each of which should keep to its own."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(rows)]
    return any(mesh.shape[axis] > 1 for mesh in meshes for axis in mesh.auto_axes + mesh.explicit_axes)
