"""The ways of writing a date: where in a cell its year, month, clock and zone stand."""

import re

from filtrax.io.tables.numbers import is_number

Fields = dict[str, int | tuple[int, int]]
"""Each part of a date, as its value or as the span of its digits."""

YEAR = r"(?:1[5-9]\d\d|2[01]\d\d)"
COMPACT = re.compile(rf"(?P<year>{YEAR})(?P<month>0[1-9]|1[0-2])(?P<day>[0-3]\d)?")
TIME_OF_DAY = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?", re.IGNORECASE)
# How the year is written, if not in full: after a day and a month, or after a month alone.
SHORT_AFTER_DAY = 1
SHORT_AFTER_MONTH = 2
# How a day and a month that could be in either order are parted.
SLASHED = 1
DOTTED = 2

_FORMS = [
    re.compile(f" *(?:{form})", re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})(?:[-/.]|-?M)(?P<month>\d{1,2})(?:[-/.](?P<day>\d{1,2}))?",
        COMPACT.pattern,
        r"(?P<month>\d{1,2})[-/](?P<year>\d{4})",
        r"(?P<day>\d{1,2})(?P<mark>[-/.]) ?(?P<month>\d{1,2})[-/.] ?(?P<year>\d{4}|\d\d)",
        r"(?P<year>\d{4})[- :/]?Q(?P<quarter>0?[1-4])",
        r"Q(?P<quarter>[1-4])[- /]?(?P<year>\d{4})",
        r"(?P<year>\d{4})[- ]?W(?P<week>\d\d?)(?:-?(?P<weekday>[1-7]))?",
        r"(?P<year>\d{4})-D(?P<ordinal>\d{1,3})",
    )
]
_MONTHS = [
    re.compile(names)
    for names in (
        "jan(uary?)?",
        "feb(ruary?)?",
        "mar(ch)?|märz?|mrz",
        "apr(il)?",
        "ma[yi]",
        "jun[ei]?",
        "jul[yi]?",
        "aug(ust)?",
        "sep(t|tember)?",
        "o[ck]t(ober)?",
        "nov(ember)?",
        "de[cz](ember)?",
    )
]
_BESIDE_MONTH = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|t|z|utc|gmt"
)
_WORD = re.compile(r"[^\W\d_]+")
_CLOCK = re.compile(
    r"(?:(?<=\d)T|(?:^|[ ,:_]+(?:at |T)?)(?=\d{1,2}(?::\d\d|[ \u202f]?[ap]\.?m\b)))"
    r"(?P<hour>\d{1,2})(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d?)(?:[.,](?P<fraction>\d{1,9})\d*)?)?)?"
    r"(?:[ \u202f]*(?P<half>[ap])(?:\.?m\b\.?|\b))?"
    rf"(?: *\(?(?!{'|'.join(month.pattern for month in _MONTHS)})(?P<zone>z|utc|gmt|(?-i:[A-Z]{{2,5}})))?"
    r"(?: *(?P<sign>[-+\u2212])(?P<zone_hours>\d{1,2}?)(?::?(?P<zone_minutes>\d\d))?(?!\d)"
    r"(?: [A-Z]{3,5}$)?)?"
    r"\)?(?: ?[(\[][^\d]*[)\]])?",
    re.IGNORECASE | re.ASCII,
)
# Hours east of UTC. CST, IST and BST each name several zones.
_ZONES = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
_ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "NZST": 12, "NZDT": 13}
_TWO_YEARS = re.compile(rf"({YEAR})[-/\u2013](\d\d|\d{{4}})")


def is_date(cell: str) -> bool:
    date = _without_clock(cell)[0]
    is_spelt = any(form.fullmatch(date) for form in _FORMS) or _named_month(date) or is_fiscal_year(cell)
    return bool(is_spelt) and not is_number(cell)


def is_time_of_day(cell: str) -> bool:
    return bool(TIME_OF_DAY.fullmatch(cell))


def is_compact_date(cell: str) -> bool:
    return bool((match := COMPACT.fullmatch(cell)) and match["day"])


def is_fiscal_year(cell: str) -> bool:
    return bool((match := _TWO_YEARS.fullmatch(cell)) and str(int(match[1]) + 1).endswith(match[2]))


def month_number(word: str) -> int | None:
    word = word.lower().removesuffix(".")
    return next((i for i, month in enumerate(_MONTHS, 1) if month.fullmatch(word)), None)


def fields(cell: str) -> Fields:
    """The parts of the date in `cell`. A ValueError says what is wrong with it."""
    date, clock = _without_clock(cell)
    if match := next(filter(None, (form.fullmatch(date) for form in _FORMS)), None):
        found = _spans(match)
        if "mark" in match.re.groupindex:
            found["swappable"] = DOTTED if match["mark"] == "." else SLASHED
            found["short"] = SHORT_AFTER_DAY * (len(match["year"]) == 2)
    else:
        found = _around_month(date)
    return found | (_of_clock(clock) if clock else {})


def _without_clock(cell: str) -> tuple[str, re.Match[str] | None]:
    """Spaces take the clock's place, so that the rest keeps its own."""
    if clock := _CLOCK.search(cell):
        cell = (cell[: clock.start()] + " " * len(clock[0]) + cell[clock.end() :]).rstrip()
    return cell, clock


def _spans(match: re.Match[str]) -> Fields:
    return {name: match.span(name) for name, text in match.groupdict().items() if text and text.isdigit()}


def _named_month(date: str) -> int | None:
    words = [word for word in _WORD.findall(date.lower()) if not _BESIDE_MONTH.fullmatch(word)]
    return month_number(words[0]) if len(words) == 1 and re.search(r"\d", date) else None


def _around_month(date: str) -> Fields:
    if (month := _named_month(date)) is None:
        raise ValueError("is not a date")
    numbers = [number.span() for number in re.finditer(r"[0-9]+", date)]
    found: Fields = {"month": month}
    if re.fullmatch(r"[^\W\d_]+[- ]\d\d", date):
        found["short"] = SHORT_AFTER_MONTH
    elif re.fullmatch(r"\d{1,2}[- ]?[^\W\d_]+[- ]?\d\d", date):
        found["short"] = SHORT_AFTER_DAY
    else:
        numbers.sort(key=lambda span: span[1] - span[0])
        widths = [stop - start for start, stop in numbers]
        if 4 not in widths:
            raise ValueError("needs a year of four digits")
        if widths not in ([4], [1, 4], [2, 4]):
            raise ValueError("is not a date")
    return found | dict(zip(("year", "day"), reversed(numbers), strict=False))


def _of_clock(clock: re.Match[str]) -> Fields:
    found = _spans(clock)
    if clock["fraction"]:
        found["nanoseconds"] = 10 ** (9 - len(clock["fraction"]))
    if clock["half"]:
        found["half"] = 1 + (clock["half"].lower() == "p")
    zone = (clock["zone"] or "").upper()
    if clock["sign"]:  # GMT+2 is two hours east, as people mean it, and not west as in POSIX
        found["east"] = 1 if clock["sign"] == "+" else -1
    elif zone in _ZONES:
        found |= {"east": 1, "zone_hours": _ZONES[zone]}
    elif zone:
        raise ValueError(
            f"has the time zone {zone}, which is unknown or ambiguous; write its offset, as +01:00"
        )
    return found
