"""A column of text as times."""

import datetime
import itertools
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from filtrax.io.tables.numbers import Column, is_missing, is_number, read_numbers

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
_TWO_YEARS = re.compile(r"(1[5-9]\d\d|2[01]\d\d)[-/\u2013](\d\d|\d{4})")
_WEEK = re.compile(r"(\d{4})-?W(\d\d)(?:-?([1-7]))?", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?", re.IGNORECASE)
# Months that read as numbers. A spreadsheet shortens October's 2019.10 to 2019.1.
_POINTED = (
    re.compile(r"(?P<month>0?[1-9]|1[0-2])\.(?P<year>1[5-9]\d\d|2[01]\d\d)"),
    re.compile(r"(?P<year>1[5-9]\d\d|2[01]\d\d)\.(?P<month>0[1-9]|1[0-2]?)"),
)
_MONTH = re.compile(
    r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    r"|(nov|dec)(ember)?"
)
_GERMAN = {"januar": "jan", "februar": "feb", "mär": "mar", "märz": "mar", "mrz": "mar", "mai": "may"}
_GERMAN |= {"juni": "jun", "juli": "jul", "okt": "oct", "oktober": "oct", "dez": "dec", "dezember": "dec"}
_BESIDE_MONTH = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|[ap]m|t|z|utc|gmt"
)
_WORD = re.compile(r"[^\W\d_]+")
_MONTH_AND_TWO = re.compile(r"([^\W\d_]+)[- ](\d\d)")
_SHORT_NAMED = re.compile(r"(\d{1,2}[- ][^\W\d_]+[- ])(\d\d)")
_LONGEST_SHORT_YEARS = 90
_SERIAL_DAYS = 10_000, 80_000


def is_date(cell: str) -> bool:
    patterns = (_YEAR_FIRST, _MONTH_YEAR, _YEAR_LAST, _QUARTER, _WEEK)
    return not is_number(cell) and (
        any(one.fullmatch(cell) for one in patterns) or _names_month(cell) or _is_fiscal_year(cell)
    )


def is_time_of_day(cell: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(cell))


def is_compact_date(cell: str) -> bool:
    return bool((match := _COMPACT.fullmatch(cell)) and match["day"])


def _names_month(cell: str) -> bool:
    words = [_GERMAN.get(word, word) for word in _WORD.findall(cell.lower())]
    rest = [word for word in words if not _BESIDE_MONTH.fullmatch(word)]
    return len(rest) == 1 and bool(_MONTH.fullmatch(rest[0]) and re.search(r"\d", cell))


def read_times(column: Column, delimiter: str, decimal: str | None, order: str | None) -> pd.Index:
    for i, cell in enumerate(column.cells):
        if is_missing(cell):
            raise column.complaint(i, "is no time, and every row needs one")
    if is_time_of_day(column.cells[0]):
        return _seconds(column)
    if years := _fiscal_years(column.cells):
        return pd.Index(years, name=column.name)
    cells = _pointed_months(column.cells) or _with_centuries(column, order)
    if is_number(cells[0]) and not all(map(_COMPACT.fullmatch, cells)):
        if 2 * sum(map(is_compact_date, cells)) > len(cells):
            raise column.complaint([is_compact_date(cell) for cell in cells].index(False), "is not a date")
        numbers = read_numbers(column, delimiter, decimal)
        if (
            "dat" in column.name.casefold()
            and _SERIAL_DAYS[0] < numbers.min() <= numbers.max() < _SERIAL_DAYS[1]
        ):
            warnings.warn(
                f"{column.name!r} looks like a spreadsheet's count of days, whose origin varies, so it is "
                "kept as numbers; to have dates, format it as dates and save again",
                stacklevel=2,
            )
        whole = (numbers == numbers.round()).all() and np.abs(numbers).max() < 2**53
        return pd.Index(numbers.astype(np.int64) if whole else numbers, name=column.name)
    day_first = _day_first(column, order)
    stamps = []
    for i, cell in enumerate(cells):
        try:
            stamps.append(pd.Timestamp(_standard(cell, day_first)))
        except (ValueError, OverflowError):
            problem = "is not a date"
            if is_date(cell) and not re.search(r"\d{4}", cell):
                problem = "needs a year of four digits"
                problem += (
                    ", or the dates option, dmy or mdy"
                    if _YEAR_LAST.fullmatch(cell) or _SHORT_NAMED.fullmatch(cell)
                    else ""
                )
            raise column.complaint(i, problem) from None
        if (stamps[-1].tz is None) != (stamps[0].tz is None):
            raise column.complaint(i, "differs from the first row in having a time zone")
    local = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps], name=column.name)
    if not re.search(r"\d{4}", column.cells[0]) and np.ptp(local.year) > _LONGEST_SHORT_YEARS:
        raise column.complaint(int(local.argmax()), "has no clear century; it needs a year of four digits")
    # One local time each day marks dates, whatever the offset; other times are instants.
    if stamps[0].tz is None or (local - local.normalize()).nunique() == 1 < local.nunique():
        return local
    return pd.DatetimeIndex([stamp.tz_convert(None) for stamp in stamps], name=column.name)


