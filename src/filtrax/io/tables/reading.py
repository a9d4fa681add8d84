"""Finding the header and the columns among a file's rows."""

import re
import unicodedata
import warnings
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from filtrax.io.dataset import Dataset, Series
from filtrax.io.schema import Names, Section
from filtrax.io.specs import suggestion
from filtrax.io.tables import times
from filtrax.io.tables.cells import Row, read_rows
from filtrax.io.tables.numbers import Column, is_missing, is_number, read_numbers

_TIME_NAMES = {
    "t",
    "time",
    "date",
    "datetime",
    "date time",
    "timestamp",
    "year",
    "quarter",
    "month",
    "week",
    "day",
    "period",
}
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


class Layout(Section):
    """What to read from a table. Whatever is left out is found from the table, if that is unambiguous."""

    column: Names | None = None
    time: str | None = None
    """A column's name, or "none" to take the rows in the order given."""
    series: str | None = None
    gaps: Literal["fill", "close"] = "fill"
    dates: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    missing: Names | None = None
    encoding: str | None = None
    sheet: str | None = None


def read_dataset(path: Path, layout: Layout) -> Dataset:
    try:
        rows, delimiter = read_rows(path, layout.encoding, layout.sheet)
        return _dataset(*_columns(rows, layout), delimiter, layout)
    except ValueError as error:
        raise ValueError(
            str(error) if str(error).startswith(path.name) else f"{path.name}: {error}"
        ) from None


def _key(name: str) -> str:
    return " ".join(re.split(r"[\s_]+", unicodedata.normalize("NFKC", name).casefold())).strip()


def _listed(columns: list[Column]) -> str:
    return ", ".join(repr(one.name) for one in columns)


def _is_value(cell: str) -> bool:
    return is_number(cell) or times.is_date(cell)


def _header(rows: list[Row], layout: Layout) -> int | None:
    """Where the header is: the row with the names asked for, else the fullest row of words above the data."""
    wanted = {_key(name) for name in layout.column or () if not name.isdigit()}
    named = [i for i, row in enumerate(rows[:200]) if wanted and wanted <= set(map(_key, row.cells))]
    if named:
        return max(named, key=lambda i: (sum(map(bool, rows[i].cells)), -i))
    fullness = [sum(map(bool, row.cells)) for row in rows[:200]]
    words = [
        i
        for i, row in enumerate(rows[:200])
        if not any(map(_is_value, row.cells)) and not all(map(is_missing, row.cells))
    ]
    # Lines such as `Created,2024-01-05` may precede the header, so the data is the first long run of values.
    valued = [i for i, row in enumerate(rows[:200]) if any(map(_is_value, row.cells))]
    body = next(
        (i for i in valued if not any(i < word <= i + 5 and fullness[word] >= fullness[i] for word in words)),
        len(rows),
    )
    return max((i for i in words if i < body), key=lambda i: (fullness[i], i), default=None)


def _columns(rows: list[Row], layout: Layout) -> tuple[list[Column], list[int]]:
    """The columns that hold anything, and the numbers of the blank rows among the data."""
    at = _header(rows, layout)
    names = [] if at is None else rows[at].cells
    body = [row for row in rows[0 if at is None else at + 1 :] if not names or row.cells != names]
    filled = [row for row in body if any(row.cells) or row.cells == [""]]
    while filled and not any(filled[-1].cells) and len(names) != 1:
        filled.pop()
    if not filled:
        raise ValueError("it has no rows of data")
    if len(filled) > times.MOST_ROWS:
        raise ValueError(f"it has more than the limit of {times.MOST_ROWS:,} rows")
    names = names or [str(i + 1) for i in range(max(len(row.cells) for row in filled))]
    for row in filled:
        if any(row.cells[len(names) :]):
            raise ValueError(f"row {row.number} has {len(row.cells)} cells, but the header has {len(names)}")
    if totals := [cell for cell in filled[-1].cells if _key(cell).rstrip(":") in _TOTALS]:
        raise ValueError(f"row {filled[-1].number} is labelled {totals[0]!r}, so it is not data; delete it")
    if short := [row.number for row in filled if any(names[len(row.cells) :])]:
        warnings.warn(
            f"{len(short)} rows, the first row {short[0]}, end early; the rest of each is missing",
            stacklevel=2,
        )
    numbers = [row.number for row in filled]
    columns = [
        Column(name, [row.cells[i] if i < len(row.cells) else "" for row in filled], numbers)
        for i, name in enumerate(names)
    ]
    blanks = sorted({row.number for row in body if numbers[0] < row.number < numbers[-1]} - set(numbers))
    return [column for column in columns if column.name or any(column.cells)], blanks


