"""Sharing many jobs among a CPU's cores, or among devices."""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax

from filtrax.fitting import jobs
from filtrax.fitting.ascent import Ending
from filtrax.fitting.jobs import Job, Settings
from filtrax.host.chunk_size import ChunkSize, evened
from filtrax.host.workers import Started, Workers

# Jobs in lockstep all wait for the slowest, and the device waits while Python prepares the first chunk.
_MOST_PER_ACCELERATOR = 4096


class Entry(NamedTuple):
    """One series, by its position."""

    position: int
    job: Job
    filled: Job
    settings: Settings


Task = Callable[[], list[tuple[Entry, Ending | str]]]
"""It gives each entry's ending, or why there is none."""


def tasks(
    entries: Iterable[Entry], sizes: list[int], devices: list[Any], chunk: int | None, workers: Workers
) -> Iterator[Task]:
    """Jobs that are alike gather into chunks. Whoever draws the tasks compiles their programs, once each."""
    if len(devices) == 1 and (chunk == 1 or (chunk is None and devices[0].platform == "cpu")):
        yield from _one_by_one(entries, devices, workers)
        return
    counts = collections.Counter(sizes)
    waiting = collections.defaultdict(list)
    chunks: dict[Any, ChunkSize] = {}
    for entry in entries:
        if (kind := kind_of(entry.filled)) not in chunks:
            chunks[kind] = _sized(entry, counts[sizes[entry.position]], devices, chunk)
        waiting[kind].append(entry)
        if len(waiting[kind]) >= chunks[kind].size:
            yield functools.partial(_attempt, _together, chunks[kind], waiting.pop(kind))
    for kind, rest in waiting.items():
        yield functools.partial(_attempt, _together, chunks[kind], rest)


def kind_of(tree: Any) -> Any:
    """Trees of one kind share a program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)


def _one_by_one(entries: Iterable[Entry], devices: list[Any], workers: Workers) -> Iterator[Task]:
    """Where fits are quicker than their preparation, handing them to threads would only slow it."""
    chunks = ChunkSize(devices, 1)
    compiled = set()
    for entry in entries:
        if (kind := kind_of(entry.filled)) in compiled and not workers.keep_up():
            yield functools.partial(_attempt, _alone, chunks, [entry])
            continue
        compiled.add(kind)
        found = jobs.started(entry.filled, entry.settings)
        finish = functools.partial(_attempt, functools.partial(_awaited, found), chunks, [entry])
        yield Started(found.loglik.is_ready, finish)  # type: ignore[misc]


def _sized(entry: Entry, count: int, devices: list[Any], chunk: int | None) -> ChunkSize:
    def compiled(size: int) -> Any:
        program, arguments = jobs.together(devices, [entry.filled], entry.settings, size)
        return program.lower(*arguments).compile()

    most = 1 if devices[0].platform == "cpu" else _MOST_PER_ACCELERATOR
    chunks = ChunkSize(devices, chunk or evened(count, most * len(devices)))
    chunks.fit_memory(compiled, shrink=chunk is None)
    return chunks


def _attempt(work: Callable[..., list[Ending]], chunks: ChunkSize, entries: list[Entry]) -> list[Any]:
    found: list[Ending | str] = []
    try:
        chunks.take(lambda some, size: found.extend(work(chunks.devices, some, size)), entries, "fit")
    except MemoryError as error:
        found += [str(error)] * (len(entries) - len(found))
    return list(zip(entries, found, strict=True))


def _alone(devices: list[Any], entries: list[Entry], size: int) -> list[Ending]:
    return jobs.endings(jobs.started(entries[0].filled, entries[0].settings))


def _awaited(found: Ending, *_: Any) -> list[Ending]:
    return jobs.endings(found)


def _together(devices: list[Any], entries: list[Entry], size: int) -> list[Ending]:
    program, arguments = jobs.together(devices, [one.filled for one in entries], entries[0].settings, size)
    return jobs.endings(jax.block_until_ready(program(*arguments)).unpacked(), len(entries))
