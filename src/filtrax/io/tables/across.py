"""Tables whose time runs along the header, rearranged so that it runs down."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from filtrax.io.tables.column import SAMPLED, Column, key
from filtrax.io.tables.date_forms import COMPACT, YEAR, is_date, month_number
from filtrax.io.tables.numbers import is_missing, is_number
from filtrax.io.tables.time_column import YEARS, is_time_name

TIME = "time"
VALUE = "value"
SERIES = "series"
_FEWEST_TIMES = 3
# R writes X2010, the FAO Y2010, and the World Bank 2010 [YR2010].
_YEAR = re.compile(rf"(?:[XYF]|YR|FY ?)?({YEAR})(?:\.0| \[YR\d+\])?", re.IGNORECASE)


def lists_times(cells: Sequence[str]) -> bool:
    """Whether a row is labels and times in order, with no other number."""
    times = _times(cells)
    if len(times) < _FEWEST_TIMES or any(is_number(cell) for j, cell in enumerate(cells) if j not in times):
        return False
    found = list(times.values())
    is_ordered = found in (sorted(found), sorted(found, reverse=True))
    return len(set(found)) == len(found) and (is_ordered or not any(map(is_number, found)))


def folded_years(columns: list[Column], missing: Sequence[str]) -> list[Column] | None:
    """One series from a grid of years by months or quarters, either way round."""
    names = [one.name for one in columns]
    year = next((one for one in columns if key(one.name) in YEARS), columns[0])
    periods = {j: period for j, name in enumerate(names) if (period := _period(name))}
    periods = {j: period for j, period in periods.items() if period[0] == "M"} or periods
    if key(year.name) in YEARS and names[-12:] == [str(month) for month in range(1, 13)]:
        periods = {len(names) - 13 + month: f"M{month:02}" for month in range(1, 13)}
    if len(set(periods.values())) == len(periods) >= _FEWEST_TIMES and _YEAR.fullmatch(year.cells[0]):
        down = year
        years = np.array([_time(cell) or cell for cell in year.cells], object)
        times = np.add.outer(years, np.array(list(periods.values()), object))
        grid = [columns[j] for j in periods]
    elif lists_times(names) and all(map(_period, columns[0].cells)):
        down = columns[0]
        dated = _times(names)
        times = np.array([[f"{one}{_period(cell)}" for one in dated.values()] for cell in down.cells], object)
        grid = [columns[j] for j in dated]
    else:
        return None
    order = (
        list(periods.values()) if down is year and periods else [_period(cell) or "" for cell in down.cells]
    )
    if len(set(order)) == len(order) and order not in (sorted(order), sorted(order, reverse=True)):
        raise ValueError(
            "its months or quarters are not in the calendar's order, so the year of each is unclear; "
            "write a row for each date, or give the column option"
        )
    labels = [one for one in columns[: columns.index(grid[0])] if one is not down]
    time, value, *rest = _stacked(grid, times, labels)
    # The first and last years are seldom whole.
    known = time.cells[[not is_missing(cell, missing) for cell in value.cells]]
    kept = (time.cells >= known.min()) & (time.cells <= known.max()) if known.size else slice(None)
    return [_part(one, kept) for one in (time, value, *rest)]


def has_rows_of_series(columns: list[Column]) -> bool:
    first = columns[0]
    is_dated = is_time_name(first.name) or is_date(first.cells[0])
    return lists_times([one.name for one in columns]) and not is_dated


def rows_as_columns(columns: list[Column], label: Column | None) -> list[Column]:
    """The time, and a column for each row. Any of a row's labels picks it."""
    grid, times, labels = _grid(columns)
    names = _names(labels, label, grid[0].rows)
    sources = np.array([one.name for one in grid], object)
    cells = np.column_stack([one.cells for one in grid])
    rows = [
        Column(names[i], cells[i], np.full(len(grid), row), tuple(one.cells[i] for one in labels), sources)
        for i, row in enumerate(grid[0].rows)
    ]
    return [Column(TIME, times, rows[0].rows, sources=sources), *rows]


def rows_as_series(columns: list[Column], label: Column | None, missing: Sequence[str]) -> list[Column]:
    """The time, the value and the series' name, for each cell of the rows that hold anything."""
    grid, times, labels = _grid(columns)
    names = Column(SERIES, _names(labels, label, grid[0].rows), grid[0].rows)
    cells = np.column_stack([one.cells for one in grid])
    empty = np.array([all(is_missing(cell, missing) for cell in row) for row in cells])
    if empty.all():
        raise ValueError("it has no rows of data")
    if empty.any():
        warnings.warn(
            f"rows that hold no values are left out: {empty.sum()} in all, from row {names.rows[empty][0]}",
            stacklevel=2,
        )
    stacked = _stacked(grid, np.tile(times, (len(cells), 1)), [names])
    return [_part(one, np.repeat(~empty, len(grid))) for one in stacked]


def _time(name: str) -> str | None:
    if year := _YEAR.fullmatch(name):
        return year[1]
    return name if is_date(name) or COMPACT.fullmatch(name) else None


def _times(names: Sequence[str]) -> dict[int, str]:
    return {j: time for j, name in enumerate(names) if (time := _time(name))}


def _period(name: str) -> str | None:
    """A month as M01, or a quarter as Q1."""
    if month := month_number(name):
        return f"M{month:02}"
    if quarter := re.fullmatch(r"(?:Q|Qtr|Quarter) ?([1-4])", name, re.IGNORECASE):
        return f"Q{quarter[1]}"
    return name if re.fullmatch(r"M(0[1-9]|1[0-2])", name) else None


def _grid(columns: list[Column]) -> tuple[list[Column], np.ndarray, list[Column]]:
    """The columns named by times, those times, and the other columns."""
    times = _times([one.name for one in columns])
    labels = [one for j, one in enumerate(columns) if j not in times]
    return [columns[j] for j in times], np.array(list(times.values()), object), labels


def _names(labels: list[Column], chosen: Column | None, rows: np.ndarray) -> np.ndarray:
    """The first label that tells the rows apart; failing that, the labels together, or the rows' numbers."""
    if chosen:
        return chosen.cells
    words = [one.cells for one in labels if not all(map(is_number, one.cells[:SAMPLED]))]
    varied = [cells for cells in words if len(set(cells)) > 1]
    together = np.array([", ".join(filter(None, row)) for row in zip(*varied, strict=True)], object)
    numbered = np.array([f"row {row}" for row in rows], object)
    for cells in (*words, together, *(one.cells for one in labels)):
        given = cells[cells != ""]
        if len(set(given)) == len(given) > len(rows) / 2:
            return np.where(cells == "", numbered, cells)
    return numbered


def _stacked(grid: list[Column], times: np.ndarray, labels: list[Column]) -> list[Column]:
    """The time, the value and the labels of each of the grid's cells, row after row."""
    rows = np.repeat(grid[0].rows, len(grid))
    sources = np.tile(np.array([one.name for one in grid], object), len(times))
    return [
        Column(TIME, times.ravel(), rows, sources=sources),
        Column(VALUE, np.column_stack([one.cells for one in grid]).ravel(), rows, sources=sources),
        *(Column(one.name, np.repeat(one.cells, len(grid)), rows) for one in labels),
    ]


def _part(column: Column, kept: np.ndarray | slice) -> Column:
    sources = None if column.sources is None else column.sources[kept]
    return Column(column.name, column.cells[kept], column.rows[kept], sources=sources)
