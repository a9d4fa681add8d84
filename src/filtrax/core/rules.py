"""A function with its own derivative, its own way through a batch, or both.

`jax.custom_jvp` assumes that under `vmap` a function and its derivative leave the batch on the same axis, and
is silently wrong when they do not. `custom_vmap` cannot be differentiated in reverse. This one primitive does
the work of both, and always leaves the batch leading.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from filtrax.core.arrays import is_concrete
from filtrax.core.precision import full_precision
from filtrax.core.promotion import with_standard_promotion

Out = TypeVar("Out")
Leaves = Sequence[Any]
"""Arrays in a list. Among tangents, `None` is a zero."""


def with_rules(
    function: Callable[[Any], Out],
    arguments: Any,
    *,
    derivative: Callable[[Any, Callable[..., Any]], tuple[Out, Any]] | None = None,
    batch: Callable[[Callable[[Any], Out], Any, Any], Out] | None = None,
) -> Out:
    """`function(arguments)`, which must give only arrays.

    The rules are traced only when a transform asks for them. They cannot see a traced value that `function`
    closes over, so such a function is transformed as it is written.

    Args:
        function: The computation itself.
        arguments: Any pytree.
        derivative: Called as `derivative(arguments, jvp)`, to give the value and its tangent. `jvp(f)` is
            `jax.jvp` of `f` at `arguments`.
        batch: Called as `batch(function, rows, shared)`, with the mapped leaves of `arguments` and the
            others, to give what `vmap` would. It is never differentiated.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def rebuilt(leaves: Leaves) -> Any:
        return eqx.combine(jax.tree.unflatten(structure, leaves), static)

    jaxpr, shapes = jax.make_jaxpr(lambda *leaves: function(rebuilt(leaves)), return_shape=True)(*leaves)

    def as_traced(arguments: Any) -> Out:
        outputs = jaxpr_as_fun(jaxpr)(*jax.tree.leaves(eqx.filter(arguments, eqx.is_array)))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    @with_standard_promotion
    def flat_derivative(primals: Leaves, tangents: Leaves) -> tuple[Leaves, Leaves]:
        def jvp(f: Callable[[Any], Any]) -> Any:
            return _jvp(lambda *leaves: f(rebuilt(leaves)), primals, tangents)

        assert derivative is not None
        value, tangent = derivative(rebuilt(primals), jvp)
        return jax.tree.leaves(value), jax.tree.leaves(tangent)

    @with_standard_promotion
    def flat_batch(leaves: Leaves, mapped: Sequence[bool]) -> Leaves:
        assert batch is not None
        rows, shared = eqx.partition(list(leaves), list(mapped))
        return jax.tree.leaves(batch(as_traced, jax.tree.unflatten(structure, rows), rebuilt(shared)))

    if not is_concrete(jaxpr.consts):
        return as_traced(arguments)
    rules = _Rules(
        flat_derivative if derivative else functools.partial(_jvp, jaxpr_as_fun(jaxpr)),
        flat_batch if batch else None,
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), _call.bind(*leaves, jaxpr=jaxpr, rules=rules))


def with_own_precision(function: Callable[[Any], Out], arguments: Any) -> Out:
    """`function(arguments)`, for a routine of JAX's whose derivative would follow the user's precision."""

    def derivative(_: Any, jvp: Callable[..., Any]) -> tuple[Out, Any]:
        with jax.default_matmul_precision("highest"):
            return jvp(function)

    return with_rules(function, arguments, derivative=derivative)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Rules:
    derivative: Callable[[Leaves, Leaves], tuple[Leaves, Leaves]]
    batch: Callable[[Leaves, Sequence[bool]], Leaves] | None


def _jvp(function: Callable[..., Any], primals: Leaves, tangents: Leaves) -> Any:
    """`jax.jvp`, in which the arguments with no tangent cost nothing."""
    varies = [tangent is not None for tangent in tangents]
    moving, constant = eqx.partition(list(primals), varies)
    return jax.jvp(lambda moving: function(*eqx.combine(moving, constant)), (moving,), (list(tangents),))


def _evaluate(*leaves: Array, jaxpr: Any, rules: _Rules) -> Leaves:
    return jaxpr_as_fun(jaxpr)(*leaves)


@full_precision()
def _differentiate(primals: Leaves, tangents: Leaves, *, jaxpr: Any, rules: _Rules) -> tuple[Leaves, Leaves]:
    values, slopes = rules.derivative(primals, [None if type(one) is ad.Zero else one for one in tangents])
    return values, [
        ad.Zero(jax.typeof(value).to_tangent_aval()) if slope is None or slope.dtype == jax.float0 else slope
        for value, slope in zip(values, slopes, strict=True)
    ]


@full_precision()
def _vectorise(leaves: Leaves, axes: Leaves, *, jaxpr: Any, rules: _Rules) -> tuple[Leaves, list[int]]:
    mapped = [axis is not None for axis in axes]
    leading = [0 if is_mapped else None for is_mapped in mapped]
    leaves = [
        leaf if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in zip(leaves, axes, strict=True)
    ]

    def function(*leaves: Array) -> Leaves:
        if rules.batch is None:
            return jax.vmap(jaxpr_as_fun(jaxpr), leading)(*leaves)
        return rules.batch(leaves, mapped)

    def derivative(primals: Leaves, tangents: Leaves) -> tuple[Leaves, Leaves]:
        def of_row(primals: Leaves, tangents: Leaves) -> tuple[Leaves, Leaves]:
            values, slopes = rules.derivative(primals, tangents)
            return values, [None if one is None or one.dtype == jax.float0 else one for one in slopes]

        return jax.vmap(of_row, (leading, leading))(list(primals), list(tangents))

    outputs = _call.bind(*leaves, jaxpr=jax.make_jaxpr(function)(*leaves), rules=_Rules(derivative, None))
    return outputs, [0] * len(outputs)


def _prune(used: list[bool], *context: Any) -> tuple[list[bool], Any]:
    """Drop the outputs that nothing reads, so that they are neither compiled nor stored."""
    equation = context[-1]  # what precedes it depends on JAX's version
    jaxpr = equation.params["jaxpr"]
    rules = equation.params["rules"]
    if not any(used) and not jaxpr.effects:
        return [False] * len(equation.invars), None

    def kept(outputs: Leaves) -> list[Any]:
        return list(itertools.compress(outputs, used))

    def derivative(primals: Leaves, tangents: Leaves) -> tuple[Leaves, Leaves]:
        values, slopes = rules.derivative(primals, tangents)
        return kept(values), kept(slopes)

    pruned = _Rules(derivative, rules.batch and (lambda *given: kept(rules.batch(*given))))
    inner, _ = partial_eval.dce_jaxpr(jaxpr.jaxpr, used, instantiate=True)
    parameters = {"jaxpr": jaxpr.replace(jaxpr=inner), "rules": pruned}
    return [True] * len(equation.invars), equation.replace(outvars=kept(equation.outvars), params=parameters)


_call = Primitive("with_rules")
_call.multiple_results = True
_call.def_impl(_evaluate)
_call.to_lojax = _evaluate  # type: ignore[method-assign, assignment]
_call.def_effectful_abstract_eval(lambda *_, jaxpr, rules: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_call, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_call] = _differentiate
batching.primitive_batchers[_call] = _vectorise
partial_eval.dce_rules[_call] = _prune
