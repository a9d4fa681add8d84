"""`lax.scan` over only the first `count` rows, where `count` is traced. The other rows' outputs are zero."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jax.extend.core import Jaxpr, subjaxprs
from jax.extend.core.primitives import custom_vjp_call_p
from jaxtyping import Array, Int, PyTree

from filtrax.core import control
from filtrax.core.arrays import select
from filtrax.core.compiling import Packed
from filtrax.core.platforms import by_platform

Carry = TypeVar("Carry")
Step = Callable[[Carry, Any], tuple[Carry, Any]]


def scan_first(
    count: Int[Array, ""] | int, step: Step[Carry], carry: Carry, rows: PyTree, reverse: bool = False
) -> tuple[Carry, Any]:
    """It has a forward derivative, but no reverse one.

    An accelerator goes on to the last row and discards those steps: to stop, it would have to ask the host
    at every step.
    """
    once = jax.jit(lambda *given: step(*given))  # traced once, for its shapes and for the loop
    carried, output = jax.eval_shape(once, carry, _one_of(rows))
    size = len(jax.tree.leaves(rows)[0])

    def row_at(time: Array) -> PyTree:
        return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, time, 0, False), rows)

    def turn(done: Array, state: tuple[Carry, Any]) -> tuple[Carry, Any]:
        time = (count - 1 - done if reverse else done).astype(jnp.uint32)  # unsigned, it needs no wrapping
        carry, new = once(state[0], row_at(time))
        return carry, jax.tree.map(
            lambda *pair: jax.lax.dynamic_update_index_in_dim(*pair, time, 0), state[1], new
        )

    def stopping(carry: Carry) -> tuple[Carry, Any]:
        blank = jax.tree.map(lambda one: jax.lax.full((size, *one.shape), 0, one.dtype), output)
        return control.fori_loop(0, count, turn, (carry, blank))

    def masked_turn(carry: Carry, time: Array) -> tuple[Carry, Any]:
        stepped = once(carry, row_at(jax.lax.min(time, jnp.uint32(jnp.maximum(count - 1, 0)))))
        return select(time < jnp.uint32(count), stepped, (carry, jax.tree.map(jnp.zeros_like, stepped[1])))

    def masking(carry: Carry) -> tuple[Carry, Any]:
        return control.scan(masked_turn, carry, jnp.arange(size, dtype=jnp.uint32), reverse=reverse)

    return by_platform(_typed_as(carry, carried), cpu=stopping, default=masking)


def scan_first_for_gradient(
    count: Int[Array, ""] | int, step: Step[Carry], carry: Carry, rows: PyTree
) -> tuple[Carry, Any]:
    """It has a reverse derivative, which is itself such a scan, but no forward one.

    Only the carries are stored, and each step is redone. Skipping rows by a branch in a whole scan needs no
    rule, but took up to 2.4 times as long.
    """
    jaxpr, shapes = jax.make_jaxpr(jax.jit(lambda *given: step(*given)), return_shape=True)(
        carry, _one_of(rows)
    )

    def closed(constants: list[Array], *given: Any) -> tuple[Carry, Any]:
        outputs = jax.core.eval_jaxpr(jaxpr.jaxpr, constants, *jax.tree.leaves(given))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    @jax.custom_vjp
    def scan(count: Array, constants: list[Array], carry: Carry, rows: PyTree) -> tuple[Carry, Any]:
        return scan_first(count, lambda *given: closed(constants, *given), carry, rows)

    def of_moving(varies: Any, constants: list[Array], carry: Carry, row: PyTree) -> tuple[Any, Any]:
        """The step as a function of only what is differentiated, and that."""
        marks = varies[0], jax.tree.map(eqx.is_inexact_array, carry), varies[1]
        moving, held = eqx.partition((constants, carry, row), marks)
        return lambda moving: closed(*eqx.combine(moving, held)), moving

    def forward(*arguments: Any) -> tuple[tuple[Carry, Any], Packed]:
        varies = jax.tree.map(lambda one: one.perturbed, (arguments[1], arguments[3]))
        count, constants, carry, rows = custom_vjp_primal_tree_values(arguments)

        def recording(carry: Carry, row: PyTree) -> tuple[Carry, Any]:
            function, moving = of_moving(varies, constants, carry, row)
            # A Hessian differentiates this pass forwards, as it can a `custom_vjp` only once `vjp` opens it.
            stepped = jax.vjp(function, moving)[0] if _has_custom_vjp(jaxpr.jaxpr) else function(moving)
            return stepped[0], (carry, stepped[1])

        final, (carries, outputs) = scan_first(count, recording, carry, rows)
        return (final, outputs), Packed.of((varies, count, constants, carries, rows))

    def backward(saved: Packed, cotangents: tuple[Any, Any]) -> tuple[None, Any, Any, Any]:
        varies, count, constants, carries, rows = saved.unpacked()
        is_real = jax.tree.map(eqx.is_inexact_array, carries)
        matters = jax.tree.map(
            lambda one: not isinstance(one, SymbolicZero) and eqx.is_inexact_array(one), cotangents[1]
        )

        def step_back(state: tuple[Any, Any], record: Any) -> tuple[tuple[Any, Any], Any]:
            carry, row, of_output = record
            function, moving = of_moving(varies, constants, carry, row)
            _, pull_back = jax.vjp(lambda moving: eqx.filter(function(moving), (is_real, matters)), moving)
            ((of_constants, of_carry, of_row),) = pull_back((state[1], of_output))
            return (jax.tree.map(jnp.add, state[0], of_constants), of_carry), of_row

        of_final = jax.tree.map(
            lambda one: jnp.zeros(one.shape, one.dtype) if isinstance(one, SymbolicZero) else one,
            eqx.filter(cotangents[0], is_real),
        )
        start = jax.tree.map(jnp.zeros_like, eqx.filter(constants, varies[0])), of_final
        records = carries, rows, eqx.filter(cotangents[1], matters)
        (of_constants, of_carry), of_rows = scan_first(count, step_back, start, records, reverse=True)
        return None, of_constants, of_carry, of_rows

    scan.defvjp(forward, backward, symbolic_zeros=True)
    return scan(jnp.asarray(count), list(jaxpr.consts), _typed_as(carry, shapes[0]), rows)


def _has_custom_vjp(jaxpr: Jaxpr) -> bool:
    here = any(equation.primitive is custom_vjp_call_p for equation in jaxpr.eqns)
    return here or any(map(_has_custom_vjp, subjaxprs(jaxpr)))


def _one_of(rows: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)


def _typed_as(carry: Carry, shapes: PyTree) -> Carry:
    """A plain number in a carry takes the type that a step gives it."""
    return jax.tree.map(lambda leaf, one: jnp.asarray(leaf, one.dtype), carry, shapes)
