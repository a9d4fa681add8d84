"""A transition of shifts, sums and rotations, applied in `O(n)` to each column."""

import functools
import operator
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core import linalg
from filtrax.core.arrays import namespace

# A row or column with more entries is dense.
_WIDEST_BAND = 3


class _Band(eqx.Module):
    """Rows whose entries lie on a few diagonals."""

    diagonals: tuple[Float[Array, " rows"], ...]
    starts: tuple[int, ...] = eqx.field(static=True)

    def __matmul__(self, matrix: Float[Array, "n k"]) -> Float[Array, "rows k"]:
        pairs = zip(self.diagonals, self.starts, strict=True)
        terms = [weights[:, None] * matrix[start : start + len(weights)] for weights, start in pairs]
        return functools.reduce(operator.add, terms)


class _Dense(eqx.Module):
    """Rows whose entries lie in one stretch of columns."""

    weights: Float[Array, "rows columns"]
    start: int = eqx.field(static=True)

    def __matmul__(self, matrix: Float[Array, "n k"]) -> Float[Array, "rows k"]:
        part = matrix[self.start : self.start + self.weights.shape[1]]
        if len(self.weights) == 1:
            return (self.weights.T * part).sum(0, keepdims=True)
        return linalg.matmul(self.weights, part)


class Sparse(eqx.Module):
    """A square matrix as runs of like rows, plus any dense columns. Slices vectorise; gathers would not."""

    runs: tuple[_Band | _Dense, ...]
    columns: dict[int, Float[Array, " n"]]

    @classmethod
    def of(cls, matrix: Float[Array, "n n"], pattern: Bool[np.ndarray, "n n"]) -> Self:
        """`pattern` marks the entries that may be other than zero."""
        xp = namespace(matrix)
        narrow = pattern & (pattern.sum(1, keepdims=True) <= _WIDEST_BAND)
        apart = narrow & (narrow.sum(0) > _WIDEST_BAND)
        columns = {int(j): xp.where(apart[:, j], matrix[:, j], 0) for j in np.flatnonzero(apart.any(0))}
        matrix = xp.where(apart, 0, matrix) if columns else matrix
        runs: list[_Band | _Dense] = []
        for first, end, places in _runs(pattern & ~apart):
            if isinstance(places, range):
                runs.append(_Dense(matrix[first:end, places.start : places.stop], places.start))
            else:
                offsets = sorted(places)
                diagonals = [linalg.diagonal(matrix[first:end, first + k : end + k]) for k in offsets]
                runs.append(_Band(tuple(diagonals), tuple(first + k for k in offsets)))
        return cls(tuple(runs), columns)

    def __matmul__(self, matrix: Float[Array, "n k"]) -> Float[Array, "n k"]:
        product = jnp.concatenate([run @ matrix for run in self.runs])
        return sum((linalg.outer(column, matrix[j]) for j, column in self.columns.items()), product)

    def congruence(self, cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
        return self @ (self @ cov).T


def _runs(pattern: Bool[np.ndarray, "n n"]) -> list[tuple[int, int, range | set[int]]]:
    """Each run's first row, its end, and its stretch of columns or its diagonals' offsets."""
    runs: list[tuple[int, int, range | set[int]]] = []
    for i, row in enumerate(pattern):
        used = np.flatnonzero(row).tolist() or [i]
        places = range(used[0], used[-1] + 1) if len(used) > _WIDEST_BAND else {j - i for j in used}
        first, _, last = runs[-1] if runs else (0, 0, None)
        # Rotations alternate between two pairs of diagonals.
        if isinstance(places, set) and isinstance(last, set) and min(len(places), len(last)) > 1:
            both = places | last
            if len(both) <= _WIDEST_BAND and first + min(both) >= 0 and i + max(both) < len(pattern):
                places = last = both
        if places == last:
            runs[-1] = first, i + 1, places
        else:
            runs.append((i, i + 1, places))
    return runs
