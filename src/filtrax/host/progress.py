"""A progress bar on standard error that appears only once the work has proved long."""

import sys
import time
from typing import Any, Self

PATIENCE_SECONDS = 2.0


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """`show=None` draws in a terminal or notebook after a wait; `True` draws at once, anywhere."""

    def __init__(self, label: str, total: int, show: bool | None) -> None:
        self.label = label
        self.total = total
        self.wait = 0.0 if show else PATIENCE_SECONDS if show is None and is_watched() else float("inf")
        self.forced = bool(show)
        self.began: float | None = None
        self.bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self.bar is not None:
            self.bar.stop()

    def update(self, done: int, detail: str) -> None:
        # The clock starts at the first update, so that compilation does not count.
        self.began = self.began or time.monotonic()
        if self.bar is None and time.monotonic() - self.began >= self.wait:
            self._open()
        if self.bar is not None:
            self.bar.update(self.bar.task_ids[0], completed=done, detail=detail)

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
