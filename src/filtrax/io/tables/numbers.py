"""A column of text as numbers."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from filtrax.io.tables.column import SAMPLED, Column, Stored
from filtrax.io.tables.shapes import Alike, Shapes

# Eurostat writes a colon, and may follow it or a number with letters that flag its quality.
_FLAG = re.compile(r" [bcdepruz]{1,3}")
_MISSING = re.compile(
    rf"|na|#?n/a|n\.a\.|<na>|nan|null|none|nil|missing|\.{{1,3}}|\u2026|\?|--?|\\n|:({_FLAG.pattern})?"
)
_DASHES = str.maketrans("\u2212\u2013\u2014\u00a0\u202f\u2009\u2019", "---   '")
_THOUSANDS = {".": ",", ",": "."}
_PATTERNS = {
    decimal: re.compile(
        rf"[-+]?(?=\{decimal}?\d)([1-9]\d{{0,2}}([{group} ']\d{{3}})+|\d*)(\{decimal}\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for decimal, group in _THOUSANDS.items()
}
_CURRENCY = re.compile(r"[A-Z]{0,2}[$£¥฿\u20a0-\u20c0]|[A-Z]{3} |(Rs|kr|Fr)\.?|R ")
_AMOUNT = re.compile(
    rf"(?P<sign>[-+(]?)(?P<before>(?:{_CURRENCY.pattern}) *)?(?P<number>[-+(]?[.,]?\d([\d.,' ]*\d)?\)?)"
    rf"(?P<after> ?(?:{_CURRENCY.pattern}|[%‰]|(?:°|[^\W\d_])(?:[^\W\d_]|[/%]){{0,5}})|-)?(?P<close>\)?)"
)
_MULTIPLES = {"k": 3, "K": 3, "M": 6, "mn": 6, "B": 9, "bn": 9, "T": 12}
_EXACT_DIGITS = 15


class Spelling(NamedTuple):
    """A cell as a bare number and the text on either side of it."""

    number: str
    before: str = ""
    after: str = ""

    @property
    def unit(self) -> str:
        counts = self.after not in (*_MULTIPLES, "-") and not _FLAG.fullmatch(self.after)
        return self.before.strip() + (self.after.strip() if counts else "")


def is_missing(cell: str, extra: Collection[str] = ()) -> bool:
    return cell in extra or bool(_MISSING.fullmatch(cell.translate(_DASHES).lower()))


def as_number(cell: str, decimal: str) -> float | None:
    if isinstance(cell, Stored):
        return float(cell)
    text = cell.translate(_DASHES)
    if text[:1] + text[-1:] == "()":  # an accountant's minus
        text = "-" + text[1:-1]
    return float(_plain(text, decimal)) if _PATTERNS[decimal].fullmatch(text) else None


def is_number(cell: str) -> bool:
    return any(as_number(cell, decimal) is not None for decimal in _PATTERNS)


def is_amount(cell: str) -> bool:
    """A number with a currency or a unit."""
    spelling = _spelling(cell)
    return bool(spelling.before or spelling.after)


def is_quantity(cell: str) -> bool:
    """Meant as data, whether or not it can be read."""
    loosely = re.fullmatch(r"(\W{0,3}|[A-Z]{3} )\d[\d.,' ]*\D{0,4}", cell)
    return bool(loosely or is_number(cell) or _spelling(cell).before)


def has_decimal_comma(column: Column) -> bool:
    cells = [cell for cell in column.cells[:SAMPLED] if "," in cell]
    return any(as_number(cell, ".") is None and is_number(cell) for cell in cells)


def read_numbers(
    column: Column, delimiter: str, decimal: str | None, missing: Collection[str] = (), commas: bool = False
) -> np.ndarray:
    """`commas` says that other columns of the table have decimal commas."""
    cells = column.cells.copy()
    if missing:
        cells[pd.Series(cells, dtype=object).isin(missing)] = ""
    stored = np.zeros(len(cells), bool)
    if not delimiter and Stored in set(map(type, cells)):
        stored = np.array([isinstance(cell, Stored) for cell in cells])
        cells[stored] = "0"
    shapes = Shapes(cells, keep_zeros=True)
    codes = shapes.codes
    spellings = [None if is_missing(shape) else _spelling(shape) for shape in shapes.distinct]
    mark = _decimal_mark(column, codes, spellings, decimal)
    _check_units(column, codes, spellings)
    values = _converted(shapes, spellings, mark)
    if decimal is None and (doubtful := _doubtful(spellings)[codes]).any():
        whole = np.array([bool(one and re.fullmatch(r"-?\d{3}", one.number)) for one in spellings])[codes]
        first = column.cells[doubtful.argmax()]
        # Three decimals after a point are ordinary, unless the file or the other cells suggest thousands.
        is_ordinary = "," not in first and not commas and delimiter != ";"
        is_ordinary &= delimiter == "," or not whole.any()
        other = "." if "," in first else ","
        grouped = _converted(shapes, spellings, other) if whole.any() else values
        is_closer = whole.any() and _are_thousands(grouped[doubtful], grouped[whole])
        # Whatever writes 987 for 987.000 would not write 1.240 for 1.24.
        if is_closer and (grouped[doubtful] % 10 == 0).any():
            values = grouped
            number = values[doubtful.argmax()]
            column.warn(doubtful, f"is read as {number:.0f}; if that is wrong, give the decimal option")
        elif is_closer or not is_ordinary:
            column.refuse(doubtful, "could hold a decimal mark or a thousands mark; give the decimal option")
    values[stored] = column.cells[stored].astype(float)
    absent = [as_number(code, mark) or as_number(code, ".") for code in missing]
    values[np.isin(values, [code for code in absent if code is not None])] = np.nan
    column.refuse(np.isinf(values), "is too large")
    return values


def _plain(text: str, decimal: str) -> str:
    """Numbers as Python spells them."""
    for mark in (_THOUSANDS[decimal], " ", "'", ")"):
        text = text.replace(mark, "")
    return text.replace("(", "-").replace(",", ".")


def _spelling(cell: str) -> Spelling:
    if match := _AMOUNT.fullmatch(cell.translate(_DASHES)):
        number = match["sign"] + match["number"] + match["close"]
        if is_number("-" + number if match["after"] == "-" else number):  # a ledger's minus follows
            return Spelling(number, match["before"] or "", match["after"] or "")
    return Spelling(cell)


def _decimal_mark(
    column: Column, codes: np.ndarray, spellings: list[Spelling | None], given: str | None
) -> str:
    """The mark that reads most cells, which must be all of them."""
    unread = {
        mark: np.array([bool(one and as_number(one.number, mark) is None) for one in spellings])[codes]
        for mark in given or _PATTERNS
    }
    mark = min(unread, key=lambda mark: unread[mark].sum())
    if unread[mark].any():
        cell = column.cells[bad := int(unread[mark].argmax())]
        if is_number(_spelling(cell).number):
            raise column.complaint(bad, "does not use the decimal mark of the others")
        advice = "" if is_quantity(cell) else "; if it means missing, give the missing option"
        if bad == 0 and advice:
            advice += "; if it is the header, under a title, give it as the column option"
        raise column.complaint(bad, f"is not a number{advice}")
    return mark


def _check_units(column: Column, codes: np.ndarray, spellings: list[Spelling | None]) -> None:
    """All cells must have one unit, except that a sign of currency may be left off some."""
    counts = {"": 0}
    for one, count in zip(spellings, np.bincount(codes).tolist(), strict=True):
        if one:
            counts[one.unit] = counts.get(one.unit, 0) + count
    usual = max(counts, key=counts.__getitem__)
    if not usual:
        usual = next(filter(_CURRENCY.fullmatch, counts), "")
    allowed = {usual, ""} if _CURRENCY.fullmatch(usual) else {usual}
    odd = np.array([bool(one and one.unit not in allowed) for one in spellings])[codes]
    column.refuse(odd, f"lacks the unit of the others, {usual!r}" if usual else "is not a number")
    after = np.array([one.after if one else "" for one in spellings])
    column.warn(
        np.isin(after, list(_MULTIPLES))[codes],
        "is read with K, M, B and T as thousands, millions, billions and trillions",
    )
    flagged = np.array([bool(_FLAG.fullmatch(one)) for one in after])
    column.warn(flagged[codes], "is read without its letters, which are taken as flags")


def _converted(shapes: Shapes, spellings: list[Spelling | None], mark: str) -> np.ndarray:
    values = np.full(len(shapes.codes), np.nan)
    for cells, one in zip(shapes, spellings, strict=True):
        if one:
            sign = "-" if one.after == "-" else ""
            values[cells.places] = _floats(
                cells, sign + _plain(one.number, mark), _MULTIPLES.get(one.after, 0)
            )
    return values


def _floats(cells: Alike, plain: str, power: int) -> np.ndarray:
    """The nearest floats to the cells times `10**power`. `plain` is their shape as Python spells it."""
    positions = [digit.start() for digit in re.finditer("[01]", cells.shape)]
    if len(positions) <= _EXACT_DIGITS and "e" not in plain.lower():
        # Both the integer and the power of ten are exact floats, so there is only one rounding.
        power -= len(plain.partition(".")[2])
        size = cells.integer(positions) * float(10 ** max(power, 0)) / float(10 ** max(-power, 0))
        return -size if plain.startswith("-") else size
    template = (f"{plain}e{power}" if power else plain).encode()
    texts = np.tile(np.frombuffer(template, np.uint8), (len(cells.places), 1))
    for digit, position in zip(re.finditer("[01]", plain), positions, strict=True):
        texts[:, digit.start()] = cells.letter(position)
    return np.array(texts.view(f"S{len(template)}").ravel().tolist(), object).astype(float)


def _doubtful(spellings: list[Spelling | None]) -> np.ndarray:
    """Which read differently under the two marks, if both marks read them all."""
    readings = [[as_number(one.number, mark) if one else 0 for mark in _PATTERNS] for one in spellings]
    return np.array([a != b for a, b in readings]) & all(None not in pair for pair in readings)


def _are_thousands(grouped: np.ndarray, whole: np.ndarray) -> bool:
    """Whether 1.012 is nearer to the whole numbers as 1012 than as 1.012, on a log scale."""
    whole = np.abs(whole[np.abs(whole) != 999])
    return len(whole) > 0 and bool(np.median(np.abs(grouped)) < 1000**0.5 * np.median(whole))
