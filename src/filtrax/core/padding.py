"""Series of many lengths in programs of a few sizes.

An eager call pads its series to the next size, passes the true length as data, and trims the results.
"""

import math
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from filtrax.core.arrays import on_device

Tree = TypeVar("Tree")

_LEAST_SIZE = 64
_LEAST_GAP = 128
# XLA reads an array in place, without copying it again, only if it starts on a multiple of this many bytes.
_ALIGNMENT = 64


def padded_size(length: int) -> int:
    """64, then multiples of 128, then eight sizes to each doubling."""
    if length <= _LEAST_SIZE:
        return _LEAST_SIZE
    gap = max(_LEAST_GAP, 1 << ((length - 1).bit_length() - 4))
    return -(-length // gap) * gap


def shared_sizes(lengths: list[int]) -> list[int]:
    """A size for each length, of as few kinds as leave none more than four times too large."""
    sizes: dict[int, int] = {}
    size = 0
    for own in sorted(set(map(padded_size, lengths)), reverse=True):
        size = sizes[own] = size if 0 < size <= 4 * own else own
    return [sizes[padded_size(length)] for length in lengths]


def padded(y: Float[np.ndarray, "..."], size: int, axis: int = 0) -> Float[np.ndarray, "..."]:
    """Filled out with NaN, on the host: a program to do it would be compiled for each length."""
    shape = (*y.shape[:axis], size, *y.shape[axis + 1 :])
    count = math.prod(shape)
    spare = np.empty(count + _ALIGNMENT, y.dtype)
    filled = spare[-spare.ctypes.data % _ALIGNMENT // y.itemsize :][:count].reshape(shape)
    real, rest = np.split(filled, [y.shape[axis]], axis)
    real[...] = y
    rest[...] = np.nan
    return filled


def trimmed(tree: Tree, length: int, axis: int = 0) -> Tree:
    """Every leaf that has that axis, cut to `length` on the host. A CPU copies nothing."""
    leaves, structure = jax.tree.flatten(tree)
    long = [i for i, leaf in enumerate(leaves) if leaf.ndim > axis and leaf.shape[axis] != length]
    if not long:
        return tree
    cut = [np.asarray(leaves[i])[(slice(None),) * axis + (slice(length),)] for i in long]
    for i, leaf in zip(long, on_device(cut, like=leaves[long[0]]), strict=True):
        leaves[i] = leaf
    return jax.tree.unflatten(structure, leaves)
