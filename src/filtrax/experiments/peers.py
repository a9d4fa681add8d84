"""The other processes of a `jax.distributed` job: agreeing with them, and hearing when one stops.

A collective gives up on a late process: gloo's first after 30 seconds, and for good. So each exchange of
messages begins with a barrier that has no time limit, and then everyone is there for it.
"""

import json
import threading
import time
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

_SECONDS_BETWEEN_ROUNDS = 2.0
_SECONDS_TO_SAY_FAREWELL = 10.0
# A network file system may take a minute to show a new file.
_SECONDS_TO_APPEAR = 90.0
_POLL_SECONDS = 0.2
_LEAST_BYTES = 256
_NAME = "filtrax-peers"


class Peers:
    """A thread that exchanges a message with every process in rounds, so that the work never waits for one.

    The first round introduces them. Each later one says who is still working, and the last that all are done
    or that one has stopped. Messages go by collectives, or by files beside `checkpoint`.
    """

    def __init__(self, checkpoint: Any) -> None:
        self.checkpoint = checkpoint
        self.alone = jax.process_count() == 1
        self.message: dict[str, Any] = {}
        self.introductions: list[Any] = []
        self.error: Exception | None = None
        self.has_news = threading.Event()
        self.has_met = threading.Event()
        self.thread = threading.Thread(target=self._converse, name=_NAME, daemon=True)

    def __enter__(self) -> Self:
        for thread in threading.enumerate():
            if thread.name == _NAME:  # an interrupted call's, which has yet to tell the others
                thread.join()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, _: object) -> None:
        if error is not None and not self.alone:
            self._say({"stopped": f"{kind.__name__}: {error}".removesuffix(": ")})
            self.thread.join(_SECONDS_TO_SAY_FAREWELL)

    def meet(self, introduction: Any) -> list[Any]:
        """Every process's introduction, however late it comes."""
        self._say({"introduction": introduction})
        self.has_met.wait()
        if not self.introductions:
            self.check()
        return self.introductions

    def check(self) -> None:
        """Raise if another process has stopped."""
        if self.error is not None:
            raise self.error

    def finish(self) -> None:
        """Wait until every process has done its share."""
        if not self.alone:
            self._say({"done": True})
            self.thread.join()
            self.check()

    def _say(self, message: dict[str, Any]) -> None:
        self.message = message
        if self.thread.ident is None:
            self.thread.start()
        else:
            self.has_news.set()

    def _converse(self) -> None:
        try:
            self.introductions = [one["introduction"] for one in self._round(0, self.message)]
            self.has_met.set()
            for index in range(1, 2**63):
                self.has_news.wait(_SECONDS_BETWEEN_ROUNDS)
                message = self.message
                if all(
                    "done" in one for one in self._round(index, {} if "introduction" in message else message)
                ):
                    break
        except Exception as error:
            self.error = error
        finally:
            self.has_met.set()

    def _round(self, index: int, message: dict[str, Any]) -> list[dict[str, Any]]:
        sent = json.dumps(message).encode()
        received = (
            _by_collective(sent) if self.checkpoint is None else _by_files(sent, self.checkpoint, index)
        )
        messages = list(map(json.loads, received))
        for process, one in enumerate(messages):
            if "stopped" in one:
                raise RuntimeError(f"process {process} stopped, so this one has too; it had {one['stopped']}")
        return messages


def _barrier() -> None:
    from jax.experimental import multihost_utils

    if not jax.distributed.is_initialized():  # a TPU pod has processes without it
        return multihost_utils.sync_global_devices(_NAME)
    # It goes through the coordinator, and so needs no collectives.
    with multihost_utils.live_devices(jax.devices()) as alive:
        if lost := sorted({one.process_index for one in set(jax.devices()) - set(alive)}):
            raise RuntimeError(f"process {lost[0]} has died")


def _by_collective(message: bytes) -> list[bytes]:
    from jax.experimental.multihost_utils import process_allgather

    _barrier()
    longest = int(np.max(process_allgather(np.int32(len(message)))))
    size = max(1 << longest.bit_length(), _LEAST_BYTES)  # each size is compiled
    return [row.tobytes() for row in process_allgather(np.frombuffer(message.ljust(size), np.uint8))]


def _by_files(message: bytes, checkpoint: Any, index: int) -> list[bytes]:
    paths = [Path(f"{checkpoint}.{process}.note{index}") for process in range(jax.process_count())]
    mine = paths[jax.process_index()]
    try:
        mine.parent.mkdir(parents=True, exist_ok=True)
        mine.write_bytes(message)
    finally:
        _barrier()  # even if that failed, so that the others miss the note and say so
    try:
        deadline = time.monotonic() + _SECONDS_TO_APPEAR
        messages = [_read(path, process, deadline) for process, path in enumerate(paths)]
        _barrier()
    finally:
        mine.unlink(missing_ok=True)
    return messages


def _read(path: Path, process: int, deadline: float) -> bytes:
    while not path.exists():
        if time.monotonic() > deadline:
            raise ValueError(
                f"process {process} has written nothing to {path}; every process must be given the same "
                "checkpoint, on a disk that all can read and write"
            )
        time.sleep(_POLL_SECONDS)
    return path.read_bytes()
