"""How many rows of a batch to take at once: as many as fit the devices' memory, and fewer if they do not."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

Out = TypeVar("Out")

# For a device that states no limit. It is the same on every CPU, so that the chunks are too.
_BYTES_IF_UNKNOWN = 2**29
# The rest is for the allocator's gaps and the libraries' workspaces.
_SHARE_OF_FREE_MEMORY = 0.75
_ERRORS = MemoryError, jax.errors.JaxRuntimeError, ValueError


class ChunkSize:
    """A size of chunk, which is a multiple of the number of devices."""

    def __init__(self, devices: list[Any], size: int) -> None:
        self.devices = devices
        self.size = len(devices) * -(-size // len(devices))
        self.bytes = 0
        """What a chunk needs on each device, once `fit_memory` has found out."""

    def fit_memory(self, compiled: Callable[[int], Any], shrink: bool = True) -> None:
        """Compile for this size, and for a smaller one only if that would not fit and may `shrink`."""
        room = min(map(_room, self.devices))
        count = len(self.devices)
        while True:
            try:
                self.bytes = _bytes_needed(compiled(self.size))
            except _ERRORS as error:  # a GPU's compiler tries its kernels out
                if not _is_exhaustion(error):
                    raise
                if self.size == count:
                    return
                self._halve(self.size)
                continue
            if self.bytes <= room or self.size == count or not shrink:
                return
            # A power of two seldom moves when the free memory does.
            fitting = max(self.size // count * room // self.bytes, 1)
            self.size = count << (fitting.bit_length() - 1)

    def take(self, work: Callable[[Any, int], Out], rows: Sequence[Any], name: str) -> list[Out]:
        """`work(some of the rows, size)` until all are done, halving the size whenever memory runs out."""
        found = []
        while rows:
            size = self.size
            try:
                found.append(work(rows[:size], size))
                rows = rows[size:]
            except _ERRORS as error:
                if not _is_exhaustion(error):
                    raise
                if size == len(self.devices):
                    cause = " ".join(str(error).split()) or "out of memory"
                    raise MemoryError(f"even one {name} at a time does not fit in memory ({cause})") from None
                self._halve(size)
        return found

    def _halve(self, size: int) -> None:
        """`size` is the one that failed, which another thread may have halved already."""
        count = len(self.devices)
        self.size = min(self.size, count * -(-size // (2 * count)))


def evened(rows: int, most: int) -> int:
    """The size of the fewest equal chunks, so that the last is not mostly padding."""
    return -(-rows // -(-rows // most))


def _room(device: Any) -> int:
    stats = device.memory_stats() or {}
    if device.platform == "cpu" or not stats.get("bytes_limit"):
        return _BYTES_IF_UNKNOWN
    return max(int(_SHARE_OF_FREE_MEMORY * (stats["bytes_limit"] - stats.get("bytes_in_use", 0))), 0)


def _bytes_needed(program: Any) -> int:
    if (memory := program.memory_analysis()) is None:
        return 0
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def _is_exhaustion(error: Exception) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text
