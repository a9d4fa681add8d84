"""The door between a caller's JAX and filtrax's programs."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from filtrax.core.arrays import is_concrete
from filtrax.core.control import varying_together
from filtrax.core.platforms import on_default_platform
from filtrax.core.precision import full_precision
from filtrax.core.promotion import standard_promotion

Function = TypeVar("Function", bound=Callable[..., Any])

observers: list[Callable[[], contextlib.AbstractContextManager[Any]]] = []
"""Each is entered when a call begins to trace a new program, and left when that call returns."""

_watching: contextvars.ContextVar[contextlib.ExitStack | None] = contextvars.ContextVar("", default=None)


class _Outline(NamedTuple):
    structure: Any
    others: tuple[tuple[int, type, Any], ...]
    """The leaves that are not arrays, by position. With their types, since `1 == True`."""


@jax.tree_util.register_pytree_node_class
class Packed:
    """Any pytree, as its arrays and a static rest. Packing a model once spares each call walking it."""

    __slots__ = "arrays", "outline"

    def __init__(self, arrays: Any, outline: _Outline) -> None:
        self.arrays = arrays
        self.outline = outline

    @classmethod
    def of(cls, tree: Any) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(
            (i, type(leaf), leaf)
            for i, leaf in enumerate(leaves)
            if not isinstance(leaf, np.ndarray | np.generic | jax.Array)
        )
        for i, _, _ in reversed(others):
            del leaves[i]
        return cls(leaves, _Outline(structure, others))

    def unpacked(self) -> Any:
        leaves = list(self.arrays)
        for i, _, leaf in self.outline.others:
            leaves.insert(i, leaf)
        return jax.tree.unflatten(self.outline.structure, leaves)

    def tree_flatten(self) -> tuple[Any, _Outline]:
        return self.arrays, self.outline

    @classmethod
    def tree_unflatten(cls, outline: _Outline, arrays: Any) -> Self:
        return cls(arrays, outline)


Memory = Callable[[str, Callable[[Packed], Packed], Packed], Packed]
"""Given a function's name, the function and its arguments, it gives the result, perhaps without a trace."""

_memories: list[Memory] = []


@contextlib.contextmanager
def remembering(memory: Memory) -> Iterator[None]:
    """Have eager calls go through `memory`. What it recalls need not be fit for a transform."""
    _memories.append(memory)
    try:
        yield
    finally:
        _memories.remove(memory)


def jit(function: Function) -> Function:
    """`jax.jit` with whatever is not an array static, whatever its caller's mesh or promotion rules.

    Unlike `eqx.filter_jit` it does not wait for the result, and it is quick enough to call in a loop.
    """

    def body(given: Packed) -> Packed:
        return Packed.of(function(*varying_together(given).unpacked()))

    def traced(given: Packed, memory: Memory | None) -> Packed:
        if (stack := _watching.get()) is not None:
            for observer in observers:
                stack.enter_context(observer())
        with standard_promotion():
            if memory is not None:
                return memory(f"{function.__module__}.{function.__qualname__}", body, given)
            meshes = [jax.typeof(leaf).sharding.mesh for leaf in given.arrays]
            if explicit := [mesh for mesh in meshes if mesh.explicit_axes]:
                # Along an explicit axis, `vmap` fails on any loop whose carry starts as a constant. The rows
                # of a batch keep their places; only the arrays within one row are taken as whole.
                whole = jax.NamedSharding(explicit[0], jax.P())
                return jax.sharding.auto_axes(body, axes=explicit[0].explicit_axes, out_sharding=whole)(given)
            return body(given)

    traced.__name__ = traced.__qualname__ = function.__name__
    program = jax.jit(traced, static_argnums=1)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        given = Packed.of(arguments)
        memory = _memories[-1] if _memories and _runs_by_default(given.arrays) else None
        with full_precision(), contextlib.ExitStack() as stack:
            if get_opaque_trace_state() == _UNTRANSFORMED:
                stack.enter_context(on_default_platform())
            stack.callback(_watching.reset, _watching.set(stack))
            return program(given, memory).unpacked()

    return call  # type: ignore[return-value]


with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_eager(tree: Any) -> bool:
    """Whether no transform is at work. Its leaves alone cannot tell: a function may close over a tracer."""
    return get_opaque_trace_state() == _UNTRANSFORMED and is_concrete(tree)


def can_steer(tree: Any) -> bool:
    """Whether Python may pad the data of a program on `tree`, and choose its route."""
    config: Any = jax.config
    # Padding and detours make NaNs that no result has.
    if config.jax_debug_nans or config.jax_debug_infs or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return is_eager(arrays) and all(len(array.devices()) == 1 for array in arrays)


def _runs_by_default(arrays: list[Any]) -> bool:
    """Whether a program on `arrays` would run now, on the default device of the default backend."""
    elsewhere = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
    return can_steer(arrays) and not elsewhere and not any(getattr(one, "committed", False) for one in arrays)
