"""A progress bar, or in a notebook a line, that appears only once the work has proved long."""

import sys
import time
from typing import Any, Self

from filtrax.host import notebook

PATIENCE_SECONDS = 2.0
_SECONDS_BETWEEN_LINES = 0.25


def is_watched() -> bool:
    return notebook.shell() is not None or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """`show=None` draws in a terminal or notebook after a wait; `True` draws at once, anywhere."""

    def __init__(self, label: str, total: int, show: bool | None) -> None:
        self.label = label
        self.total = total
        self.wait = 0.0 if show else PATIENCE_SECONDS if show is None and is_watched() else float("inf")
        self.forced = bool(show)
        self.began: float | None = None
        self.bar: Any = None
        self.said: float | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self.bar is not None:
            self.bar.stop()
        if self.said is not None and not self.forced:
            notebook.say("")

    def update(self, done: int, detail: str) -> None:
        # The clock starts at the first update, so that compilation does not count.
        now = time.monotonic()
        self.began = self.began or now
        if now - self.began < self.wait:
            return
        if notebook.shell() is None:
            if self.bar is None:
                self._open()
            self.bar.update(self.bar.task_ids[0], completed=done, detail=detail)
        elif self.said is None or now - self.said > _SECONDS_BETWEEN_LINES or done == self.total:
            self.said = now
            notebook.say(f"{self.label} {done}/{self.total} {detail} ({now - self.began:.0f} s)")

    def _open(self) -> None:
        from rich import console, progress

        self.bar = progress.Progress(
            progress.TextColumn(self.label),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TextColumn("{task.fields[detail]}"),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            transient=not self.forced,
        )
        self.bar.add_task(self.label, total=self.total, detail="")
        self.bar.start()