def _seconds(column: Column) -> pd.Index:
    """Times of day as seconds since midnight."""
    seconds = []
    for i, cell in enumerate(column.cells):
        if not (match := _TIME_OF_DAY.fullmatch(cell)):
            raise column.complaint(i, "is not a time of day")
        hour = int(match[1]) % 12 + 12 * (match[4].lower() == "p") if match[4] else int(match[1])
        seconds.append(3600 * hour + 60 * int(match[2]) + float(match[3] or 0))
    steps = np.diff(seconds)
    if (steps > 0).any() and (steps < 0).any():
        turn = max((steps > 0).argmax(), (steps < 0).argmax()) + 1
        raise column.complaint(int(turn), "is out of order, so it may be on another day; add the dates")
    values = np.array(seconds)
    return pd.Index(values if (values % 1).any() else values.astype(np.int64), name=f"{column.name} (s)")


def _fiscal_years(cells: Sequence[str]) -> list[int] | None:
    """The year in which each begins. One alone, as `2010-11`, could be a month; a whole column cannot."""
    years = [int(cell[:4]) for cell in itertools.takewhile(_is_fiscal_year, cells)]
    return years if len(years) == len(cells) > 1 else None


def _is_fiscal_year(cell: str) -> bool:
    return bool((match := _TWO_YEARS.fullmatch(cell)) and str(int(match[1]) + 1).endswith(match[2]))


def _pointed_months(cells: Sequence[str]) -> list[str] | None:
    for pattern in _POINTED:
        found = list(itertools.takewhile(bool, map(pattern.fullmatch, cells)))
        if len(found) == len(cells):
            short = "10" if pattern is _POINTED[1] else "1"
            return [f"{one['year']}-{short if one['month'] == '1' else one['month']}" for one in found if one]
    return None


def _with_centuries(column: Column, order: str | None) -> list[str]:
    """Two-digit years in full, where it is clear which number is the year."""

    def full(year: str) -> str:
        return ("19" if year >= "69" else "20") + year

    # `Mar-20` beside `Mar-21` could be two days.
    pairs = [_MONTH_AND_TWO.fullmatch(cell) for cell in column.cells]
    days = any(a and b and a[1] == b[1] and a[2] != b[2] for a, b in itertools.pairwise(pairs))
    cells = []
    for cell, pair in zip(column.cells, pairs, strict=True):
        if pair and not days:
            cells.append(f"{pair[1]} {full(pair[2])}")
        elif order and (named := _SHORT_NAMED.fullmatch(cell)):
            cells.append(named[1] + full(named[2]))
        elif order and (match := _YEAR_LAST.fullmatch(cell)) and len(match["year"]) == 2:
            cells.append(cell[: match.start("year")] + full(match["year"]) + cell[match.end("year") :])
        else:
            cells.append(cell)
    return cells


def _standard(cell: str, day_first: bool) -> str:
    if quarter := _QUARTER.fullmatch(cell):
        month = 3 * int(quarter["quarter"] or quarter["before"]) - 2
        return f"{quarter['year'] or quarter['after']}-{month:02}-01"
    if week := _WEEK.fullmatch(cell):
        return str(datetime.date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1)))
    if not re.search(r"\d{4}", cell):
        raise ValueError(cell)
    for pattern in (_YEAR_FIRST, _COMPACT, _MONTH_YEAR, _YEAR_LAST):
        if match := pattern.fullmatch(cell):
            parts = match.groupdict()
            if "first" in parts:
                parts["day"], parts["month"] = (parts["first"], parts["second"])[:: 1 if day_first else -1]
            date = np.datetime64(f"{parts['year']}-{int(parts['month']):02}-{int(parts.get('day') or 1):02}")
            return f"{date} {(parts.get('clock') or '').lstrip(' T,')}".strip()
    if _names_month(cell):
        return _WORD.sub(lambda word: _GERMAN.get(word[0].lower(), word[0]), cell)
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
