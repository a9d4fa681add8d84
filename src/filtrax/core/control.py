"""Loops and branches that work wherever they are put.

Under `shard_map`, JAX's own refuse a carry that starts as a constant and then differs between devices. These
mark it as varying first, and elsewhere are JAX's. Under `vmap`, `shortcut_if` runs one branch, not both.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from filtrax.core.arrays import take
from filtrax.core.platforms import by_platform

Tree = TypeVar("Tree")


def scan(
    step: Callable[[Tree, Any], tuple[Tree, Any]], carry: Tree, rows: PyTree = None, **options: Any
) -> tuple[Tree, Any]:
    """`jax.lax.scan`."""
    axes = _axes_reached((carry, rows), lambda: step(carry, take(rows, 0)))

    def varying_step(carry: Tree, row: Any) -> tuple[Tree, Any]:
        carry, output = step(carry, row)
        return _varying(carry, axes), output

    return jax.lax.scan(varying_step if axes else step, _varying(carry, axes), rows, **options)


def while_loop(goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`jax.lax.while_loop`."""
    axes = _axes_reached(carry, lambda: (goes_on(carry), step(carry)))
    return jax.lax.while_loop(goes_on, lambda carry: _varying(step(carry), axes), _varying(carry, axes))


def retry(goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], carry: Tree, enough: int) -> Tree:
    """`while_loop`, for a `step` that may be taken too often. An accelerator takes it `enough` times."""
    once = jax.jit(lambda carry: step(carry))  # traced once, for both platforms
    return by_platform(
        carry,
        cpu=lambda carry: while_loop(goes_on, once, carry),
        default=lambda carry: scan(lambda carry, _: (once(carry), None), carry, length=enough)[0],
    )


def fori_loop(start: int, stop: Any, step: Callable[[Any, Tree], Tree], carry: Tree) -> Tree:
    """`jax.lax.fori_loop`."""
    axes = _axes_reached((stop, carry), lambda: step(jnp.asarray(start), carry))
    return jax.lax.fori_loop(start, stop, lambda *given: _varying(step(*given), axes), _varying(carry, axes))


def shortcut_if(applies: Bool[Array, ""], quick: Callable[[], Tree], general: Callable[[], Tree]) -> Tree:
    """Run `quick` if it applies, else `general`, which must be right in both cases.

    Under `vmap`, `quick` runs only if it applies to every row.
    """
    axes = _axes_reached(applies, lambda: (quick(), general()))
    return jax.lax.cond(
        _in_every_row(applies), lambda: _varying(quick(), axes), lambda: _varying(general(), axes)
    )


def shortcut_on_cpu(applies: Bool[Array, ""], quick: Callable[[], Tree], general: Callable[[], Tree]) -> Tree:
    """`shortcut_if` for the inside of a loop over time. An accelerator always runs `general`.

    To branch, it would stop at every step for the host to read the condition.
    """
    once = jax.jit(lambda: general())  # traced once, for both platforms
    axes = _axes_reached(applies, lambda: (quick(), once()))
    return by_platform(cpu=lambda: shortcut_if(applies, quick, once), default=lambda: _varying(once(), axes))


def kept_if(applies: Bool[Array, ""], kept: Tree, general: Callable[[], Tree]) -> Tree:
    """As `shortcut_if`, for constants already at hand. A loop of at most one turn does not copy them."""
    start = _in_every_row(applies), kept
    return while_loop(lambda state: ~state[0], lambda _: (jnp.bool_(True), general()), start)[1]


def varying_together(tree: Tree) -> Tree:
    """Under `shard_map`, `tree` with every array varying over the mesh axes that any of them does.

    A shared parameter's gradient is then summed over devices here, not in a branch that only some take.
    """
    return _varying(tree, _axes_of(tree)) if jax.sharding.get_abstract_mesh().manual_axes else tree


@jax.custom_batching.custom_vmap
def _in_every_row(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


@_in_every_row.def_vmap
def _reduce_rows(size: int, mapped: list[bool], flags: Array) -> tuple[Bool[Array, ""], bool]:
    return _in_every_row(flags.all(0) if mapped[0] else flags), False


def _axes_of(tree: PyTree) -> frozenset[str]:
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]
    return frozenset().union(*(one.manual_axis_type.varying for one in types))


def _axes_reached(inputs: PyTree, body: Callable[[], PyTree]) -> frozenset[str]:
    """The mesh axes over which `inputs` or `body()` vary."""
    manual = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    if not manual or (known := _axes_of(inputs)) == manual:
        return manual
    found = []
    jax.eval_shape(lambda: found.append(_axes_of(body())))
    return known | found[0]


def _varying(tree: Tree, axes: frozenset[str]) -> Tree:
    def marked(leaf: Any) -> Any:
        lacking = axes - _axes_of(leaf) if eqx.is_array(leaf) else ()
        return jax.lax.pcast(leaf, tuple(sorted(lacking)), to="varying") if lacking else leaf

    return jax.tree.map(marked, tree) if axes else tree
