"""A column of text as times, and the regular calendar that they lie on."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from filtrax.io.tables.numbers import Column, is_missing, is_number, read_numbers

MOST_ROWS = 10**7

_CLOCK = r"(?P<clock>[ T,]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(?P<year>\d{{4}})[-/.M](?P<month>\d{{1,2}})([-/.](?P<day>\d{{1,2}}))?{_CLOCK}")
_COMPACT = re.compile(rf"(?P<year>1[5-9]\d\d|2[01]\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>[0-3]\d)?{_CLOCK}")
_MONTH_YEAR = re.compile(r"(?P<month>\d{1,2})[-/](?P<year>\d{4})")
_YEAR_LAST = re.compile(
    rf"(?P<first>\d{{1,2}})(?P<mark>[-/.]) ?(?P<second>\d{{1,2}})[-/.] ?(?P<year>\d{{4}}|\d\d){_CLOCK}"
)
_QUARTER = re.compile(
    r"(?P<year>\d{4})[- ]?Q(?P<quarter>[1-4])|Q(?P<before>[1-4])[- /]?(?P<after>\d{4})", re.IGNORECASE
)
_NAMED = re.compile(
    r"(?=.*\d)(?=.*(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)).*", re.IGNORECASE
)


def is_date(cell: str) -> bool:
    return not is_number(cell) and any(
        one.fullmatch(cell) for one in (_YEAR_FIRST, _MONTH_YEAR, _YEAR_LAST, _QUARTER, _NAMED)
    )


def read_times(column: Column, delimiter: str, decimal: str | None, order: str | None) -> pd.Index:
    for i, cell in enumerate(column.cells):
        if is_missing(cell):
            raise column.complaint(i, "is no time, and every row needs one")
    if is_number(column.cells[0]) and not all(map(_COMPACT.fullmatch, column.cells)):
        numbers = read_numbers(column, delimiter, decimal)
        whole = (numbers == numbers.round()).all() and np.abs(numbers).max() < 2**53
        return pd.Index(numbers.astype(np.int64) if whole else numbers, name=column.name)
    day_first = _day_first(column, order)
    stamps = []
    for i, cell in enumerate(column.cells):
        try:
            stamps.append(pd.Timestamp(_standard(cell, day_first)))
        except (ValueError, OverflowError):
            short = (_YEAR_LAST.fullmatch(cell) or _NAMED.fullmatch(cell)) and not re.search(r"\d{4}", cell)
            raise column.complaint(i, "needs a year of four digits" if short else "is not a date") from None
        if (stamps[-1].tz is None) != (stamps[0].tz is None):
            raise column.complaint(i, "differs from the first row in having a time zone")
    local = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps], name=column.name)
    # Midnights are dates, whatever their offset; other times are instants.
    if stamps[0].tz is None or (local == local.normalize()).all():
        return local
    return pd.DatetimeIndex([stamp.tz_convert(None) for stamp in stamps], name=column.name)


def _standard(cell: str, day_first: bool) -> str:
    if quarter := _QUARTER.fullmatch(cell):
        month = 3 * int(quarter["quarter"] or quarter["before"]) - 2
        return f"{quarter['year'] or quarter['after']}-{month:02}-01"
    if not re.search(r"\d{4}", cell):
        raise ValueError(cell)
    for pattern in (_YEAR_FIRST, _COMPACT, _MONTH_YEAR, _YEAR_LAST):
        if match := pattern.fullmatch(cell):
            parts = match.groupdict()
            if "first" in parts:
                parts["day"], parts["month"] = (parts["first"], parts["second"])[:: 1 if day_first else -1]
            date = np.datetime64(f"{parts['year']}-{int(parts['month']):02}-{int(parts.get('day') or 1):02}")
            return f"{date} {(parts.get('clock') or '').lstrip(' T,')}".strip()
    if _NAMED.fullmatch(cell):
        return cell
    raise ValueError(cell)


def _day_first(column: Column, order: str | None) -> bool:
    found = [(i, match) for i, cell in enumerate(column.cells) if (match := _YEAR_LAST.fullmatch(cell))]
    if order or not found:
        return order == "dmy"
    for _, match in found:
        if max(int(match["first"]), int(match["second"])) > 12 or match["mark"] == ".":
            return int(match["second"]) <= 12
    for i, match in found:
        if match["first"] != match["second"] and len(match["year"]) == 4:
            raise column.complaint(
                i, "could have its day or its month first; give the dates option, dmy or mdy"
            )
    return True


def on_calendar(index: pd.Index, where: str) -> tuple[pd.Index, np.ndarray]:
    """The regular index that holds the increasing `index`, and each of its times' place there."""
    ticks, restore = _ticks(index)
    steps = np.diff(ticks)
    if len(steps) == 0:
        return index, np.zeros(1, int)
    usual = np.quantile(steps, 0.25, method="lower")
    counts = np.round(steps / usual)
    # Decimal years are regular only up to their printed digits.
    uneven = (np.abs(steps / usual - counts) > (0.15 if ticks.dtype.kind == "f" else 0)) | (counts == 0)
    if uneven.any() or (counts == 1).mean() < 0.5 or counts.sum() > MOST_ROWS:
        i = int(uneven.argmax() if uneven.any() else counts.argmax())
        raise ValueError(
            f"the times{where} are not evenly spaced (see {index[i]} to {index[i + 1]}); "
            "to take the rows as successive steps all the same, set the gaps option to close"
        )
    places = np.r_[0, counts.cumsum()].astype(int)
    if places[-1] + 1 == len(index):
        return index, places
    absent, first = places[-1] + 1 - len(index), index[(counts > 1).argmax()]
    message = f"{absent} times{where} are absent, the first after {first}"
    warnings.warn(f"{message}; they count as missing values, unless the gaps option is close", stacklevel=2)
    every = np.arange(places[-1] + 1)
    full = np.interp(every, places, ticks) if ticks.dtype.kind == "f" else ticks[0] + usual * every
    return restore(full).rename(index.name), places


