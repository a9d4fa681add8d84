"""A table's columns as series in time order."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from filtrax.io.dataset import Dataset, Series
from filtrax.io.tables import calendars
from filtrax.io.tables.cells import read_rows
from filtrax.io.tables.column import Column
from filtrax.io.tables.header import find_columns
from filtrax.io.tables.layout import Layout
from filtrax.io.tables.numbers import has_decimal_comma, read_numbers
from filtrax.io.tables.roles import find_roles, warn_of_unused_ids
from filtrax.io.tables.sentinels import warn_of_sentinels
from filtrax.io.tables.shapes import groups
from filtrax.io.tables.times import read_times
from filtrax.io.tables.workbook import is_workbook, read_sheet
from filtrax.io.text import decode, read_bytes


def read_dataset(path: Path, layout: Layout) -> Dataset:
    try:
        return _dataset(*_columns(path, layout), layout)
    except ValueError as error:
        raise ValueError(
            str(error) if str(error).startswith(path.name) else f"{path.name}: {error}"
        ) from None


def _columns(path: Path, layout: Layout) -> tuple[list[Column], np.ndarray, str]:
    """The columns, the numbers of the blank rows among them, and the delimiter."""
    asked = [*(layout.column or ()), *(layout.inputs or ())]
    raw = read_bytes(path)
    if is_workbook(raw):
        return *find_columns(read_sheet(raw, layout.sheet), "", [], asked, layout.missing or ()), ""
    rows, delimiter, captions = read_rows(decode(raw, path.name, layout.encoding), layout.decimal)
    return *find_columns(rows, delimiter, captions, asked, layout.missing or ()), delimiter


def _check_blanks(blanks: np.ndarray, columns: list[Column]) -> None:
    """With no times, a blank row could be a missing value, unless every other row is blank."""
    if len(blanks) in (0, len(columns[0].cells) - 1):
        return
    if len(columns) == 1:
        raise ValueError(f"row {blanks[0]} is blank, which could be a missing value; write NA or delete it")
    several = f"{len(blanks)} blank rows, the first row {blanks[0]}, are skipped"
    warnings.warn(several if len(blanks) > 1 else f"row {blanks[0]} is blank, and is skipped", stacklevel=2)


def _dataset(columns: list[Column], blanks: np.ndarray, delimiter: str, layout: Layout) -> Dataset:
    if not columns:
        raise ValueError("it has no rows of data")
    values, inputs, time, ids, unused = find_roles(columns, layout)
    if time is None:
        _check_blanks(blanks, columns)
    commas = any(map(has_decimal_comma, columns))
    y = np.empty((len(values[0].cells), len(values + inputs)))
    for j, column in enumerate(values + inputs):
        y[:, j] = read_numbers(column, delimiter, layout.decimal, layout.missing or (), commas)
        warn_of_sentinels(column, y[:, j])
    index = None if time is None else read_times(time, delimiter, layout.decimal, layout.dates)
    series = []
    for name, rows in _rows_by_series(ids, len(y)).items():
        one = _series(y, index, time, rows, name, layout)
        seen, given = np.split(one.y, [len(values)], 1)
        series.append(
            one._replace(y=seen if len(values) > 1 else seen[:, 0], inputs=given if inputs else None)
        )
    if index is not None and ids is not None:  # so that the order of the rows changes nothing
        series.sort(key=lambda one: (len(str(one.name)) * str(one.name).isdigit(), one.name))
    if layout.series is None:
        warn_of_unused_ids(unused)
    return Dataset(series, [one.name or "y" for one in values])


def _rows_by_series(ids: Column | None, length: int) -> dict[str | None, np.ndarray]:
    if ids is None:
        return {None: np.arange(length)}
    codes, names = pd.factorize(ids.cells)
    ids.refuse((names == "")[codes], "names no series")
    # A no-break space looks like any other, so it must not start another series.
    merged, names = pd.factorize(np.array([name.replace("\u00a0", " ") for name in names], object))
    codes = merged[codes]
    return dict(zip(map(str, names), groups(codes), strict=True))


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
    rows = rows[index[rows].argsort(kind="stable")]
    times = index[rows]
    where = "" if name is None else f" of series {name!r}"
    if (repeats := np.flatnonzero(times[1:] == times[:-1])).size:
        first, second = rows[repeats[0] : repeats[0] + 2]
        advice = "for several series, give the series option"
        if layout.time:
            advice += "; if the time is spread over several columns, leave out the time option"
        if isinstance(times, pd.DatetimeIndex) and times.tz is None and ":" in time.cells[second]:
            advice += "; if the clocks went back, write each time's offset, or set the time option to none"
        raise time.complaint(second, f"repeats the time{where} in row {time.rows[first]}; {advice}")
    if layout.gaps == "close":
        return Series(y[rows], times, name)
    calendar, places = calendars.on_calendar(times, where)
    filled = np.full((len(calendar), *y.shape[1:]), np.nan)
    filled[places] = y[rows]
    return Series(filled, calendar, name)
