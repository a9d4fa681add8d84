"""Which columns are the values, the inputs, the time and the series' names."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from filtrax.io.specs import suggestion
from filtrax.io.tables import across
from filtrax.io.tables.column import SAMPLED, Column, key
from filtrax.io.tables.date_forms import is_date, month_number
from filtrax.io.tables.layout import Layout
from filtrax.io.tables.numbers import is_missing, is_quantity
from filtrax.io.tables.time_column import find_time, is_time_name, is_unnamed

_ID_NAME = re.compile(
    r"\b(id|series|ticker|symbol|station|site|subject|patient|store|shop|country|region|group|sensor)$"
)
_MOST_LISTED = 30


class Roles(NamedTuple):
    values: list[Column]
    inputs: list[Column]
    time: Column | None
    ids: Column | None
    unused: list[Column]


def find_roles(columns: list[Column], layout: Layout) -> Roles:
    asked = [*(layout.column or ()), *(layout.inputs or ())]
    # Naming a column of the table as it stands, such as Jan, asks for that column.
    if any(_matches(columns, name) for name in asked) or key(layout.time or "") == "none":
        return _assigned(columns, layout)
    if folded := across.folded_years(columns, layout.missing or ()):
        return _assigned(
            folded, layout.model_copy(update={"time": across.TIME, "column": asked or [across.VALUE]})
        )
    if layout.time or not across.has_rows_of_series(columns):
        return _assigned(columns, layout)
    label = _chosen(columns, layout.series)
    are_columns = len(columns[0].cells) >= (layout.all_columns_from or np.inf) and label is None
    if asked != [across.VALUE] and (asked or are_columns or len(columns[0].cells) == 1):
        turned = across.rows_as_columns(columns, label)
        return _assigned(turned, layout.model_copy(update={"time": across.TIME, "series": None}))
    time, value, ids = across.rows_as_series(columns, label, layout.missing or ())
    return Roles([value], [], time, ids, [])


def warn_of_unused_ids(unused: list[Column]) -> None:
    """Series that follow one another in time would otherwise be joined without a sign."""
    for column in unused:
        first = column.cells[0]
        is_id = _ID_NAME.search(key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.name)))
        is_label = not (is_missing(first) or is_quantity(first) or is_date(first) or month_number(first))
        if not is_id and (not is_label or is_time_name(column.name)):
            continue
        codes, names = pd.factorize(column.cells)
        are_blocks = (np.diff(codes) >= 0).all() and "" not in names
        if 1 < len(names) <= len(codes) / 2 and (is_id or are_blocks):
            warnings.warn(
                f"column {column.name!r} is unused, so its {names[0]!r} and {names[1]!r} are read as one "
                "series; to part them, give it as the series option, and otherwise set that to none",
                stacklevel=2,
            )


def _listed(columns: list[Column]) -> str:
    more = f" and {len(columns) - _MOST_LISTED} more" if len(columns) > _MOST_LISTED else ""
    return ", ".join(repr(one.name) for one in columns[:_MOST_LISTED]) + more


def _matches(columns: list[Column], name: str) -> list[Column]:
    return (
        [one for one in columns if one.name == name]
        or [one for one in columns if key(one.name) == key(name)]
        or [one for one in columns if key(name) in map(key, one.aliases)]
    )


def _named(columns: list[Column], name: str) -> Column:
    found = _matches(columns, name)
    if len({one.name for one in found}) > 1:
        raise ValueError(f"{len(found)} columns are called {name!r}; name one of {_listed(found)}")
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are called {name!r}")
    if not found:
        raise ValueError(f"it has no column {name!r}; {suggestion(name, [one.name for one in columns])}")
    return found[0]


def _chosen(columns: list[Column], name: str | None) -> Column | None:
    return _named(columns, name) if name and key(name) != "none" else None


def _without(columns: list[Column], *taken: Column | None) -> list[Column]:
    excluded = set(taken)
    return [one for one in columns if one not in excluded]


def _assigned(columns: list[Column], layout: Layout) -> Roles:
    values = [_named(columns, name) for name in layout.column or ()]
    inputs = [_named(columns, name) for name in layout.inputs or ()]
    ids = _chosen(columns, layout.series)
    if len(set(_without(inputs, *values))) < len(inputs):
        raise ValueError("a column is named twice among the column and inputs options")
    spare = _without(columns, ids, *values, *inputs)
    if layout.time:
        time = _chosen(columns, layout.time)
        spare = _without(spare, time)
    else:
        time, parts = find_time(spare if values or len(spare) > 1 else [], ids)
        spare = _without(spare, *parts)
    if not values:
        numeric = [one for one in spare if _holds_numbers(one)]
        values = [one for one in numeric if not is_unnamed(one)] or numeric or spare
        if len(values) != 1 and not (numeric and len(values) >= (layout.all_columns_from or np.inf)):
            raise ValueError(
                f"it has {len(numeric) or 'no'} columns of numbers; "
                f"give the column option one of {_listed(spare or columns)}"
            )
    unused = _without(spare, *values)
    if time is None and not layout.time and (left := [one for one in unused if not _numbers_the_rows(one)]):
        warnings.warn(
            f"no time column was found, so the rows are taken in the order given; if it is among "
            f"{_listed(left)}, give the time option, and otherwise set that to none",
            stacklevel=2,
        )
    return Roles(values, inputs, time, ids, unused)


def _holds_numbers(column: Column) -> bool:
    def is_value(cell: str) -> bool:
        return is_quantity(cell) and not is_date(cell)

    if any(map(is_value, column.cells[:SAMPLED])):
        return True
    # A series may start late, after any number of blanks or of a word for missing.
    later = [cell for cell in pd.unique(column.cells)[:SAMPLED] if not is_missing(cell)]
    return len(later) > 0 and 2 * sum(map(is_value, later)) >= len(later)


def _numbers_the_rows(column: Column) -> bool:
    return any(all(cell == str(i) for i, cell in enumerate(column.cells, first)) for first in (0, 1))
