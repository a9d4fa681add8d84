"""What an object shows of itself: lines and tables, laid out as text or as HTML."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_MOST_COLUMNS = 12
_LARGEST_IN_FULL = 1e12
_GAP = "..."


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: tuple[int, ...] = (0,)
    """The columns that are not numbers, and so are set to the left."""

    @classmethod
    def of(cls, frame: Any, most_rows: int = 10, digits: int = 6) -> "Table":
        """A pandas frame, without the middle of a large one."""
        rows = ends(len(frame), most_rows)
        columns = ends(frame.shape[1], _MOST_COLUMNS)
        kept = frame.iloc[[i or 0 for i in rows], [j or 0 for j in columns]]
        levels = [kept.index.get_level_values(i) for i in range(kept.index.nlevels)]
        cells = [[str(level.name or ""), *level.astype(str)] for level in levels]
        words = list(range(len(cells)))
        for j, (name, values) in zip(columns, kept.items(), strict=True):
            if values.dtype.kind not in "iuf":
                words.append(len(cells))
            cells.append(
                [_GAP] * (1 + len(rows))
                if j is None
                else [str(name), *(number(one, digits) for one in values)]
            )
        header, *body = zip(*cells, strict=True)
        shown = [[_GAP] * len(header) if i is None else row for i, row in zip(rows, body, strict=True)]
        return cls(header, shown, tuple(words))

    def as_text(self) -> str:
        lines = [self.header, *self.rows] if any(self.header) else self.rows
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        sides = ["<" if j in self.words else ">" for j in range(len(widths))]
        return "\n".join("  ".join(map("{:{}{}}".format, line, sides, widths)).rstrip() for line in lines)

    def as_html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            sides = ["left" if j in self.words else "right" for j in range(len(cells))]
            parts = (
                f'<{tag} style="text-align: {side}; white-space: pre">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        head = f"<thead>{row(self.header, 'th')}</thead>" if any(self.header) else ""
        return f"<table>{head}<tbody>{''.join(row(one, 'td') for one in self.rows)}</tbody></table>"


class View(NamedTuple):
    title: str
    parts: Sequence[Table | Sequence[str]] = ()
    """Each is a table, or a paragraph's lines."""

    def as_text(self) -> str:
        first, *rest = [
            part.as_text() if isinstance(part, Table) else "\n".join(part) for part in self.parts if part
        ] or [""]
        return "\n\n".join([f"{self.title}\n{first}".rstrip(), *rest])

    def as_html(self) -> str:
        parts = (
            part.as_html() if isinstance(part, Table) else _paragraph(part) for part in self.parts if part
        )
        # The class stops a notebook from typesetting what lies between two dollars in the names.
        opening = '<div class="filtrax tex2jax_ignore mathjax_ignore" style="overflow-x: auto">'
        return f"{opening}<p><strong>{html.escape(self.title)}</strong></p>{''.join(parts)}</div>"


class Viewed:
    """A class that has a `_view` prints it, and shows it in a notebook."""

    def _view(self) -> View:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._view().as_text()

    def _repr_html_(self) -> str:
        return self._view().as_html()


class Shown(Viewed):
    """A view that was made beforehand."""

    def __init__(self, view: View) -> None:
        self._shown = view

    def _view(self) -> View:
        return self._shown


def _paragraph(lines: Sequence[str]) -> str:
    return f'<p style="white-space: pre-wrap">{"<br>".join(map(html.escape, lines))}</p>'


def number(value: Any, digits: int = 6) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(float(value)) < _LARGEST_IN_FULL else f"{value:.{digits}g}"


def ends(count: int, most: int) -> list[int | None]:
    """The positions to show, with `None` where some are left out."""
    return (
        list(range(count)) if count <= most + 1 else [*range(most // 2), None, *range(count)[-(most // 2) :]]
    )
