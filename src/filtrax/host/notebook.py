"""A line under a notebook's cell that can be rewritten and taken back, as standard error there cannot."""

import sys
from typing import Any

_latest: tuple[int, Any] | None = None
"""The cell that has a line, by its count, and that line."""


def shell() -> Any:
    """IPython's, if this is a notebook's kernel."""
    found = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return found if hasattr(found, "kernel") else None


def say(text: str) -> None:
    """Show `text` in place of whatever this cell said before. Empty text leaves nothing."""
    global _latest
    content = {"text/plain": text} if text else {}
    cell = shell().execution_count
    if _latest is not None and _latest[0] == cell:
        _latest[1].update(content, raw=True)
    elif text:
        _latest = cell, sys.modules["IPython"].display.display(content, raw=True, display_id=True)
