"""A column of dates as an index, with its time zone."""

import datetime

import numpy as np
import pandas as pd

from filtrax.io.tables import calendars, date_forms
from filtrax.io.tables.column import Column
from filtrax.io.tables.numbers import is_missing
from filtrax.io.tables.shapes import Shapes

NO_TIME = "is no time, and every row needs one"
_LONGEST_SHORT_YEARS = 90
_FEWEST_TO_SHOW_ORDER = 4
_MOST_OFFSET_MINUTES = 14 * 60
_ABSENT = -1


class _Parts(dict[str, np.ndarray]):
    """Each part of every cell's date, such as its year, as a number."""

    def __init__(self, column: Column) -> None:
        self.length = len(column.cells)
        for cells in Shapes(column.cells):
            cell = column.cells[first := int(cells.places[0])]
            try:
                found = date_forms.fields(cell)
            except ValueError as problem:
                raise column.complaint(first, NO_TIME if is_missing(cell) else str(problem)) from None
            for name, field in found.items():
                if name not in self:
                    self[name] = self[name].copy()
                self[name][cells.places] = field if isinstance(field, int) else cells.integer(range(*field))

    def __missing__(self, name: str) -> np.ndarray:
        usual = {"month": 1, "day": 1, "weekday": 1, "quarter": _ABSENT, "week": _ABSENT, "ordinal": _ABSENT}
        return np.broadcast_to(np.int32(usual.get(name, 0)), self.length)


def read_dates(column: Column, order: str | None) -> pd.DatetimeIndex:
    """`order` is "dmy" or "mdy", if it is known."""
    parts = _Parts(column)
    if parts["short"].any():
        _add_centuries(column, parts, order)
    clock = _clock(column, parts)
    day_first = order == "dmy" if order or "swappable" not in parts else _day_first(column, parts, clock)
    days = _days(parts, day_first)
    if "week" in parts:
        days = np.where(parts["week"] == _ABSENT, days, _weeks(column, parts))
    column.refuse(np.isnat(days), "is not a date")
    local = pd.DatetimeIndex(days.astype("datetime64[us]") + clock, name=column.name)
    if (nanoseconds := parts["fraction"] * parts["nanoseconds"] % 1000).any():
        local = local.as_unit("ns") + nanoseconds.astype("timedelta64[ns]")
    return _zoned(column, parts, local, clock) if "east" in parts else local


def _add_centuries(column: Column, parts: _Parts, order: str | None) -> None:
    year = parts["year"]
    if order is None:
        unclear = parts["short"] == date_forms.SHORT_AFTER_DAY
        column.refuse(unclear, "needs a year of four digits, or the dates option, dmy or mdy")
    # `Mar-20` beside `Mar-21` could be two days.
    bare = parts["short"] == date_forms.SHORT_AFTER_MONTH
    if (bare[1:] & bare[:-1] & (np.diff(parts["month"]) == 0) & (np.diff(year) != 0)).any():
        column.refuse(bare, "needs a year of four digits")
    year += np.where(year >= 69, 1900, 2000) * (parts["short"] > 0)
    if parts["short"][0] and np.ptp(year) > _LONGEST_SHORT_YEARS:
        column.refuse(year == year.max(), "has no clear century; it needs a year of four digits")


def _clock(column: Column, parts: _Parts) -> np.ndarray:
    """The time since midnight. 24:00 is the end of the day."""
    hour = parts["hour"]
    if "half" in parts:
        column.refuse((hour > 12) & (parts["half"] == 1), "is not a time of day")
        hour = np.where((parts["half"] > 0) & (hour <= 12), hour % 12 + 12 * (parts["half"] - 1), hour)
    seconds = 3600 * hour + 60 * parts["minute"] + parts["second"]
    column.refuse(
        (seconds > 86_400) | (parts["minute"] > 59) | (parts["second"] > 59), "is not a time of day"
    )
    microseconds = seconds * np.int64(10**6) + parts["fraction"] * parts["nanoseconds"] // 1000
    return microseconds.astype("timedelta64[us]")


