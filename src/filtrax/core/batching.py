"""What a function does under `vmap`.

On a GPU a batch should advance in lockstep. On a CPU, XLA compiles one series' loop into a single kernel
but not a batch's, so running the series one after another is several times quicker.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from filtrax.core.arrays import with_derivative

Out = TypeVar("Out")

# JAX 0.10 makes one kernel only of the tiniest loops.
COMPILES_WHOLE_LOOPS = jax.__version_info__ >= (0, 11)


def map_rows(
    function: Callable[[Any], Out], rows: Any, always_loop_on_cpu: bool = False, abreast: int | None = None
) -> Out:
    """`vmap(function)(rows)`, by the quicker route for the device. A CPU takes `abreast` rows at a time."""
    if not (COMPILES_WHOLE_LOOPS or always_loop_on_cpu):
        return jax.vmap(function)(rows)
    return jax.lax.platform_dependent(
        rows, cpu=lambda rows: jax.lax.map(function, rows, batch_size=abreast), default=jax.vmap(function)
    )


def with_batch_rule(
    function: Callable[[Any], Out], arguments: Any, rule: Callable[[Any, Any], Out] | None = None
) -> Out:
    """`function(arguments)`, which must give only arrays. Reverse mode cannot pass through it.

    Under `vmap` it is `rule(rows, shared)`: the batched leaves of `arguments`, and the others.
    """
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    single = jax.custom_batching.custom_vmap(lambda arrays: function(eqx.combine(arrays, rest)))

    @single.def_vmap
    def batch(size: int, flags: list[Any], arrays: Any) -> tuple[Out, Any]:
        rows, shared = eqx.partition(arrays, flags[0])
        out = (rule or functools.partial(each_row, function))(rows, eqx.combine(shared, rest))
        return out, jax.tree.map(lambda _: True, out)

    return single(arrays)


def each_row(function: Callable[[Any], Out], rows: Any, shared: Any) -> Out:
    return map_rows(lambda row: function(eqx.combine(row, shared)), rows)


def batched_well(function: Callable[..., Out]) -> Callable[..., Out]:
    """`function`, mapped by `map_rows` under `vmap` unless it is being differentiated."""

    def whole(arguments: tuple[Any, ...]) -> Out:
        return function(*arguments)

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Out:
        return with_derivative(
            lambda given: with_batch_rule(whole, given), lambda _, jvp: jvp(whole), arguments
        )

    return wrapped if COMPILES_WHOLE_LOOPS else function
