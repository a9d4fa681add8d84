"""Telling a person who has waited a while that filtrax is compiling."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator

from filtrax.host import notebook
from filtrax.host.progress import PATIENCE_SECONDS, is_watched

_NOTICE = "filtrax is compiling; later calls like this one will be quick"
# Programs that follow each other as closely as this are one wait.
_PAUSE_SECONDS = 0.5


class _Wait(threading.local):
    depth = 0
    began = 0.0
    ended = -math.inf


_wait = _Wait()


@contextlib.contextmanager
def compiling_notice() -> Iterator[None]:
    """A line in a terminal or notebook, which is wiped at the end."""
    _wait.depth += 1
    try:
        with _shown_when_due() if _wait.depth == 1 and is_watched() else contextlib.nullcontext():
            yield
    finally:
        _wait.depth -= 1


@contextlib.contextmanager
def _shown_when_due() -> Iterator[None]:
    shown = []

    def show() -> None:
        shown.append(True)
        _say(_NOTICE)

    if (now := time.monotonic()) - _wait.ended > _PAUSE_SECONDS:
        _wait.began = now
    timer = threading.Timer(max(_wait.began + PATIENCE_SECONDS - now, 0), show)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if shown:
            _say("")
        _wait.ended = time.monotonic()


def _say(text: str) -> None:
    if notebook.shell() is not None:
        notebook.say(text)
    else:
        print(text or f"\r{' ' * len(_NOTICE)}\r", end="", file=sys.stderr, flush=True)