def _start(year: np.ndarray, month: np.ndarray | int = 1) -> np.ndarray:
    return ((year - 1970) * 12 + month - 1).astype("datetime64[M]").astype("datetime64[D]")


def _days(parts: _Parts, day_first: bool) -> np.ndarray:
    """NaT where there is no such day."""
    year = parts["year"]
    month = parts["month"]
    day = parts["day"]
    if "swappable" in parts and not day_first:
        month, day = np.where(parts["swappable"] > 0, (day, month), (month, day))
    if "quarter" in parts:
        month = np.where(parts["quarter"] == _ABSENT, month, 3 * parts["quarter"] - 2)
    months: np.ndarray | int = 1
    if "ordinal" in parts:
        day = np.where(parts["ordinal"] == _ABSENT, day, parts["ordinal"])
        months = np.where(parts["ordinal"] == _ABSENT, 1, 12)
    days = _start(year, month) + (day - 1).astype("timedelta64[D]")
    exists = (year > 0) & (month >= 1) & (month <= 12) & (day >= 1) & (days < _start(year, month + months))
    return np.where(exists, days, np.datetime64("NaT", "D"))


def _weeks(column: Column, parts: _Parts) -> np.ndarray:
    """ISO weeks; or epidemiological weeks, which start on Sunday, if only they have the weeks 53 given."""

    def first_week(year: np.ndarray, weekday: str) -> np.ndarray:
        return np.busday_offset(_start(year) + np.timedelta64(3, "D"), 0, "backward", weekday)

    faults = []
    into_year = (7 * (parts["week"] - 1) + parts["weekday"] - 1).astype("timedelta64[D]")
    for weekday in ("Mon", "Sun"):
        days = first_week(parts["year"], weekday) + into_year
        bad = (parts["week"] == 0) | (days >= first_week(parts["year"] + 1, weekday))
        if not (bad := bad | (parts["weekday"] < 1) | (parts["weekday"] > 7)).any():
            return days
        faults.append(int(bad.argmax()))
    raise column.complaint(
        faults[0], "is no ISO week of that year; to take the rows in order, set the time option to none"
    )


def _day_first(column: Column, parts: _Parts, clock: np.ndarray) -> bool:
    swappable = parts["swappable"] > 0
    telling = swappable & (np.maximum(parts["day"], parts["month"]) > 12)
    if (telling := telling | (parts["swappable"] == date_forms.DOTTED)).any():
        return bool(parts["month"][telling.argmax()] <= 12)
    readings = [pd.DatetimeIndex(np.unique(_days(parts, first) + clock)) for first in (True, False)]
    if len(readings[0]) >= _FEWEST_TO_SHOW_ORDER and not readings[0].hasnans:
        regular = [calendars.is_regular(one) for one in readings]
        if regular[0] != regular[1]:
            return regular[0]
    column.refuse(
        swappable & (parts["day"] != parts["month"]),
        "could have its day or its month first; give the dates option, dmy or mdy",
    )
    return True


def _zoned(column: Column, parts: _Parts, local: pd.DatetimeIndex, clock: np.ndarray) -> pd.DatetimeIndex:
    zoned = parts["east"] != 0
    column.refuse(zoned != zoned[0], "differs from the first row in having a time zone")
    minutes = parts["east"] * (60 * parts["zone_hours"] + parts["zone_minutes"])
    column.refuse(
        (np.abs(minutes) > _MOST_OFFSET_MINUTES) | (parts["zone_minutes"] > 59), "has no such offset"
    )
    # Midnights mark dates, and so does any one local time that is kept while the clocks change.
    is_daily = (clock == clock[0]).all() and local.min() < local.max()
    if is_daily and (not clock[0] or np.ptp(minutes) > 0):
        return local
    instants = (local - minutes.astype("timedelta64[m]")).tz_localize("UTC")
    # Offsets do not say which region's rules they follow, so the latest stands for the zone.
    return instants.tz_convert(datetime.timezone(datetime.timedelta(minutes=int(minutes[instants.argmax()]))))
