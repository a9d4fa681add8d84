"""Array code that runs on NumPy when its values are at hand, since compiling it would take far longer."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from filtrax.core import control
from filtrax.core.arrays import float_type, is_concrete, namespace, on_device
from filtrax.core.compiling import jit

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")

# Beyond this many numbers, a compiled program soon repays its compilation.
_MOST_ENTRIES = 200_000


def numpy_or_jit(function: Function) -> Function:
    """Call `function`, written with `namespace`, on NumPy arrays if they are few and known; else jitted.

    Given JAX arrays, it gives JAX arrays of their precision.
    """
    compiled = jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
        if not arrays:  # called by another such function
            return function(*arguments)
        if not is_concrete(arrays) or not all(map(_suits_numpy, arrays)):
            return compiled(*arguments)
        dtype = float_type(arguments)
        # JAX makes its NaNs in silence, and the same code expects as much of NumPy.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = jax.tree.map(np.asarray, function(*to_host(arguments)))
        found = jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, found)
        return on_device(found, like=arrays[0])

    return call  # type: ignore[return-value]


def to_host(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def while_loop(goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """Python's loop for a carry of NumPy arrays, else JAX's."""
    if namespace(*jax.tree.leaves(carry)) is not np:
        return control.while_loop(goes_on, step, carry)
    while goes_on(carry):
        carry = step(carry)
    return carry


def eigh(matrix: Any) -> tuple[Any, Any]:
    """NaN for a matrix that is not finite, as in JAX; NumPy would raise."""
    xp = namespace(matrix)
    if xp is np and not np.isfinite(matrix).all():
        return np.full_like(matrix[0], np.nan), np.full_like(matrix, np.nan)
    return xp.linalg.eigh(matrix)


def _suits_numpy(array: jax.Array) -> bool:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) or array.dtype == np.uint32
    return array.size <= _MOST_ENTRIES and not is_key and len(array.devices()) == 1
