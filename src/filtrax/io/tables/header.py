"""Finding the header and the rows of data among a file's rows."""

import collections
import itertools
import re
import warnings
from collections.abc import Sequence

import numpy as np

from filtrax.io.tables.across import lists_times
from filtrax.io.tables.column import MOST_CELLS, MOST_ROWS, SAMPLED, Column, Row, Rows, key
from filtrax.io.tables.date_forms import is_date, is_time_of_day
from filtrax.io.tables.numbers import is_amount, is_missing, is_number, is_quantity
from filtrax.io.tables.time_column import YEARS, is_time_name

_MOST_HEADER_ROWS = 5
_TOTAL = re.compile(r"(grand |sub)?totals?|sum|mean|average")
_FOOTNOTE = re.compile(r"(source|note)s?\s*:", re.IGNORECASE)


def _is_value(cell: str) -> bool:
    return is_number(cell) or _is_time(cell)


def _is_time(cell: str) -> bool:
    return is_date(cell) or is_time_of_day(cell)


def _kinds(row: Row, missing: Sequence[str]) -> str:
    """A letter for each cell: a time, a number (or its absence), or a word."""
    return "".join(
        "t" if _is_time(cell) else "n" if is_number(cell) or is_missing(cell, missing) else "w"
        for cell in row.cells
    )


def _header(rows: list[Row], asked: Sequence[str], missing: Sequence[str]) -> int | None:
    """Where the header is: a row of times, one with the names asked for, or the fullest of words on top."""
    fullness = [sum(map(bool, row.cells)) for row in rows]
    if (across := _header_of_times(rows, fullness)) is not None:
        return across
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
    if at and at - 1 in words and _are_stacked(rows[at - 1].cells, rows[at].cells):
        at -= 1
    if at is not None and at + 1 < len(rows) and _are_amounts(rows[at], rows[at + 1]):
        return None
    headless = body < len(rows) and (at is None or fullness[at] < fullness[body])
    return body if headless and _is_numbered_header(rows[body], asked) else at


def _header_of_times(rows: list[Row], fullness: list[int]) -> int | None:
    """The first row that is about as full as any, if it lists times and the next does not."""
    full = [i for i, count in enumerate(fullness) if count > 2 and count >= max(fullness) - 1]
    if not full or not lists_times(rows[full[0]].cells):
        return None
    below = next((row for row in rows[full[0] + 1 :] if any(row.cells)), None)
    above = (row.cells for row in rows[: full[0]])
    is_named = any(len(cells) == len(rows[full[0]].cells) and cells[-1] for cells in above)
    return None if below is None or is_named or lists_times(below.cells) else full[0]


def _has_repeats(names: list[str]) -> bool:
    return len(set(filter(None, names))) < sum(map(bool, names))


def _are_stacked(upper: list[str], lower: list[str]) -> bool:
    """Whether the upper row tells apart the names that the lower repeats, and is no mere title."""
    is_spread = _has_repeats(upper) or (not (upper[0] and lower[0]) and sum(map(bool, upper)) > 1)
    return len(upper) == len(lower) and is_spread and _has_repeats(lower)


def _are_amounts(row: Row, below: Row) -> bool:
    """As `$5` above `$6` is data, though neither is a plain number."""
    pairs = zip(row.cells, below.cells, strict=False)
    return not any(map(is_time_name, row.cells)) and any(is_amount(a) and is_amount(b) for a, b in pairs)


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


def _lower_lines(names: list[str], body: Rows) -> list[Row]:
    """Rows of words between the header and dated rows have no time, so they cannot be data."""
    top = list(body[:_MOST_HEADER_ROWS])
    first = next((i for i, row in enumerate(top) if any(map(_is_value, row.cells))), 0)
    lines = [row for row in top[:first] if any(row.cells)]
    if not lines or any(is_quantity(cell) for row in lines for cell in row.cells):
        return []
    is_stacked = is_time_name(lines[-1].cells[0] or names[0])
    is_dated = key(names[0]) in YEARS or any(map(_is_time, top[first].cells))
    if not is_stacked and not is_dated:
        return []
    warnings.warn(f"the words down to row {lines[-1].number} are taken as part of the header", stacklevel=2)
    return lines


def _stacked_names(names: list[str], lines: list[list[str]]) -> list[tuple[str, ...]]:
    """Each column's name, then its aliases. A name is its top line, or all its lines if that is shared."""
    lines = [(line + [""] * len(names))[: len(names)] for line in lines]
    index = []
    if lines and lines[-1][0] and not any(lines[-1][1:]):  # pandas names the index in a row of its own
        index = lines.pop()[:1]
    top = list(names)
    for j in range(1, len(top)) if lines and _has_repeats(lines[0]) else ():
        top[j] = top[j] or (top[j - 1] if lines[0][j] else "")  # a merged cell is written once
    counts = collections.Counter(top)
    found = []
    for name, *lower in zip(top, *lines, strict=True):
        words = [word for word in (name, *lower) if word]
        spelt = [mark.join(order) for order in (words, words[::-1]) for mark in " ,./:-"]
        found.append((name if counts[name] == 1 and name else spelt[0], *spelt, *words))
    found[0] = (*index, *found[0])
    return found


