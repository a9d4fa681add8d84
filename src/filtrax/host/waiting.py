"""Telling a person who has waited a while that filtrax is compiling."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator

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
    """A line on standard error, in a terminal or notebook, which is wiped at the end."""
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
        print(_NOTICE, end="", file=sys.stderr, flush=True)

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
            print("\r" + " " * len(_NOTICE), end="\r", file=sys.stderr, flush=True)
        _wait.ended = time.monotonic()
