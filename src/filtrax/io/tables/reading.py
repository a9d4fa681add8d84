"""A table's columns as series in time order."""

import warnings
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from filtrax.io.dataset import Dataset, Series
from filtrax.io.schema import Names, Section
from filtrax.io.specs import suggestion
from filtrax.io.tables import calendars, times
from filtrax.io.tables.cells import read_rows
from filtrax.io.tables.header import find_columns
from filtrax.io.tables.numbers import Column, has_decimal_comma, is_quantity, read_numbers
from filtrax.io.tables.time_column import find_time, is_unnamed, key


class Layout(Section):
    """What to read from a table. Whatever is left out is found from the table, if that is unambiguous."""

    column: Names | None = None
    inputs: Names | None = None
    """The columns that hold covariates."""
    time: str | None = None
    """A column's name, or "none" to take the rows in the order given."""
    series: str | None = None
    """A column's name, or "none" for one series."""
    gaps: Literal["fill", "close"] = "fill"
    dates: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    missing: Names | None = None
    encoding: str | None = None
    sheet: str | None = None
    all_columns_from: Annotated[int, Field(ge=2)] | None = None
    """If no column is named, and there are at least this many of numbers, all of those are the data."""


def read_dataset(path: Path, layout: Layout) -> Dataset:
    try:
        rows, delimiter = read_rows(path, layout.encoding, layout.sheet, layout.decimal)
        columns, blanks = find_columns(
            rows, delimiter, [*(layout.column or ()), *(layout.inputs or ())], layout.missing or ()
        )
        return _dataset(columns, blanks, delimiter, layout)
    except ValueError as error:
        raise ValueError(
            str(error) if str(error).startswith(path.name) else f"{path.name}: {error}"
        ) from None


def _listed(columns: list[Column]) -> str:
    return ", ".join(repr(one.name) for one in columns)


def _named(columns: list[Column], name: str) -> Column:
    found = [one for one in columns if one.name == name] or [
        one for one in columns if key(one.name) == key(name)
    ]
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are called {name!r}")
    if not found:
        raise ValueError(f"it has no column {name!r}; {suggestion(name, [one.name for one in columns])}")
    return found[0]


def _roles(
    columns: list[Column], layout: Layout, inputs: list[Column]
) -> tuple[list[Column], Column | None, Column | None]:
    """The values, the time and the series' names."""

    def without(group: list[Column], *taken: Column | None) -> list[Column]:
        return [one for one in group if all(one is not other for other in taken)]

    values = [_named(columns, name) for name in layout.column or ()]
    ids = _named(columns, layout.series) if layout.series and key(layout.series) != "none" else None
    if len(without(inputs, *values)) < len(inputs) or len({id(one) for one in inputs}) < len(inputs):
        raise ValueError("a column is named twice among the column and inputs options")
    spare = without(columns, ids, *values, *inputs)
    if layout.time:
        time = None if key(layout.time) == "none" else _named(columns, layout.time)
        spare = without(spare, time)
    else:
        time, parts = find_time(spare if values or len(spare) > 1 else [], ids)
        spare = without(spare, *parts)
    if not values:
        numeric = [
            one for one in spare if any(is_quantity(c) and not times.is_date(c) for c in one.cells[:200])
        ]
        values = [one for one in numeric if not is_unnamed(one)] or numeric or spare
        if len(values) != 1 and not (numeric and len(values) >= (layout.all_columns_from or np.inf)):
            raise ValueError(
                f"it has {len(numeric)} columns of numbers; "
                f"give the column option one of {_listed(spare or columns)}"
            )
    unused = [one for one in without(spare, *values) if not _numbers_the_rows(one)]
    if time is None and not layout.time and unused:
        warnings.warn(
            f"no time column was found, so the rows are taken in the order given; if it is among "
            f"{_listed(unused)}, give the time option, and otherwise set that to none",
            stacklevel=2,
        )
    return values, time, ids


def _numbers_the_rows(column: Column) -> bool:
    return any(all(cell == str(i) for i, cell in enumerate(column.cells, first)) for first in (0, 1))


def _dataset(columns: list[Column], blanks: list[int], delimiter: str, layout: Layout) -> Dataset:
    inputs = [_named(columns, name) for name in layout.inputs or ()]
    values, time, ids = _roles(columns, layout, inputs)
    if time is None and 0 < len(blanks) != len(values[0].cells) - 1:
        if len(columns) == 1:
            raise ValueError(
                f"row {blanks[0]} is blank, which could be a missing value; write NA or delete it"
            )
        warnings.warn(f"{len(blanks)} blank rows, the first row {blanks[0]}, are skipped", stacklevel=2)

    commas = any(map(has_decimal_comma, columns))
    y = np.column_stack(
        [
            read_numbers(one, delimiter, layout.decimal, layout.missing or (), commas)
            for one in values + inputs
        ]
    )
    index = None if time is None else times.read_times(time, delimiter, layout.decimal, layout.dates)
    if ids is not None and "" in ids.cells:
        raise ids.complaint(ids.cells.index(""), "names no series")
    groups = (
        {None: np.arange(len(y))}
        if ids is None
        else pd.Series(np.arange(len(y))).groupby(list(ids.cells), sort=False).indices
    )
    series = []
    for name, rows in groups.items():
        one = _series(y, index, time, rows, name, layout)
        seen, given = np.split(one.y, [len(values)], 1)
        series.append(
            one._replace(y=seen if len(values) > 1 else seen[:, 0], inputs=given if inputs else None)
        )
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
    rows = rows[index[rows].argsort(kind="stable")]
    where = "" if name is None else f" of series {name!r}"
    if (repeats := np.flatnonzero(index[rows].duplicated())).size:
        first, second = rows[repeats[0] - 1 : repeats[0] + 1]
        raise time.complaint(
            second,
            f"repeats the time{where} in row {time.rows[first]}; for several series, give the series option; "
            "if the time is spread over several columns, leave out the time option",
        )
    if layout.gaps == "close":
        return Series(y[rows], index[rows], name)
    calendar, places = calendars.on_calendar(index[rows], where)
    filled = np.full((len(calendar), *y.shape[1:]), np.nan)
    filled[places] = y[rows]
    return Series(filled, calendar, name)
