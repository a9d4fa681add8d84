"""How much of the machine this process may use."""

import contextlib
import contextvars
import math
import os
from collections.abc import Iterator
from pathlib import Path

from filtrax.core.parameters import require_count

_VARIABLE = "FILTRAX_CORES"
_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")

_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("cores", default=None)


def core_count(cores: int | None = None) -> int:
    """All that the process may use, but no more than `cores`, or failing that the environment's limit."""
    if cores is None:
        cores = _limit.get()
    if cores is None and (text := os.environ.get(_VARIABLE, "").strip()):
        cores = require_count(_VARIABLE, int(text) if text.isdecimal() else text)
    usable = usable_cores()
    return usable if cores is None else min(require_count("cores", cores), usable)


@contextlib.contextmanager
def limited_to(cores: int | None) -> Iterator[None]:
    """Make this the limit of every call that is given none."""
    token = _limit.set(None if cores is None else require_count("cores", cores))
    try:
        yield
    finally:
        _limit.reset(token)


def usable_cores() -> int:
    """Those of the process's affinity, within the CPU quota of its container or batch job."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups("cpu"):
        quota = _numbers(group, "cpu.max") or _numbers(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2:
            counts.append(math.ceil(quota[0] / quota[1]))
    return min(counts)


def usable_memory() -> float:
    """In bytes; infinite if the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for group in _groups("memory"):
        limits += _numbers(group, "memory.max") + _numbers(group, "memory.limit_in_bytes")
    return min(limits)


def _groups(controller: str) -> Iterator[Path]:
    """The process's control groups, of either version, and those above them, whose limits bind it too."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (_GROUPS / controllers / one for one in (group, *group.parents))


def _numbers(group: Path, *files: str) -> list[int]:
    """The positive ones. No limit is written as `max` or `-1`."""
    words = " ".join(_text(group / name) for name in files).split()
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, UnicodeError):
        return ""
