"""A file as rows of text cells."""

import collections
import csv
import datetime
import io
import re
import unicodedata
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from filtrax.io.specs import suggestion
from filtrax.io.text import MOST_BYTES, decode, read_bytes

# In order of trust: a comma may be a decimal mark, and a space part of a date.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLED_LINES = 500


class Row(NamedTuple):
    number: int
    cells: list[str]


class Stored(str):
    """A number that a workbook held as a number, so that no convention applies to it."""


def read_rows(path: Path, encoding: str | None, sheet: str | None) -> tuple[list[Row], str]:
    """The rows, and the delimiter: empty for a workbook or a lone column."""
    raw = read_bytes(path)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted Excel workbook; save it as .xlsx or .csv")
    if raw.startswith(b"PK\x03\x04"):
        return _from_workbook(raw, sheet), ""
    # A leading `#` starts a comment, unless it is a spreadsheet's error value or is all that names a column.
    lines = [
        "#" if re.match(r"#(?!N/A|[A-Z/0]+[!?]|\s*[,;\t])", line) else line
        for line in decode(raw, path.name, encoding).split("\n")
    ]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        lines[0] = "#"
    delimiter = (
        declared[1] if declared else _delimiter([line for line in lines if line.strip() and line != "#"])
    )
    reader = _reader(lines, delimiter)
    try:
        rows = [Row(reader.line_num, [_tidy(cell) for cell in cells]) for cells in reader if cells != ["#"]]
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num} cannot be read ({error}); is a quote left open?") from None
    return rows, delimiter


def _reader(lines: list[str], delimiter: str) -> Any:
    ended = [(line.strip() if delimiter == " " or not line.strip() else line) + "\n" for line in lines]
    return csv.reader(ended, delimiter=delimiter or "\x1f", skipinitialspace=True)


def _delimiter(lines: list[str]) -> str:
    sample = lines[:_SAMPLED_LINES]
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
        numeric = all(number.fullmatch(line.strip()) for line in sample[start:])
        if not (delimiter in ", " and start > 0 and numeric):
            return delimiter
    return ""


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = "".join(
            letter for letter in unicodedata.normalize("NFC", cell) if unicodedata.category(letter) != "Cf"
        )
    cell = cell.strip()
    # Ways of forcing a spreadsheet to keep a cell as text.
    forced = re.fullmatch(r"=\"(.*)\"|'([^']*)'?", cell) if cell[:1] in ("=", "'") else None
    return cell if forced is None else (forced[1] or forced[2] or "").strip()


def _from_workbook(raw: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > 4 * MOST_BYTES:
            raise ValueError("it unpacks to more than the limit")
        values, formulas = (openpyxl.load_workbook(io.BytesIO(raw), data_only=flag) for flag in (True, False))
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise ValueError(f"it is not a readable .xlsx workbook: {error}") from None
    filled = [one.title for one in values.worksheets if one.sheet_state == "visible" and one.max_row > 1]
    if sheet is None and len(filled) != 1:
        raise ValueError(
            f"it has {len(filled)} sheets of data ({', '.join(filled)}); name one with the sheet option"
        )
    if (name := sheet or filled[0]) not in values.sheetnames:
        raise ValueError(f"it has no sheet {name!r}; {suggestion(name, values.sheetnames)}")
    # A formula that was never calculated shows as its text, and so is a bad cell, not a missing one.
    pairs = zip(values[name].values, formulas[name].values, strict=True)
    return [
        Row(number, [_as_text(typed if value is None else value) for value, typed in zip(*pair, strict=True)])
        for number, pair in enumerate(pairs, 1)
    ]


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value))
    return "" if value is None else _tidy(str(value))
