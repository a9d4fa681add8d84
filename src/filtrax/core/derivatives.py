"""Small ways to say what a derivative should follow."""

from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, PyTree

from filtrax.core.control import varying_together

Tree = TypeVar("Tree")


def with_value(formula: Tree, value: Tree) -> Tree:
    """`value`, differentiated as `formula`: one quantity, by an accurate route and by a smooth one."""
    return jax.tree.map(lambda *pair: _with_value.bind(*varying_together(pair)), formula, value)


def _differentiate(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Any]:
    return _with_value.bind(*primals), tangents[0]


def _vectorise(axis: Any, pair: tuple[Array, Array], places: tuple[Any, Any]) -> tuple[Array, int | None]:
    if places[0] == places[1]:
        return _with_value.bind(*pair), places[0]
    leading = [
        batching.bdim_at_front(array, place, axis.size, mesh_axis=axis.explicit_mesh_axis)
        for array, place in zip(pair, places, strict=True)
    ]
    return with_value(*leading), 0


# Not a `custom_jvp`, for the reason in `rules.py`: the two arguments need not be batched alike.
_with_value = Primitive("with_value")
_with_value.def_impl(lambda formula, value: value)
_with_value.def_abstract_eval(lambda formula, value: value)
mlir.register_lowering(_with_value, lambda context, formula, value: [value])
ad.primitive_jvps[_with_value] = _differentiate
batching.fancy_primitive_batchers[_with_value] = _vectorise


def with_no_derivative(values: Tree, causes: PyTree, why: str) -> Tree:
    """`values`, except that differentiating raises if they, or the `causes` they were cut off from, vary."""

    @jax.custom_jvp
    def identity(leaves: PyTree, causes: PyTree) -> PyTree:
        return leaves

    @identity.defjvp
    def refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
        raise NotImplementedError(why)

    arrays, rest = eqx.partition(values, eqx.is_array)
    return eqx.combine(identity(arrays, eqx.filter(causes, eqx.is_inexact_array)), rest)


@jax.custom_jvp
def _one_if_differentiated(leaves: list[Array]) -> Float[Array, ""]:
    return jnp.float32(0)


_one_if_differentiated.defjvp(lambda primals, tangents: (jnp.float32(1), jnp.float32(0)))


def is_differentiated(tree: PyTree) -> Bool[Array, ""]:
    """Whether a derivative is being taken with respect to anything in `tree`."""
    return _one_if_differentiated(jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))) == 1


def frozen(tree: Tree) -> Tree:
    """`stop_gradient` for a pytree that may hold more than arrays."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)
