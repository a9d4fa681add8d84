"""Finding the header and the rows of data among a file's rows."""

import re
import warnings
from collections.abc import Sequence

from filtrax.io.tables import times
from filtrax.io.tables.calendars import MOST_ROWS
from filtrax.io.tables.cells import Row
from filtrax.io.tables.numbers import Column, is_missing, is_number, is_quantity
from filtrax.io.tables.time_column import is_time_name, key

_SEARCHED_ROWS = 200
_TOTAL = re.compile(r"(grand |sub)?totals?|sum|mean|average")
_FOOTNOTE = re.compile(r"(source|note)s?\s*:", re.IGNORECASE)


def _is_value(cell: str) -> bool:
    return is_number(cell) or _is_time(cell)


def _is_time(cell: str) -> bool:
    return times.is_date(cell) or times.is_time_of_day(cell)


def _kinds(row: Row, missing: Sequence[str]) -> str:
    """A letter for each cell: a time, a number (or its absence), or a word."""
    return "".join(
        "t" if _is_time(cell) else "n" if is_number(cell) or is_missing(cell, missing) else "w"
        for cell in row.cells
    )


def _header(rows: list[Row], asked: Sequence[str], missing: Sequence[str]) -> int | None:
    """Where the header is: the row with the names asked for, else the fullest row of words above the data."""
    fullness = [sum(map(bool, row.cells)) for row in rows]
    wanted = {key(name) for name in asked if not name.isdigit()}
    if named := [i for i, row in enumerate(rows) if wanted and wanted <= set(map(key, row.cells))]:
        return max(named, key=lambda i: (fullness[i], -i))
    kinds = [_kinds(row, missing) for row in rows]
    valued = [i for i, row in enumerate(rows) if any(map(_is_value, row.cells))]
    words = [i for i in range(len(rows)) if i not in valued and "w" in kinds[i]]

    def is_preamble(i: int) -> bool:
        """As `Created,2024-01-05` is: a header follows, and no row under that is like it."""
        for word in words:
            if word > i and fullness[word] >= fullness[i] and (kinds[i][0] == "w" or fullness[i] == 1):
                below = {kinds[j] for j in valued if j > word}
                if below and kinds[i] not in below:
                    return True
        return False

    body = next((i for i in valued if not is_preamble(i)), len(rows))
    at = max(
        (i for i in words if i < body),
        key=lambda i: (fullness[i], is_time_name(rows[i].cells[0]), i),
        default=None,
    )
    # Of like rows, the lower could be a bad cell. As data it is named; as the header it would be lost.
    while (
        at
        and at - 1 in words
        and fullness[at - 1] == fullness[at]
        and not any(map(is_time_name, rows[at].cells))
    ):
        at -= 1
    headless = body < len(rows) and (at is None or fullness[at] < fullness[body])
    return body if headless and _is_numbered_header(rows[body], asked) else at


def _is_numbered_header(row: Row, asked: Sequence[str]) -> bool:
    """As `date,2020` is, and pandas' `,0`."""
    counted = [str(i) for i in range(len(row.cells))]
    if any(map(is_time_name, row.cells)) or row.cells == ["", *counted[:-1]]:
        return True
    if row.cells != counted or (len(counted) == 1 and "1" in asked):
        return False
    if "0" in asked:
        return True
    raise ValueError(
        f"row {row.number}, {','.join(row.cells)!r}, could be data or the header that pandas writes; "
        "name the columns in the file, or give the column option 0 if it is a header"
    )


def _without_units(body: list[Row]) -> list[Row]:
    """Rows of words between the header and dated rows have no time, so they cannot be data."""
    first = next((i for i, row in enumerate(body[:5]) if any(map(_is_value, row.cells))), 0)
    units = [row for row in body[:first] if any(row.cells)]
    if not units or not any(map(_is_time, body[first].cells)):
        return body
    if any(is_quantity(cell) for row in units for cell in row.cells):
        return body
    warnings.warn(f"the words down to row {units[-1].number} are taken as part of the header", stacklevel=2)
    return body[first:]


def _is_footnote(row: Row) -> bool:
    return bool(_FOOTNOTE.match(row.cells[0])) and not any(map(is_number, row.cells))


def _refuse_total(rows: list[Row]) -> None:
    last = next((row for row in reversed(rows) if any(map(is_number, row.cells))), rows[-1])
    for i, cell in enumerate(last.cells):
        label = (_TOTAL.match if i == 0 else _TOTAL.fullmatch)(text := key(cell).rstrip(":"))
        if (
            label
            and not text[label.end() :][:1].isalpha()
            and sum(row.cells[i : i + 1] == [cell] for row in rows) == 1
        ):
            raise ValueError(f"row {last.number} is labelled {cell!r}, so it is not data; delete it")


def _check_short(rows: list[Row], delimiter: str) -> None:
    for row in rows if delimiter == " " else ():
        if not all(map(_is_time, row.cells)):
            raise ValueError(
                f"row {row.number} has too few cells, and spaces do not show which is blank; write NA there"
            )
    if rows:
        warnings.warn(
            f"{len(rows)} rows, the first row {rows[0].number}, end early; the rest of each is missing",
            stacklevel=2,
        )


def find_columns(
    rows: list[Row], delimiter: str, asked: Sequence[str], missing: Sequence[str]
) -> tuple[list[Column], list[int]]:
    """The columns that hold anything, and the numbers of the blank rows among the data."""
    at = _header(rows[:_SEARCHED_ROWS], asked, missing)
    names = [] if at is None else rows[at].cells
    body = [row for row in rows[0 if at is None else at + 1 :] if not names or row.cells != names]
    body = _without_units(body)
    filled = [row for row in body if any(row.cells) or row.cells == [""]]
    while filled and (_is_footnote(filled[-1]) or (not any(filled[-1].cells) and len(names) != 1)):
        filled.pop()
    if not filled:
        raise ValueError("it has no rows of data")
    if len(filled) > MOST_ROWS:
        raise ValueError(f"it has more than the limit of {MOST_ROWS:,} rows")
    names = names or [str(i + 1) for i in range(max(len(row.cells) for row in filled))]
    if at is not None and all(any(row.cells[len(names) :]) for row in filled):
        raise ValueError(
            f"the header in row {rows[at].number} has {len(names)} cells, but row {filled[0].number} has "
            f"{len(filled[0].cells)}; name every column, row names too, and under any title. "
            "For one column of numbers such as 1,5 or 1 500, give the decimal option"
        )
    for row in filled:
        if any(row.cells[len(names) :]):
            raise ValueError(f"row {row.number} has {len(row.cells)} cells, but the header has {len(names)}")
    _refuse_total(filled)
    _check_short([row for row in filled if any(names[len(row.cells) :])], delimiter)
    numbers = [row.number for row in filled]
    columns = [
        Column(name, [row.cells[i] if i < len(row.cells) else "" for row in filled], numbers)
        for i, name in enumerate(names)
    ]
    blanks = sorted({row.number for row in body if numbers[0] < row.number < numbers[-1]} - set(numbers))
    return [column for column in columns if column.name or any(column.cells)], blanks