def _named(columns: list[Column], name: str) -> Column:
    found = [one for one in columns if one.name == name] or [
        one for one in columns if _key(one.name) == _key(name)
    ]
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are called {name!r}")
    if not found:
        raise ValueError(f"it has no column {name!r}; {suggestion(name, [one.name for one in columns])}")
    return found[0]


def _time_column(columns: list[Column], layout: Layout) -> Column | None:
    if layout.time:
        return None if _key(layout.time) == "none" else _named(columns, layout.time)
    found = [one for one in columns if times.is_date(one.cells[0])] or [
        one for one in columns if _key(one.name) in _TIME_NAMES
    ]
    if len(found) > 1:
        raise ValueError(f"{_listed(found)} could each be the time; give the time option, or none")
    return found[0] if found else None


def _dataset(columns: list[Column], blanks: list[int], delimiter: str, layout: Layout) -> Dataset:
    values = [_named(columns, name) for name in layout.column or ()]
    ids = _named(columns, layout.series) if layout.series else None
    spare = [one for one in columns if one is not ids and all(one is not value for value in values)]
    time = _time_column(spare if values or len(spare) > 1 else [], layout)
    if not values:
        numeric = [one for one in spare if one is not time and any(map(is_number, one.cells[:200]))]
        values = [one for one in numeric if one.name and not one.name.startswith("Unnamed:")] or numeric
        if len(values) != 1:
            raise ValueError(
                f"it has {len(values)} columns of numbers; give the column option one of {_listed(spare)}"
            )
    if time is None and 0 < len(blanks) != len(values[0].cells) - 1:
        if len(columns) == 1:
            raise ValueError(
                f"row {blanks[0]} is blank, which could be a missing value; write NA or delete it"
            )
        warnings.warn(f"{len(blanks)} blank rows, the first row {blanks[0]}, are skipped", stacklevel=2)

    y = np.column_stack(
        [read_numbers(one, delimiter, layout.decimal, layout.missing or ()) for one in values]
    )
    index = None if time is None else times.read_times(time, delimiter, layout.decimal, layout.dates)
    if ids is not None and "" in ids.cells:
        raise ids.complaint(ids.cells.index(""), "names no series")
    groups = (
        {None: np.arange(len(y))}
        if ids is None
        else pd.Series(np.arange(len(y))).groupby(list(ids.cells), sort=False).indices
    )
    series = [
        _series(y if len(values) > 1 else y[:, 0], index, time, rows, name, layout)
        for name, rows in groups.items()
    ]
    if index is not None and ids is not None:  # so that the order of the rows changes nothing
        series.sort(key=lambda one: (len(str(one.name)) * str(one.name).isdigit(), one.name))
    return Dataset(series, [one.name or "y" for one in values])


def _series(
    y: np.ndarray,
    index: pd.Index | None,
    time: Column | None,
    rows: np.ndarray,
    name: str | None,
    layout: Layout,
) -> Series:
    if index is None or time is None:
        return Series(y[rows], pd.RangeIndex(len(rows), name="t"), name)
    rows, where = rows[index[rows].argsort(kind="stable")], "" if name is None else f" of series {name!r}"
    if (repeats := np.flatnonzero(index[rows].duplicated())).size:
        first, second = rows[repeats[0] - 1 : repeats[0] + 1]
        raise time.complaint(
            second,
            f"repeats the time{where} in row {time.rows[first]}; for several series, give the series option",
        )
    if layout.gaps == "close":
        return Series(y[rows], index[rows], name)
    calendar, places = times.on_calendar(index[rows], where)
    filled = np.full((len(calendar), *y.shape[1:]), np.nan)
    filled[places] = y[rows]
    return Series(filled, calendar, name)
