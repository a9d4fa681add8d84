"""The door between a caller's JAX and filtrax's programs."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from filtrax.core.control import varying_together
from filtrax.core.promotion import standard_promotion

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(function: Function) -> Function:
    """`eqx.filter_jit`, for a function that need not mind its caller's mesh or promotion rules."""

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        with standard_promotion():
            meshes = [
                jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)
            ]
            if explicit := [mesh for mesh in meshes if mesh.explicit_axes]:
                return _on_automatic_axes(function, arguments, explicit[0])
            return function(*varying_together(arguments))

    return eqx.filter_jit(traced)  # type: ignore[return-value]


def _on_automatic_axes(function: Callable[..., Any], arguments: tuple[Any, ...], mesh: Any) -> Any:
    """Along an explicit mesh axis, `vmap` fails on any loop whose carry starts as a constant.

    The rows of a batch keep their places; only the arrays within one row are taken as whole.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)
    others = []

    def on_arrays(arrays: Any) -> Any:
        outputs, rest = eqx.partition(function(*varying_together(eqx.combine(arrays, static))), eqx.is_array)
        others.append(rest)
        return outputs

    whole = jax.NamedSharding(mesh, jax.P())
    outputs = jax.sharding.auto_axes(on_arrays, axes=mesh.explicit_axes, out_sharding=whole)(arrays)
    return eqx.combine(outputs, others[0])