def following(index: pd.Index, count: int) -> pd.Index:
    """The next times of a regular index; for any other, the steps ahead."""
    ticks, restore = _ticks(index)
    steps = np.diff(ticks)
    if len(steps) == 0 or not np.allclose(steps, steps[0], rtol=0.15 if ticks.dtype.kind == "f" else 0):
        return pd.RangeIndex(1, count + 1, name="ahead")
    step = steps.mean() if ticks.dtype.kind == "f" else steps[0]
    return restore(ticks[-1] + step * np.arange(1, count + 1)).rename(index.name)


def _ticks(index: Any) -> tuple[np.ndarray, Any]:
    """Times as numbers in their natural unit (months, working days, microseconds), and the way back."""
    if not isinstance(index, pd.DatetimeIndex):
        return np.asarray(index), pd.Index
    months = index.to_numpy().astype("datetime64[M]")
    days = index.to_numpy().astype("datetime64[D]")
    if (np.diff(months).astype(int) > 0).all() and (np.diff(days).astype(int) >= 25).all():
        at_end, offset = index.is_month_end.all(), days[0] - months[0]
        if at_end or (days - months == offset).all() or (np.diff(days).astype(int) % 7).any():
            return months.astype(np.int64), lambda ticks: pd.DatetimeIndex(
                (ticks + at_end).astype("datetime64[M]")
                + (np.timedelta64(-1, "D") if at_end else min(offset, np.timedelta64(27, "D")))
            )
    if (
        (index == index.normalize()).all()
        and np.is_busday(days).all()
        and (np.diff(days).astype(int) == 1).any()
    ):
        return np.busday_count(days[0], days), lambda ticks: pd.DatetimeIndex(
            np.busday_offset(days[0], ticks)
        )
    return index.as_unit("us").asi8, lambda ticks: pd.DatetimeIndex(ticks.astype("datetime64[us]"))
