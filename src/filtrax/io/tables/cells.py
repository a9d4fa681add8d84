"""Delimited text as rows of cells."""

import collections
import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from filtrax.io.tables.column import MOST_CELLS, MOST_ROWS, Rows
from filtrax.io.tables.comments import uncommented

# In order of trust: a comma may be a decimal mark, and a space part of a date.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_NO_DELIMITER = "\x1f"
_SAMPLED_LINES = 500
# Ways of forcing a spreadsheet to keep a cell as text.
_FORCED = re.compile(r"=\"(.*)\"|'([^']*)'?")


def read_rows(text: str, decimal: str | None) -> tuple[Rows, str, list[list[str]]]:
    """The rows, the delimiter (empty for a lone column), and any lines of names among the comments."""
    text = visible(text if text.endswith("\n") else text + "\n")
    if declared := re.match(r'"?sep=(.)"?[^\S\n]*(?=\n)', text, re.IGNORECASE):
        text = "#" + text[declared.end() :]
    delimiter = declared[1] if declared else _delimiter(text, decimal)
    if text.count("\n") > 2 * MOST_ROWS or (delimiter.strip(" ") and text.count(delimiter) > MOST_CELLS):
        raise ValueError(f"it has more than the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} cells")
    text, captions = uncommented(text, delimiter, lambda line: next(_reader([line[:100_000]], delimiter)))
    is_plain = '"' not in text and delimiter != " " and delimiter.isascii()
    rows = _split(text, delimiter or _NO_DELIMITER) if is_plain else _parsed(text, delimiter)
    if "'" in text or '="' in text:
        rows.cells[:] = [unforced(cell) for cell in rows.cells]
    return rows[~rows.equal_to(["#"])] if "#" in text else rows, delimiter, captions


def visible(text: str) -> str:
    """Accents composed, and without zero-width and other formatting characters."""
    if text.isascii():
        return text
    for letter in set(text.encode(errors="ignore").translate(None, bytes(range(128))).decode()):
        if unicodedata.category(letter) == "Cf":
            text = text.replace(letter, "")
    return unicodedata.normalize("NFC", text)


def unforced(cell: str) -> str:
    forced = _FORCED.fullmatch(cell) if cell.startswith(("=", "'")) else None
    return cell if forced is None else (forced[1] or forced[2] or "").strip()


def _split(text: str, delimiter: str) -> Rows:
    """Without quotes, every delimiter and line end closes a cell."""
    others = bytes(set(range(256)) - {ord(delimiter), ord("\n")})
    closers = np.frombuffer(text.encode(errors="replace").translate(None, others), np.uint8)
    widths = np.diff(np.flatnonzero(closers == ord("\n")), prepend=-1)
    rows = Rows.of(map(str.strip, text.replace("\n", delimiter).split(delimiter)), widths)
    rows.widths[rows.equal_to([""])] = 0  # only a quoted "" is a lone empty cell
    return rows


def _parsed(text: str, delimiter: str) -> Rows:
    reader = _reader(text.split("\n")[:-1], delimiter)
    cells: list[str] = []
    widths = []
    numbers = [1]
    try:
        for row in reader:
            if reader.line_num > numbers[-1] and any(_holds_rows(cell, delimiter, len(row)) for cell in row):
                raise ValueError(
                    f"row {numbers[-1]} opens a quote that takes in the rows below; close or delete it"
                )
            cells += row
            widths.append(len(row))
            numbers.append(reader.line_num + 1)
    except csv.Error as error:
        raise ValueError(f"row {numbers[-1]} cannot be read ({error}); is a quote left open?") from None
    return Rows.of(map(str.strip, cells), widths, numbers[:-1])


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """A note may run over several lines, but not with a whole row's delimiters and a number."""
    return bool("\n" in cell and re.search(r"\d", cell)) and cell.count(delimiter or "\n") >= width - 1


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    ended = ((line.strip() if delimiter == " " or line.isspace() else line) + "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter or _NO_DELIMITER, skipinitialspace=True)


def _delimiter(text: str, decimal: str | None) -> str:
    lines = (line[0] for line in re.finditer(r"(?m)^(?!#).*\S.*", text))
    sample = list(itertools.islice(lines, _SAMPLED_LINES))
    for delimiter in _DELIMITERS:
        try:
            rows = list(_reader(sample, delimiter))
        except csv.Error:
            continue
        widths = collections.Counter(len(row) for row in rows if len(row) > 1)
        if 2 * widths.total() <= len(rows):
            continue
        # A lone column of `1,5` or `1 000` splits too, but then its header does not.
        start = next(i for i, row in enumerate(rows) if len(row) > 1)
        number = re.compile(rf"[-+\u2212]?[\d.,]+({re.escape(delimiter)}[\d.,eE+-]+)*")
        numeric = all(number.fullmatch(line.strip()) for line in sample[start:] if delimiter in line.strip())
        if not (delimiter in ", " and (start > 0 or delimiter == decimal) and numeric):
            return delimiter
        if decimal is None and _counts_off([row for row in rows if len(row) > 1]):
            return delimiter
    return ""


def _counts_off(rows: list[list[str]]) -> bool:
    """Whether the first cells run one way, as times under a title would."""
    if len(rows) < 2 or not all(row[0].isdecimal() for row in rows):
        return False
    steps = [int(b[0]) - int(a[0]) for a, b in itertools.pairwise(rows)]
    return min(steps) > 0 or max(steps) < 0
