"""An Excel workbook's sheet of data as rows of cells."""

import datetime
import io
import itertools
import re
import zipfile
from typing import Any

from filtrax.io.specs import suggestion
from filtrax.io.tables.cells import unforced, visible
from filtrax.io.tables.column import SAMPLED, Rows, Stored, key
from filtrax.io.tables.numbers import is_quantity
from filtrax.io.text import MOST_BYTES

_ABOUT_THE_DATA = re.compile(
    r"\b(read ?me|notes?|about|info(rmation)?|meta ?data|contents|cover|legend|sources?|definitions?)\b"
    r"(?! data)"
)


def is_workbook(raw: bytes) -> bool:
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted Excel workbook; save it as .xlsx or .csv")
    return raw.startswith(b"PK\x03\x04")


def read_sheet(raw: bytes, sheet: str | None) -> Rows:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > 4 * MOST_BYTES:
            raise ValueError("it unpacks to more than the limit")
        values, formulas = (openpyxl.load_workbook(io.BytesIO(raw), data_only=flag) for flag in (True, False))
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise ValueError(f"it is not a readable .xlsx workbook: {error}") from None
    if (name := sheet or _sheet_of_data(formulas)) not in values.sheetnames:
        raise ValueError(f"it has no sheet {name!r}; {suggestion(name, values.sheetnames)}")
    # A formula that was never calculated shows as its text, and so is a bad cell, not a missing one.
    rows = [
        [_as_text(typed if value is None else value) for value, typed in zip(*pair, strict=True)]
        for pair in zip(values[name].values, formulas[name].values, strict=True)
    ]
    while rows and not any(rows[-1]):  # formatting alone makes a cell exist
        rows.pop()
    return Rows.of(itertools.chain.from_iterable(rows), [len(row) for row in rows])


def _sheet_of_data(book: Any) -> str:
    sheets = [one for one in book.worksheets if one.sheet_state == "visible" and one.max_row > 1]
    sheets = [one for one in sheets if _holds_numbers(one)] or sheets
    names = [one.title for one in sheets]
    names = [name for name in names if not _ABOUT_THE_DATA.search(key(name))] or names
    if not names:
        raise ValueError("it has no rows of data")
    if len(names) > 1:
        raise ValueError(
            f"it has {len(names)} sheets of data ({', '.join(names)}); name one with the sheet option"
        )
    return str(names[0])


def _holds_numbers(sheet: Any) -> bool:
    cells = map(_as_text, itertools.chain.from_iterable(itertools.islice(sheet.values, SAMPLED)))
    return sheet.max_row > SAMPLED or any(is_quantity(cell) or cell.startswith("=") for cell in cells)


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value))
    return "" if value is None else unforced(visible(str(value)).strip())
