"""Pytrees with their numbers in sight, where Equinox would print only shapes."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from filtrax.core.arrays import is_concrete
from filtrax.frames.views import Table, View, Viewed

_MOST_PRINTED_ENTRIES = 36


class _Printed:
    def __init__(self, array: Any) -> None:
        self.array = array

    def __repr__(self) -> str:
        shape = f" shaped {self.array.shape}" if self.array.size > _MOST_PRINTED_ENTRIES else ""
        return " ".join(as_text(self.array).split()) + shape


def as_text(array: Any) -> str:
    return np.array2string(
        np.asarray(array), 100, 6, separator=", ", threshold=_MOST_PRINTED_ENTRIES, edgeitems=2
    )


def has_numbers(leaf: Any) -> bool:
    """False for a tracer, a key, and an array that is gone or lies partly in another process."""
    if not isinstance(leaf, jax.Array):
        return isinstance(leaf, np.ndarray | np.generic)
    if not is_concrete(leaf) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return False
    return not leaf.is_deleted() and leaf.is_fully_addressable


def with_numbers(tree: Any) -> str:
    printed = jax.tree.map(lambda leaf: _Printed(leaf) if has_numbers(leaf) else leaf, tree)
    return eqx.tree_pformat(dict(printed) if isinstance(printed, dict) else printed)


class Tabulated(Viewed):
    """For a pytree shown as a table. A batch, a trace or a law with no moments shows its fields instead."""

    def _tabulated(self) -> View:
        raise NotImplementedError

    def _view(self) -> View:
        if all(map(has_numbers, jax.tree.leaves(self))):
            try:
                return self._tabulated()
            except (ValueError, TypeError, IndexError, AttributeError, NotImplementedError):
                pass  # a tree of shapes or gradients is still to be printed
        title, *lines = with_numbers(self).split("\n")
        return View(title, [lines])


class PublicFields(Viewed):
    """For a module that shows its fields' numbers, but for the engine's own."""

    def _view(self) -> View:
        rows = [
            (name if i == 0 else "", line)
            for name, value in vars(self).items()
            if not name.startswith("_")
            for i, line in enumerate((with_numbers if has_numbers(value) else repr)(value).split("\n"))
        ]
        return View(type(self).__name__, [Table(("", ""), rows, (0, 1))])
