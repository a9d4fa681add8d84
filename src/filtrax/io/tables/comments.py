"""Lines that start with `#`: most are comments, but the last above the data may name its columns."""

import re
from collections.abc import Callable

from filtrax.io.tables.time_column import is_time_name

Split = Callable[[str], list[str]]

# Data can start with `#` too, as `#NV` and the label `#1` do.
_PREAMBLE = re.compile(r"(?:(?:#(?!N/A|\d|[^\S\n]*[,;\t]).*|[^\S\n]*)\n)*+")
_LATER = re.compile(r"\n(#+ (?![^\S\n]*[,;\t]).*|#[^\S\n]*(?=\n))")
_NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d")
_MOST_LINES = 3


def uncommented(text: str, delimiter: str, split: Split) -> tuple[str, list[list[str]]]:
    """The text with each comment as a bare `#`, and lines of column names found among the comments."""
    end = match.end() if (match := _PREAMBLE.match(text)) else 0
    above = text[:end].split("\n")[:-1]
    first = text[end : text.find("\n", end)]
    below = split(first)
    kept = ["#" if line.strip() else "" for line in above]
    captions = []
    if above and any(map(_NUMERIC.match, below)):
        # NumPy writes its header as the last comment above the numbers.
        if _could_name(split(header := above[-1].lstrip("# ")), below):
            kept[-1] = header
        else:
            worded = [line for line in above if re.search(r"\w", line)][-_MOST_LINES:]
            captions = _listed(worded, below, split) or (_aligned(worded, first) if delimiter == " " else [])

    def blanked(comment: re.Match[str]) -> str:
        is_data = 1 < len(below) == len(split(comment[1].lstrip("# ")))
        return comment[0] if is_data else "\n#"

    body = _LATER.sub(blanked, text[end:]) if "#" in text else text[end:]
    return "\n".join([*kept, body]), captions


def _could_name(names: list[str], cells: list[str]) -> bool:
    return len(names) == len(cells) and not any(map(_NUMERIC.match, names))


def _listed(comments: list[str], cells: list[str], split: Split) -> list[list[str]]:
    """A name for each cell. Prose can have as many words, so one must name a time."""
    for line in reversed(comments):
        names = [name.strip() for name in split(re.sub(r"^[# ]*(\w+:)?", "", line))]
        if _could_name(names, cells) and any(map(is_time_name, names)):
            return [names]
    return []


def _aligned(comments: list[str], row: str) -> list[list[str]]:
    """Words set out above their columns, over one line or several. Prose has no such runs of spaces."""
    spans = [cell.span() for cell in re.finditer(r"\S+", row)]
    lines: list[list[str]] = []
    for line in reversed(comments):
        words = list(re.finditer(r"\S+", " " + line[1:]))
        if "   " not in line.rstrip() or ":" in line or any(_NUMERIC.match(word[0]) for word in words):
            break
        names = [""] * len(spans)
        for word in words:
            overlaps = [min(end, word.end()) - max(start, word.start()) for start, end in spans]
            j = overlaps.index(max(overlaps))
            names[j] = f"{names[j]} {word[0]}".strip()
        lines.insert(0, names)
    return lines if any(sum(map(bool, names)) > 1 for names in lines) else []
