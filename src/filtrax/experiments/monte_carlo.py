"""`monte_carlo`: the mean of an experiment over many keys."""

import functools
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from filtrax.core.compiling import is_eager
from filtrax.core.parameters import require_count
from filtrax.core.shell import require_key
from filtrax.experiments import checkpoint as checkpoints
from filtrax.experiments.peers import Peers
from filtrax.experiments.runner import Runner
from filtrax.experiments.summary import Share, Summary
from filtrax.host.chunk_size import ChunkSize
from filtrax.host.cores import core_count
from filtrax.host.progress import Progress
from filtrax.host.version import build
from filtrax.host.workers import Workers

_MOST_RUNS = 2**32
_LISTED_FAILURES = 100
_PROBED_RUNS = 4
_SECONDS_BETWEEN_CHECKPOINTS = 2.0


class MonteCarloResult(NamedTuple):
    """What `monte_carlo` returns.

    Attributes:
        mean: The mean over the runs that succeeded, shaped like the experiment's result.
        stderr: Its standard error, in the same shape.
        runs: How many runs there were, failed ones too.
        failed: How many of them failed.
        failures: The indices of the first hundred that did.
        values: With `keep=True`, every run's result, failed ones too, with the run leading.
    """

    mean: Any
    stderr: Any
    runs: int
    failed: int
    failures: np.ndarray
    values: Any


