"""A column of text as times: numbers, dates, weeks, fiscal years or times of day."""

import itertools
import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from filtrax.io.tables import calendars
from filtrax.io.tables.column import SAMPLED, Column, key
from filtrax.io.tables.date_forms import (
    COMPACT,
    TIME_OF_DAY,
    YEAR,
    is_compact_date,
    is_fiscal_year,
    is_time_of_day,
)
from filtrax.io.tables.dates import NO_TIME, read_dates
from filtrax.io.tables.numbers import is_missing, is_number, read_numbers

# Months that read as numbers. A spreadsheet shortens October's 2019.10 to 2019.1.
_POINTED = (
    re.compile(rf"(?P<month>0?[1-9]|1[0-2])\.(?P<year>{YEAR})"),
    re.compile(rf"(?P<year>{YEAR})\.(?P<month>0[1-9]|1[0-2]?)"),
)
_NUMBERED_WEEK = re.compile(rf"({YEAR})(?:[-/_ ]|\.?(?=\d\d$))([0-4]?\d|5[0-3])")
_WEEK_NAME = re.compile(r"week|\b(wk|kw|yyyyww|yearwk)\b|woche|semaine|semana")


def read_times(column: Column, delimiter: str, decimal: str | None, order: str | None) -> pd.Index:
    cells = column.cells
    if is_time_of_day(cells[0]):
        return _seconds(column)
    if rewritten := numbered_weeks(column) or _pointed_months(cells):
        return read_dates(column.holding(rewritten), order)
    # One alone, as `2010-11`, could be a month; a whole column cannot. Each stands for its first year.
    if len(cells) > 1 and all(map(is_fiscal_year, cells)):
        return pd.Index([int(cell[:4]) for cell in cells], name=column.name)
    first = next((cell for cell in cells[:SAMPLED] if not is_missing(cell)), "")
    if not is_number(first) or 2 * sum(map(is_compact_date, cells[:SAMPLED])) > len(cells[:SAMPLED]):
        return read_dates(column, order)
    if all(map(COMPACT.fullmatch, cells)):
        return read_dates(column, order)
    numbers = read_numbers(column, delimiter, decimal)
    column.refuse(np.isnan(numbers), NO_TIME)
    index = _numeric(numbers, column.name)
    if "dat" in column.name.casefold() and calendars.could_be_serial_dates(index):
        warnings.warn(
            f"{column.name!r} looks like a spreadsheet's serial dates, a count of days whose origin varies, "
            "so it is kept as numbers; to have dates, format it as dates and save again",
            stacklevel=2,
        )
    return index


def numbered_weeks(column: Column) -> list[str] | None:
    """Cells such as 202301 as ISO weeks, if the name says so or they pass from week 52 to a new year."""
    found = _all_matches(_NUMBERED_WEEK, column.cells)
    years = {one[1] for one in found}
    weeks = {int(one[2]) for one in found}
    is_counted = len(years) > 1 and {1, 52} <= weeks and not all(map(is_fiscal_year, column.cells))
    if _WEEK_NAME.search(key(column.name)) or (is_counted and "." not in column.cells[0]):
        return [f"{one[1]}-W{one[2]:0>2}" for one in found]
    return None


def _all_matches(pattern: re.Pattern[str], cells: np.ndarray) -> list[re.Match[str]]:
    """A match for every cell, or none at all."""
    leading: Iterable[re.Match[str] | None] = itertools.takewhile(bool, map(pattern.fullmatch, cells))
    found = list(filter(None, leading))
    return found if len(found) == len(cells) else []


def _pointed_months(cells: np.ndarray) -> list[str] | None:
    for pattern, short in zip(_POINTED, ("1", "10"), strict=True):
        if found := _all_matches(pattern, cells):
            return [f"{one['year']}-{short if one['month'] == '1' else one['month']}" for one in found]
    return None


def _numeric(numbers: np.ndarray, name: str) -> pd.Index:
    whole = (numbers == numbers.round()).all() and np.abs(numbers).max() < 2**53
    return pd.Index(numbers.astype(np.int64) if whole else numbers, name=name)


def _seconds(column: Column) -> pd.Index:
    """Times of day as seconds since midnight."""
    seconds = []
    for i, cell in enumerate(column.cells):
        if not (match := TIME_OF_DAY.fullmatch(cell)):
            raise column.complaint(i, NO_TIME if is_missing(cell) else "is not a time of day")
        hour = int(match[1]) % 12 + 12 * (match[4].lower() == "p") if match[4] else int(match[1])
        seconds.append(3600 * hour + 60 * int(match[2]) + float(match[3] or 0))
    steps = np.diff(seconds)
    if (steps > 0).any() and (steps < 0).any():
        turn = max((steps > 0).argmax(), (steps < 0).argmax()) + 1
        raise column.complaint(int(turn), "is out of order, so it may be on another day; add the dates")
    return _numeric(np.array(seconds), f"{column.name} (s)")
