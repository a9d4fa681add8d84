"""A file as rows of text cells."""

import collections
import csv
import datetime
import io
import itertools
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
_NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d")


class Row(NamedTuple):
    number: int
    cells: list[str]


class Stored(str):
    """A number that a workbook held as a number, so that no convention applies to it."""


def read_rows(
    path: Path, encoding: str | None, sheet: str | None, decimal: str | None
) -> tuple[list[Row], str]:
    """The rows, and the delimiter: empty for a workbook or a lone column."""
    raw = read_bytes(path)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted Excel workbook; save it as .xlsx or .csv")
    if raw.startswith(b"PK\x03\x04"):
        return _from_workbook(raw, sheet), ""
    lines = decode(raw, path.name, encoding).split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        lines[0] = "#"
    plain = [line for line in lines if line.strip() and not line.startswith("#")]
    delimiter = declared[1] if declared else _delimiter(plain or lines, decimal)
    reader = _reader(_uncommented(lines, delimiter), delimiter)
    rows = []
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start and any(_holds_rows(cell, delimiter, len(cells)) for cell in cells):
                raise ValueError(
                    f"row {start} opens a quote that takes in the rows below; close or delete it"
                )
            if cells != ["#"]:
                rows.append(Row(start, [_tidy(cell) for cell in cells]))
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {start} cannot be read ({error}); is a quote left open?") from None
    return rows, delimiter


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """A note may run over several lines, but not with a whole row's delimiters and a number."""
    return bool("\n" in cell and re.search(r"\d", cell)) and cell.count(delimiter or "\n") >= width - 1


def _uncommented(lines: list[str], delimiter: str) -> list[str]:
    """Comments become a bare `#`. Data can start with one too, as `#NV` and the label `#1` do."""

    def split(line: str) -> list[str]:
        return list(next(_reader([line[:10_000]], delimiter)))

    first = next(
        (i for i, line in enumerate(lines) if line.strip() and not re.match(r"#(?!N/A|\d|\s*[,;\t])", line)),
        0,
    )
    kept = ["#" if line.strip() else line for line in lines[:first]]
    below = split(lines[first])
    # NumPy writes its header as the last comment above the numbers.
    if first and any(map(_NUMERIC.match, below)):
        names = split(header := lines[first - 1].lstrip("# "))
        if len(names) == len(below) and not any(map(_NUMERIC.match, names)):
            kept[-1] = header
    for line in lines[first:]:
        comment = re.match(r"#+ (?!\s*[,;\t])|#\s*$", line) and not 1 < len(below) == len(
            split(line.lstrip("# "))
        )
        kept.append("#" if comment else line)
    return kept


def _reader(lines: list[str], delimiter: str) -> Any:
    ended = [(line.strip() if delimiter == " " or not line.strip() else line) + "\n" for line in lines]
    return csv.reader(ended, delimiter=delimiter or "\x1f", skipinitialspace=True)


def _delimiter(lines: list[str], decimal: str | None) -> str:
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
    rows = [
        Row(number, [_as_text(typed if value is None else value) for value, typed in zip(*pair, strict=True)])
        for number, pair in enumerate(pairs, 1)
    ]
    while rows and not any(rows[-1].cells):  # formatting alone makes a cell exist
        rows.pop()
    return rows


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value))
    return "" if value is None else _tidy(str(value))
