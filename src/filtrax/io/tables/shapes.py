"""A column's cells grouped by shape, which is a cell with every digit written as 1.

`12.50` and `87.25` have the shape `11.11`. A million cells have only a few shapes, so judging those judges
every cell, and the cells of one shape have their digits in the same places.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

_LONGEST_COMPARED = 64
_LOW_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64)


class Alike(NamedTuple):
    """The cells of one shape: their `places` in the column, and where each `starts` among its `letters`."""

    shape: str
    places: np.ndarray
    letters: np.ndarray
    starts: np.ndarray

    def letter(self, position: int) -> np.ndarray:
        return self.letters[position:][self.starts]

    def integer(self, positions: Iterable[int]) -> np.ndarray:
        """What the digits at these positions spell, in each cell."""
        number = np.zeros(len(self.starts), np.int64)
        for position in positions:
            number *= 10
            number += self.letter(position) - ord("0")
        return number


class Shapes:
    """The `distinct` shapes in order of appearance, and the `codes` that say which each cell has."""

    def __init__(self, cells: np.ndarray, keep_zeros: bool = False) -> None:
        """`keep_zeros` spares a zero that leads a run of digits, since `0,125` holds no thousands."""
        self._text = "\0".join(cells.tolist()) + "\0"  # no cell holds a NUL
        letters = np.frombuffer(self._text.encode(errors="replace"), np.uint8)
        masked = letters - np.uint8(ord("0")) < 10
        if keep_zeros:
            masked &= (letters != ord("0")) | np.roll(masked, 1)
        buffer = (letters - masked * (letters - np.uint8(ord("1")))).tobytes() + bytes(8)
        starts, stops = _bounds(letters)
        self.codes = _codes(buffer, starts, stops)
        firsts = np.flatnonzero(np.diff(np.maximum.accumulate(self.codes), prepend=-1))
        self.distinct = [buffer[starts[i] : stops[i]].decode() for i in firsts]

    def __iter__(self) -> Iterator[Alike]:
        letters = np.frombuffer(self._text.encode("ascii", "replace"), np.uint8)  # a byte for each letter
        starts = _bounds(letters)[0]
        for shape, places in zip(self.distinct, groups(self.codes), strict=True):
            yield Alike(shape, places, letters, starts[places])


def groups(codes: np.ndarray) -> list[np.ndarray]:
    """The places that hold 0, those that hold 1, and so on."""
    order = codes.astype(np.min_scalar_type(codes.max())).argsort(kind="stable")  # small types sort faster
    return np.split(order, np.bincount(codes).cumsum()[:-1])


def _bounds(letters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    stops = np.flatnonzero(letters == 0)
    return np.r_[0, stops[:-1] + 1], stops


def _codes(buffer: bytes, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Number the distinct slices of a buffer. Comparing 8 bytes at a time spares making a string of each."""
    lengths = stops - starts
    if lengths.max() > _LONGEST_COMPARED:
        return pd.factorize(np.array(buffer.split(b"\0")[: len(starts)], object))[0]
    words = np.ndarray(len(buffer) - 7, "<u8", buffer, strides=1)
    codes = np.zeros(len(starts), int)
    for offset in range(0, lengths.max(), 8):
        word = words[np.minimum(starts + offset, stops)] & _LOW_BYTES[np.clip(lengths - offset, 0, 8)]
        if (word != word[0]).any():
            new, distinct = pd.factorize(word)
            codes = pd.factorize(codes * len(distinct) + new)[0] if codes.any() else new
    return codes
