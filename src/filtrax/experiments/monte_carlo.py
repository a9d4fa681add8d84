"""`monte_carlo`: the mean of an experiment over many keys."""

import functools
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from filtrax.core.arrays import is_concrete
from filtrax.core.parameters import require_count
from filtrax.core.shell import require_key
from filtrax.experiments import checkpoint as checkpoints
from filtrax.experiments.runner import Runner
from filtrax.experiments.summary import Share, Summary
from filtrax.host.progress import Progress
from filtrax.host.version import build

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
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> MonteCarloResult:
    """The mean of a random experiment over many runs, with its standard error, on every device and process.

    A run fails if its result holds a NaN, an infinity or a `Status` that is not ok. Failed runs are
    left out and counted, with a warning.

    Args:
        experiment: A function of one random key that JAX can trace, and that returns a pytree of numbers.
        key: A random key. Run `i` gets `jax.random.fold_in(key, i)`, however the runs are shared out.
        runs: How many.
        keep: Also return every run's result. Otherwise memory does not grow with `runs`.
        chunk: How many runs a process takes at once. By default, as many as fit its devices' memory.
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
    if not callable(experiment):
        raise ValueError(f"experiment is a {type(experiment).__name__}, but it must be a function of one key")
    if not is_concrete(require_key(key)):
        raise ValueError(
            "monte_carlo compiles the experiment itself, so it cannot run under jit, vmap or grad"
        )
    if (runs := require_count("runs", runs)) > _MOST_RUNS:
        raise ValueError(f"runs is {runs}, but a key gives only 2 ** 32 distinct runs")
    runner = Runner(experiment, key)
    processes = jax.process_count()
    mine = jax.process_index()
    spans = [range(runs * i // processes, runs * (i + 1) // processes) for i in range(processes)]
    size = runner.chunk_for(len(spans[-1]), None if chunk is None else require_count("chunk", chunk))
    share = Share(0, Summary.of(np.zeros((0, runner.width))), np.zeros(0, np.int64), [])

    if checkpoint is None:
        shares = _gathered(
            _work(runner, spans[mine], size, keep, share, lambda _: None, progress), spans, keep
        )
    else:
        identity = _identity(runner, key, runs, keep, size)
        paths = [Path(f"{checkpoint}.{i}" if processes > 1 else checkpoint) for i in range(processes)]
        save = functools.partial(checkpoints.write, paths[mine], identity)
        _work(
            runner, spans[mine], size, keep, checkpoints.read(paths[mine], identity) or share, save, progress
        )
        shares = [
            checkpoints.read_when_done(path, identity, len(span))
            for path, span in zip(paths, spans, strict=True)
        ]
    return _result(runner, shares, runs, keep)


def _work(
    runner: Runner,
    span: range,
    size: int,
    keep: bool,
    share: Share,
    save: Callable[[Share], None],
    show: bool | None,
) -> Share:
    save(share)  # an unwritable path should fail now, not after an hour
    saved = time.monotonic()
    with Progress("Monte Carlo", len(span), show) as progress:
        try:
            while share.done < len(span):
                first = span[share.done]
                rows, ok = runner.run(first, min(size, len(span) - share.done), size)
                failures = np.r_[share.failures, first + np.flatnonzero(~ok)][:_LISTED_FAILURES]
                summary = share.summary.merged(Summary.of(rows[ok]))
                if keep:
                    share.kept.append(rows)
                share = Share(share.done + len(rows), summary, failures, share.kept)
                progress.update(share.done, f"{share.done - summary.succeeded} failed")
                if time.monotonic() - saved >= _SECONDS_BETWEEN_CHECKPOINTS:
                    save(share)
                    saved = time.monotonic()
        finally:
            save(share)
    return share


def _identity(runner: Runner, key: PRNGKeyArray, runs: int, keep: bool, size: int) -> checkpoints.Identity:
    settings = {"key": np.asarray(jax.random.key_data(key)).tolist(), "runs": runs, "keep": bool(keep)}
    settings |= {"processes": jax.process_count(), "results": [list(shape.shape) for shape in runner.shapes]}
    versions = f"filtrax {build()}, JAX {jax.__version__} on {runner.devices[0].platform}"
    probe = np.concatenate(
        [
            runner.run(first, min(size, _PROBED_RUNS - first), size)[0]
            for first in range(0, _PROBED_RUNS, size)
        ]
    )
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
