"""Which of a table's columns hold the time."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from filtrax.io.tables.column import SAMPLED, Column, key
from filtrax.io.tables.date_forms import COMPACT, YEAR, is_compact_date, is_date, is_time_of_day
from filtrax.io.tables.dates import NO_TIME
from filtrax.io.tables.numbers import is_missing
from filtrax.io.tables.times import numbered_weeks

YEARS = {"year", "yr", "jahr", "année", "annee", "año", "ano", "anno"}
_MONTHS = {"month", "monat", "mois", "mes"}
_DAYS = {"day", "tag", "jour"}
_NAMES = YEARS | _MONTHS | _DAYS | {"t", "time", "date", "datetime", "date time", "timestamp"}
_NAMES |= {"quarter", "week", "period", "datum", "zeit", "fecha"}
# Names that mean a part of the time only beside a larger part.
_PARTS = {
    "year": YEARS | {"yyyy", "iso year", "epi year", "mmwr year"},
    "quarter": {"quarter", "qtr", "quartal", "trimestre"},
    "month": _MONTHS | {"mo"},
    "period": {"period"},
    "week": {
        "week",
        "wk",
        "kw",
        "woche",
        "semaine",
        "semana",
        "iso week",
        "epi week",
        "epiweek",
        "mmwr week",
    },
    "day": _DAYS,
    "short day": {"dy", "dd", "dia", "día"},
    "ordinal": {"doy", "day of year", "dayofyear", "yday"},
    "hour": {"hour", "hr", "hh", "stunde", "heure", "hora"},
    "minute": {"minute", "min"},
    "second": {"second", "sec"},
}

Found = tuple[Column, list[Column]]


def is_time_name(name: str) -> bool:
    return key(name) in _NAMES


def is_unnamed(column: Column) -> bool:
    return not column.name or column.name.startswith("Unnamed:")


def find_time(columns: list[Column], ids: Column | None) -> tuple[Column | None, list[Column]]:
    """The time, and the columns that it was made from. Cells are better evidence than names."""
    parts = {part: one for one in reversed(columns) for part in _PARTS if key(one.name) in _PARTS[part]}
    dates = [one for one in columns if _mostly(is_date, one)]
    dates = dates or [one for one in columns if _mostly(is_compact_date, one) and _is_ordered(one, ids)]
    clocks = [one for one in columns if _mostly(is_time_of_day, one)]
    if len(dates) == 1 and ":" not in dates[0].cells[0]:
        if len(clocks) == 1:
            return _joined("{} {}", dates + clocks)
        return _with_clock((dates[0], dates), parts, [], ids)
    if not dates and (dated := _from_parts(parts, ids)):
        return _with_clock(dated, parts, clocks, ids)
    found = dates or [one for one in columns if is_time_name(one.name) or one in clocks]
    # `reaction time` is a measurement, so a name that only hints must come with ordered cells.
    found = found or [one for one in columns if _hints_at_time(one) and _is_ordered(one, ids)]
    found = found or [one for one in columns if _counts_periods(one) and _is_ordered(one, ids)]
    if len(found) > 1:
        names = ", ".join(repr(one.name) for one in found)
        raise ValueError(f"{names} could each be the time; give the time option, or none")
    return (found[0] if found else None), found


def _mostly(test: Callable[[str], bool], column: Column) -> bool:
    cells = [cell for cell in column.cells[:SAMPLED] if not is_missing(cell)]
    return 2 * sum(map(test, cells)) > len(cells)


def _hints_at_time(column: Column) -> bool:
    if is_unnamed(column):
        return all(re.fullmatch(YEAR, cell) for cell in column.cells)
    words = re.findall(r"[^\W\d_]+", key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.name)))
    return any(word in _NAMES or word.removesuffix("s") in _NAMES for word in words)


def _counts_periods(column: Column) -> bool:
    """As 201901, 201902, ... do, under any name."""
    return len(column.cells) > 2 and bool(all(map(COMPACT.fullmatch, column.cells)) or numbered_weeks(column))


def _is_ordered(column: Column, ids: Column | None) -> bool:
    cells = np.array([cell.replace(",", ".") for cell in column.cells], object)
    numbers = pd.Series(pd.to_numeric(cells, errors="coerce"), dtype=float)
    steps = (numbers.groupby(ids.cells).diff() if ids else numbers.diff()).dropna()
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def _repeats(time: Column, ids: Column | None) -> bool:
    return bool(pd.Index(time.cells + "\x1f" + ids.cells if ids else time.cells, dtype=object).has_duplicates)


def _from_parts(parts: dict[str, Column], ids: Column | None) -> Found | None:
    def made(form: str, *names: str) -> Found:
        time, used = _joined(form, [parts[name] for name in ("year", *names)])
        return time, used + ([parts["month"]] if "month" in parts else [])  # a finer part implies it

    def starts(name: str, pattern: str) -> bool:
        return name in parts and bool(re.fullmatch(pattern, parts[name].cells[0], re.IGNORECASE))

    if "year" not in parts:
        return None
    numbered = starts("month", r"\d+([.,]0*)?")
    daily = "{}-{}-{}" if numbered else "{2} {1} {0}"
    if "month" in parts and "day" in parts:
        return made(daily, "month", "day")
    monthly = None
    if "month" in parts:
        monthly = made("{}-{}" if numbered or starts("month", r"M\d+") else "{1} {0}", "month")
        # `dy` could be a dividend yield, so a finer part counts only if the months need it.
        if not _repeats(monthly[0], ids):
            return monthly
    if monthly and "short day" in parts:
        return made(daily, "month", "short day")
    if "ordinal" in parts:
        return made("{}-D{}", "ordinal")
    if starts("week", r"W?\d\d?([.,]0*)?"):
        return made("{}-{}" if starts("week", "W.*") else "{}-W{}", "week")
    if monthly:
        return monthly
    if "quarter" in parts:
        return made("{}{}" if starts("quarter", "Q.*") else "{}Q{}", "quarter")
    return made("{}{}", "period") if starts("period", r"[MQW]\d\d?") else None


def _with_clock(date: Found, parts: dict[str, Column], clocks: list[Column], ids: Column | None) -> Found:
    """Dates that repeat are told apart by a time of day, or by columns of hours, minutes and seconds."""
    if (len(clocks) != 1 and "hour" not in parts) or not _repeats(date[0], ids):
        return date
    finer = clocks if len(clocks) == 1 else [parts["hour"]]
    time = _joined("{} {}" if len(clocks) == 1 else "{} {}:00", [date[0], *finer])[0]
    for name in ("minute", "second") if len(clocks) != 1 else ():
        # `min` could be a minimum, so it counts only if the hours need it.
        if name not in parts or (key(parts[name].name) != name and not _repeats(time, ids)):
            break
        finer.append(parts[name])
        time = _joined("{} {}" + ":{:0>2}" * (len(finer) - 1), [date[0], *finer])[0]
    return time, date[1] + finer


def _joined(form: str, parts: list[Column]) -> Found:
    texts = []
    for part in parts:
        codes, distinct = pd.factorize(part.cells)
        part.refuse((distinct == "")[codes], NO_TIME)
        # A table of floats writes its years as 2018.0.
        texts.append(np.array([re.sub(r"^(\d+)[.,]0*$", r"\1", cell) for cell in distinct], object)[codes])
    cells = np.fromiter(map(form.format, *texts), object, len(texts[0]))
    return Column(" ".join(part.name for part in parts), cells, parts[0].rows), parts