def _captioned_names(captions: list[list[str]], width: int) -> list[tuple[str, ...]]:
    """Columns are numbered, and take any words that the comments set above them."""
    found = []
    for j in range(width):
        words = [line[j] for line in captions if j < len(line) and line[j]]
        found.append((" ".join(words) or str(j + 1), str(j + 1), *words))
    return found


def _is_footnote(row: Row) -> bool:
    return bool(_FOOTNOTE.match(row.cells[0])) and not any(map(is_number, row.cells))


def _without_footer(rows: Rows, is_lone: bool) -> Rows:
    """An empty cell that ends a lone column is a missing value."""
    closing = itertools.takewhile(
        lambda row: _is_footnote(row) or not (is_lone or any(row.cells)), rows[::-1]
    )
    return rows[: len(rows) - sum(1 for _ in closing)]


def _refuse_total(rows: Rows) -> None:
    last = next((row for row in rows[::-1][:SAMPLED] if any(map(is_quantity, row.cells))), rows.row(-1))
    for i, cell in enumerate(last.cells):
        label = (_TOTAL.match if i == 0 else _TOTAL.fullmatch)(text := key(cell).rstrip(":"))
        if label and not text[label.end() :][:1].isalpha() and (rows.column(i) == cell).sum() == 1:
            raise ValueError(f"row {last.number} is labelled {cell!r}, so it is not data; delete it")


def _check_long(rows: Rows, header: Row | None, width: int) -> None:
    long = rows.filled_from(width)
    if header and long.all():
        raise ValueError(
            f"the header in row {header.number} has {width} cell{'s' * (width > 1)}, but row "
            f"{rows.numbers[0]} has {rows.widths[0]}; name every column, row names too, and under any title. "
            "For one column of numbers such as 1,5 or 1 500, give the decimal option"
        )
    if long.any():
        row = rows.row(int(long.argmax()))
        raise ValueError(f"row {row.number} has {len(row.cells)} cells, but the header has {width}")


def _check_short(rows: Rows, delimiter: str) -> None:
    for row in rows if delimiter == " " else ():
        if not all(map(_is_time, row.cells)):
            raise ValueError(
                f"row {row.number} has too few cells, and spaces do not show which is blank; write NA there"
            )
    if len(rows) == 1:
        warnings.warn(f"row {rows.numbers[0]} ends early; the rest of it is missing", stacklevel=2)
    elif len(rows):
        warnings.warn(
            f"{len(rows)} rows, the first row {rows.numbers[0]}, end early; the rest of each is missing",
            stacklevel=2,
        )


def find_columns(
    rows: Rows, delimiter: str, captions: list[list[str]], asked: Sequence[str], missing: Sequence[str]
) -> tuple[list[Column], np.ndarray]:
    """The columns that hold anything, and the numbers of the blank rows among the data."""
    at = _header(list(rows[:SAMPLED]), asked, missing)
    header = None if at is None else rows.row(at)
    body = rows[0 if at is None else at + 1 :]
    if header:
        body = body[~body.equal_to(header.cells)]
    if lines := _lower_lines(header.cells if header else [""], body):
        body = body[body.numbers > lines[-1].number]
    is_filled = body.filled_from(0) | (body.widths == 1)
    filled = _without_footer(body[is_filled], header is not None and len(header.cells) == 1)
    if not len(filled):
        raise ValueError("it has no rows of data")
    width = len(header.cells) if header else int(filled.widths.max())
    if len(filled) > MOST_ROWS or len(filled) * width > MOST_CELLS:
        raise ValueError(f"it has more than the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} cells")
    _check_long(filled, header, width)
    _refuse_total(filled)
    if header:
        names = _stacked_names(header.cells, [line.cells for line in lines])
    else:
        names = _captioned_names(captions, width)
    last_named = max((j for j, name in enumerate(names) if name[0]), default=-1)
    _check_short(filled[filled.widths <= last_named], delimiter)
    columns = [Column(name[0], filled.column(j), filled.numbers, name[1:]) for j, name in enumerate(names)]
    blanks = body.numbers[~is_filled]
    blanks = blanks[(blanks > filled.numbers[0]) & (blanks < filled.numbers[-1])]
    return [column for column in columns if column.name or any(column.cells)], blanks
