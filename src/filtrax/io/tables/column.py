"""Rows and columns of text cells, held in arrays so that a long table needs no loop over its cells."""

import dataclasses
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

MOST_ROWS = 10**7
MOST_CELLS = 10**8
SAMPLED = 200


class Stored(str):
    """A number that a workbook held as a number, so that no convention applies to it."""


class Row(NamedTuple):
    number: int
    cells: list[str]


@dataclasses.dataclass(frozen=True)
class Rows:
    """Rows of any widths. Each is `widths` of the `cells` from `starts`; `numbers` are the file's own."""

    cells: np.ndarray
    starts: np.ndarray
    widths: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of(cls, cells: Iterable[str], widths: Any, numbers: Any = None) -> "Rows":
        widths = np.asarray(widths, int)
        numbers = np.arange(1, len(widths) + 1) if numbers is None else np.asarray(numbers, int)
        return cls(np.fromiter(cells, object, widths.sum()), widths.cumsum() - widths, widths, numbers)

    def __len__(self) -> int:
        return len(self.widths)

    def __getitem__(self, which: Any) -> "Rows":
        return Rows(self.cells, self.starts[which], self.widths[which], self.numbers[which])

    def __iter__(self) -> Iterator[Row]:
        return map(self.row, range(len(self)))

    def row(self, i: int) -> Row:
        return Row(int(self.numbers[i]), self.cells[self.starts[i] :][: self.widths[i]].tolist())

    def column(self, j: int) -> np.ndarray:
        if (reach := self.widths > j).all():
            return self.cells[self.starts + j]
        cells = np.full(len(self), "", object)
        cells[reach] = self.cells[self.starts[reach] + j]
        return cells

    def filled_from(self, j: int) -> np.ndarray:
        """Whether each row holds anything in column `j` or beyond."""
        filled = np.zeros(len(self), bool)
        undecided = np.flatnonzero(self.widths > j)
        while undecided.size:
            filled[undecided] = self.cells[self.starts[undecided] + j].astype(bool)
            j += 1
            undecided = undecided[~filled[undecided] & (self.widths[undecided] > j)]
        return filled

    def equal_to(self, cells: list[str]) -> np.ndarray:
        same = self.widths == len(cells)
        for j, cell in enumerate(cells):
            same[same] = self.cells[self.starts[same] + j] == cell
        return same


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: np.ndarray
    rows: np.ndarray
    aliases: tuple[str, ...] = ()
    """Other names that pick it, such as one line of a stacked header."""
    sources: np.ndarray | None = None
    """The column that each cell stood in, if the table was rearranged."""

    def holding(self, cells: Iterable[str]) -> "Column":
        return dataclasses.replace(self, cells=np.fromiter(cells, object, len(self.cells)))

    def remark(self, i: int, text: str) -> str:
        name = self.name if self.sources is None else self.sources[i]
        return f"row {self.rows[i]}, column {name!r}: {self.cells[i][:60]!r} {text}"

    def complaint(self, i: int, problem: str) -> ValueError:
        return ValueError(self.remark(i, problem))

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        if bad.any():
            raise self.complaint(int(bad.argmax()), problem)

    def warn(self, doubtful: np.ndarray, text: str) -> None:
        if doubtful.any():
            warnings.warn(self.remark(int(doubtful.argmax()), text), stacklevel=2)


def key(name: str) -> str:
    """A name without its case and spacing."""
    return " ".join(re.split(r"[\s_]+", unicodedata.normalize("NFKC", name).casefold())).strip("# ")
