"""Which of a table's columns hold the time."""

import re
import unicodedata
from collections.abc import Callable

import pandas as pd

from filtrax.io.tables import times
from filtrax.io.tables.numbers import Column, as_number, is_missing

_YEARS = {"year", "yr", "jahr", "année", "annee", "año", "ano", "anno"}
_MONTHS = {"month", "monat", "mois", "mes"}
_DAYS = {"day", "tag", "jour"}
_NAMES = _YEARS | _MONTHS | _DAYS | {"t", "time", "date", "datetime", "date time", "timestamp"}
_NAMES |= {"quarter", "week", "period", "datum", "zeit", "fecha"}


def key(name: str) -> str:
    """A name without its case and spacing."""
    return " ".join(re.split(r"[\s_]+", unicodedata.normalize("NFKC", name).casefold())).strip("# ")


def is_time_name(name: str) -> bool:
    return key(name) in _NAMES


def is_unnamed(column: Column) -> bool:
    return not column.name or column.name.startswith("Unnamed:")


def find_time(columns: list[Column], ids: Column | None) -> tuple[Column | None, list[Column]]:
    """The time, and the columns that it was made from. Cells are better evidence than names."""
    dates = [one for one in columns if _mostly(times.is_date, one)]
    dates = dates or [one for one in columns if _mostly(times.is_compact_date, one) and _is_ordered(one, ids)]
    clocks = [one for one in columns if _mostly(times.is_time_of_day, one)]
    if len(dates) == len(clocks) == 1 and ":" not in dates[0].cells[0]:
        return _joined("{} {}", dates + clocks)
    if not dates and (parts := _from_parts(columns)):
        return parts
    found = dates or [one for one in columns if is_time_name(one.name) or one in clocks]
    # `reaction time` is a measurement, so a name that only hints must come with ordered cells.
    found = found or [one for one in columns if _hints_at_time(one) and _is_ordered(one, ids)]
    if len(found) > 1:
        names = ", ".join(repr(one.name) for one in found)
        raise ValueError(f"{names} could each be the time; give the time option, or none")
    return (found[0] if found else None), found


def _mostly(test: Callable[[str], bool], column: Column) -> bool:
    cells = [cell for cell in column.cells[:200] if not is_missing(cell)]
    return 2 * sum(map(test, cells)) > len(cells)


def _hints_at_time(column: Column) -> bool:
    if is_unnamed(column):
        return all(re.fullmatch(r"1[5-9]\d\d|2[01]\d\d", cell) for cell in column.cells)
    words = re.findall(r"[^\W\d_]+", key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.name)))
    return any(word in _NAMES or word.removesuffix("s") in _NAMES for word in words)


def _is_ordered(column: Column, ids: Column | None) -> bool:
    numbers = pd.Series([as_number(cell, "," if "," in cell else ".") for cell in column.cells], dtype=float)
    steps = (numbers.groupby(list(ids.cells)).diff() if ids else numbers.diff()).dropna()
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def _from_parts(columns: list[Column]) -> tuple[Column, list[Column]] | None:
    year, month, day, quarter = (
        [one for one in columns if key(one.name) in names][:1]
        for names in (_YEARS, _MONTHS, _DAYS, {"quarter"})
    )
    if year and month and month[0].cells[0].isdecimal():
        return _joined("{}-{}-{}" if day else "{}-{}", year + month + day)
    if year and month:
        return _joined("{2} {1} {0}" if day else "{1} {0}", year + month + day)
    if year and quarter:
        return _joined("{}Q{}" if quarter[0].cells[0].isdecimal() else "{}{}", year + quarter)
    return None


def _joined(form: str, parts: list[Column]) -> tuple[Column, list[Column]]:
    for part in parts:
        if "" in part.cells:
            raise part.complaint(part.cells.index(""), "is no time, and every row needs one")
    cells = [form.format(*row) for row in zip(*(part.cells for part in parts), strict=True)]
    return Column(" ".join(part.name for part in parts), cells, parts[0].rows), parts