def monte_carlo(
    experiment: Callable[[PRNGKeyArray], PyTree],
    key: PRNGKeyArray,
    runs: int,
    *,
    keep: bool = False,
    chunk: int | None = None,
    cores: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> MonteCarloResult:
    """The mean of a random experiment over many runs, with its standard error, on every core and device.

    A run fails if its result holds a NaN, an infinity or a `Status` that is not ok. Failed runs are
    left out and counted, with a warning.

    Args:
        experiment: A function of one random key that JAX can trace, and that returns a pytree of numbers.
        key: A random key. Run `i` gets `jax.random.fold_in(key, i)`, however the runs are shared out.
        runs: How many.
        keep: Also return every run's result. Otherwise memory does not grow with `runs`.
        chunk: How many runs one call of the compiled program takes. By default, as many as fit a GPU's
            memory, or a moment's work for a CPU. It is halved if memory runs out.
        cores: The most CPU cores to use; by default `FILTRAX_CORES`, or all. It does not affect the result.
        checkpoint: A file to save progress in, and to resume from if it exists. Several processes each
            add their index to its name, and must all be able to read each other's.
        progress: Whether to show a bar. By default, only a long call in a terminal or notebook does.

    Returns:
        A `MonteCarloResult`, whose `mean` and `stderr` are shaped like the experiment's result.

    Example:
        >>> result = fx.monte_carlo(jax.random.uniform, jax.random.key(0), runs=10_000)
        >>> print(f"{result.mean:.1f} {result.stderr:.3f}")  # 1 / 2 and sqrt(1 / 12 / 10,000)
        0.5 0.003
    """
    if not is_eager(key):
        raise ValueError(
            "monte_carlo compiles the experiment itself, so it cannot run under jit, vmap or grad"
        )
    processes = jax.process_count()
    mine = jax.process_index()
    with Peers(checkpoint) as peers:
        runs = _require_call(experiment, key, runs)
        cores = core_count(cores)
        chunk = None if chunk is None else require_count("chunk", chunk)
        runner = Runner(experiment, key)
        spans = [range(runs * i // processes, runs * (i + 1) // processes) for i in range(processes)]
        chunks = runner.chunks(len(spans[-1]), chunk)
        if checkpoint is not None or processes > 1:
            identity = _identity(runner, runs, keep, chunks)
        if processes > 1:
            checkpoints.require_agreement(peers.meet(checkpoints.introduction(identity)))

        share = Share(0, Summary.of(np.zeros((0, runner.width))), np.zeros(0, np.int64), [])
        save: Callable[[Share], None] = lambda _: None  # noqa: E731
        if checkpoint is not None:
            paths = [Path(f"{checkpoint}.{i}" if processes > 1 else checkpoint) for i in range(processes)]
            share = checkpoints.read(paths[mine], identity) or share
            save = functools.partial(checkpoints.write, paths[mine], identity)
        threads = runner.threads(cores, chunks)
        with (
            Workers(threads if threads > 1 else 0) as workers,
            Progress("Monte Carlo", len(spans[mine]), progress) as bar,
        ):
            starts = spans[mine][share.done :: (size := chunks.size)]
            pieces = (range(first, min(first + size, spans[mine].stop)) for first in starts)
            tasks = (functools.partial(_share_of, runner, chunks, piece, keep) for piece in pieces)
            share = _added(share, workers.in_order(tasks, peers.check), save, bar, peers)
        peers.finish()

    if checkpoint is None:
        with jax.set_mesh(None):
            shares = _gathered(share, spans, keep)
    else:
        shares = [
            checkpoints.read_when_done(path, identity, len(span))
            for path, span in zip(paths, spans, strict=True)
        ]
    return _result(runner, shares, runs, keep)


def _require_call(experiment: Any, key: Any, runs: Any) -> int:
    if not callable(experiment):
        raise ValueError(f"experiment is a {type(experiment).__name__}, but it must be a function of one key")
    require_key(key)
    if (runs := require_count("runs", runs)) > _MOST_RUNS:
        raise ValueError(f"runs is {runs}, but a key gives only 2 ** 32 distinct runs")
    return runs


def _share_of(runner: Runner, chunks: ChunkSize, runs: range, keep: bool) -> Share:
    rows, ok = runner.run_in(chunks, runs)
    return Share(len(runs), Summary.of(rows[ok]), runs.start + np.flatnonzero(~ok), [rows] * bool(keep))


def _added(
    share: Share, pieces: Iterator[Share], save: Callable[[Share], None], bar: Progress, peers: Peers
) -> Share:
    """`share` and then the pieces, in their order, so that rounding does not depend on which ended first."""
    save(share)  # an unwritable path should fail now, not after an hour
    saved = time.monotonic()
    try:
        for piece in pieces:
            failures = np.concatenate([share.failures, piece.failures])[:_LISTED_FAILURES]
            share.kept.extend(piece.kept)
            share = Share(share.done + piece.done, share.summary.merged(piece.summary), failures, share.kept)
            bar.update(share.done, f"{share.done - share.summary.succeeded} failed")
            if time.monotonic() - saved >= _SECONDS_BETWEEN_CHECKPOINTS:
                save(share)
                saved = time.monotonic()
            peers.check()
    finally:
        save(share)
    return share


def _identity(runner: Runner, runs: int, keep: bool, chunks: ChunkSize) -> checkpoints.Identity:
    with jax.set_mesh(None):
        key = np.asarray(jax.random.key_data(runner.key)).tolist()
    settings = {"key": key, "runs": runs, "keep": bool(keep)}
    settings |= {"processes": jax.process_count(), "results": [list(shape.shape) for shape in runner.shapes]}
    versions = f"filtrax {build()}, JAX {jax.__version__} on {runner.devices[0].platform}"
    probe, _ = runner.run_in(chunks, range(_PROBED_RUNS))
    return checkpoints.Identity(settings, runner.program(), versions, probe)


def _gathered(share: Share, spans: list[range], keep: bool) -> list[Share]:
    """Every process's share, through JAX's collectives. It travels as bytes, which float32 cannot round."""
    if len(spans) == 1:
        return [share]
    from jax.experimental.multihost_utils import process_allgather

    width = len(share.summary.mean)
    longest = max(map(len, spans)) * keep
    failures = np.pad(share.failures, (0, _LISTED_FAILURES - len(share.failures)), constant_values=-1)
    kept = np.concatenate([*share.kept, np.zeros((longest - share.done * keep, width))])
    flat = np.r_[share.summary.succeeded, failures, share.summary.mean, share.summary.squares, kept.ravel()]
    shares = []
    for span, row in zip(
        spans, np.asarray(process_allgather(flat.view(np.uint32))).view(np.float64), strict=True
    ):
        failures = row[1 : 1 + _LISTED_FAILURES].astype(np.int64)
        table = row[1 + _LISTED_FAILURES :].reshape(-1, width)
        shares.append(
            Share(
                len(span),
                Summary(int(row[0]), *table[:2]),
                failures[failures >= 0],
                [table[2 : 2 + len(span)]],
            )
        )
    return shares


def _result(runner: Runner, shares: list[Share], runs: int, keep: bool) -> MonteCarloResult:
    count, mean, squares = functools.reduce(Summary.merged, [share.summary for share in shares])
    failures = np.concatenate([share.failures for share in shares])[:_LISTED_FAILURES]
    if count < runs:
        message = f"{runs - count} of {runs} runs failed, and are left out; the first is run {failures[0]}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    stderr = np.sqrt(squares / (count * (count - 1))) if count > 1 else np.full_like(mean, np.nan)
    values = (
        runner.unflatten(np.concatenate([part for share in shares for part in share.kept]), True)
        if keep
        else None
    )
    return MonteCarloResult(
        runner.unflatten(mean if count else stderr),
        runner.unflatten(stderr),
        runs,
        runs - count,
        failures,
        values,
    )
