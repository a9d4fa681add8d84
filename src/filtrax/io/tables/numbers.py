"""A column of text as numbers."""

import re
import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from filtrax.io.tables.cells import Stored

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    "null",
    "none",
    "nil",
    "missing",
    ".",
    "..",
    "?",
    "-",
    "--",
    "\\n",
}
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -9999.0, -99999.0)
_DASHES = str.maketrans("\u2212\u2013\u2014\u00a0\u202f\u2009\u2019", "---   '")
_PATTERNS = {
    decimal: re.compile(
        rf"[-+]?(?=\{decimal}?\d)([1-9]\d{{0,2}}([{group} ']\d{{3}})+|\d*)(\{decimal}\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for decimal, group in ((".", ","), (",", "."))
}


class Column(NamedTuple):
    name: str
    cells: Sequence[str]
    rows: Sequence[int]

    def complaint(self, i: int, problem: str) -> ValueError:
        return ValueError(f"row {self.rows[i]}, column {self.name!r}: {self.cells[i][:60]!r} {problem}")


def is_missing(cell: str, extra: Collection[str] = ()) -> bool:
    return cell in extra or cell.translate(_DASHES).lower() in _MISSING


def is_quantity(cell: str) -> bool:
    """A number, perhaps with a currency or a unit: meant as data, whether or not it can be read."""
    return is_number(cell) or bool(re.fullmatch(r"(\W{0,3}|[A-Z]{3} )\d[\d.,' ]*\D{0,4}", cell))


def has_decimal_comma(column: Column) -> bool:
    return any(as_number(cell, ".") is None and is_number(cell) for cell in column.cells[:200])


def as_number(cell: str, decimal: str) -> float | None:
    if isinstance(cell, Stored):
        return float(cell)
    text = cell.translate(_DASHES)
    if text[:1] + text[-1:] == "()":  # an accountant's minus
        text = "-" + text[1:-1]
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return float(re.sub(r"[, ']" if decimal == "." else r"[. ']", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(as_number(cell, decimal) is not None for decimal in _PATTERNS)


def read_numbers(
    column: Column, delimiter: str, decimal: str | None, missing: Collection[str] = (), commas: bool = False
) -> np.ndarray:
    """`commas` says that other columns of the table have decimal commas."""
    present = [i for i, cell in enumerate(column.cells) if not is_missing(cell, missing)]
    readings = {mark: [as_number(column.cells[i], mark) for i in present] for mark in decimal or _PATTERNS}
    mark = min(readings, key=lambda mark: readings[mark].count(None))
    if None in readings[mark]:
        cell = column.cells[bad := present[readings[mark].index(None)]]
        problem = "does not use the decimal mark of the others" if is_number(cell) else "is not a number"
        if bad == 0 and not is_quantity(cell):
            problem += "; if it is the header, under a title, give it as the column option"
        raise column.complaint(bad, problem)
    if (
        decimal is None
        and None not in readings[","]
        and None not in readings["."]
        and readings[","] != readings["."]
    ):
        doubtful = next(i for i, a, b in zip(present, *readings.values(), strict=True) if a != b)
        # Three decimals after a point are ordinary, unless the file or the other cells suggest thousands.
        whole = any(re.fullmatch(r"-?\d{3}", column.cells[i]) for i in present)
        if "," in column.cells[doubtful] or commas or delimiter == ";" or (whole and delimiter != ","):
            raise column.complaint(
                doubtful, "could hold a decimal mark or a thousands mark; give the decimal option"
            )
    values = np.full(len(column.cells), np.nan)
    values[present] = readings[mark]
    codes = [as_number(code, mark) or as_number(code, ".") for code in missing]
    values[np.isin(values, [code for code in codes if code is not None])] = np.nan
    if np.isinf(values).any():
        raise column.complaint(int(np.isinf(values).argmax()), "is too large")
    if (odd := np.isin(values, _SENTINELS)).any() and np.abs(values[odd]).min() > 2 * np.nanmax(
        np.abs(values[~odd]), initial=0
    ):
        warnings.warn(
            str(
                column.complaint(
                    int(odd.argmax()), "is taken as data; if it means missing, give the missing option"
                )
            ),
            stacklevel=2,
        )
    return values
