"""Run contenders on one workload, check that they agree, then time them."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

OURS = "filtrax"
PEERS = {
    "dynamax",
    "statsmodels",
    "hmmlearn",
    "cuthbert",
    "simdkalman",
    "particles",
    "pypomp",
    "dense Cholesky",
    "pandas",
}
_ROUNDS = 7
_SECONDS_PER_CONTENDER = 4.0


class Case(NamedTuple):
    """Each contender returns the same pytree of numbers. The first is the one being judged."""

    name: str
    contenders: dict[str, Callable]
    tolerance: float = 1e-6


class Timing(NamedTuple):
    first: float
    best: float


def bound(function, *arguments):
    """A contender that calls `function`, jitted."""
    compiled = jax.jit(function)
    return lambda: compiled(*arguments)


def timed(run):
    began = time.perf_counter()
    answer = jax.block_until_ready(run())
    return answer, time.perf_counter() - began


def in_fresh_process(function, *arguments, one_core=False, environment=None):
    """`function(*arguments)`, for plain arguments and a result that JSON can hold."""
    environment = dict(environment or os.environ)
    lines = [
        "import json, os",
        f"from {function.__module__} import {function.__name__} as function",
        f"print(json.dumps(function(*{arguments!r})))",
    ]
    if one_core and hasattr(os, "sched_setaffinity"):  # before XLA counts the cores
        lines.insert(1, "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])")
    elif one_core:
        environment["FILTRAX_CORES"] = "1"
    command = [sys.executable, "-c", "\n".join(lines)]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=environment)
    return json.loads(printed.splitlines()[-1])


def disagreement(ours, theirs):
    """The largest difference, relative to the size of each array."""
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    return np.max([np.max(np.abs(np.ravel(a) - np.ravel(b))) / np.max(np.abs(a)) for a, b in pairs])


def measure(case):
    firsts = {name: timed(run) for name, run in case.contenders.items()}
    ours = next(iter(firsts.values()))[0]
    for name, (answer, _) in firsts.items():
        if not (gap := disagreement(ours, answer)) <= case.tolerance:
            raise AssertionError(f"{case.name}: {name} differs by {gap:.2g}, so its time would mean nothing")
    # Taking turns spreads any drift in the machine's speed over all contenders. A turn is two calls,
    # since the first pays for the memory and caches that the contender before it has just disturbed.
    times = {name: [] for name in case.contenders}
    for _ in range(_ROUNDS):
        for name, run in case.contenders.items():
            if sum(times[name]) < _SECONDS_PER_CONTENDER:
                times[name] += [timed(run)[1] for _ in range(2)]
    return {name: Timing(firsts[name][1], min(times[name])) for name in times}


def without_peers(case):
    return case._replace(contenders={name: run for name, run in case.contenders.items() if name not in PEERS})


def report(cases, earlier=None):
    """`earlier` is the same cases on another commit, whose contenders take their turns among the rest."""
    extra = ["the other commit, ms", "this / that"] if earlier else []
    columns = ["time, ms", "its time / the first's", "compilation, s", *extra]
    print(f"| workload | contender | {' | '.join(columns)} |\n|---|---|{'--:|' * len(columns)}")
    for case in cases:
        before = without_peers(next(earlier)).contenders if earlier else {}
        timings = measure(
            case._replace(
                contenders=case.contenders | {("before", name): run for name, run in before.items()}
            )
        )
        ours = next(iter(timings.values())).best
        for row, name in enumerate(case.contenders):
            first, best = timings[name]
            cells = [case.name * (row == 0), name, f"{best * 1e3:,.2f}", f"{best / ours:.2f}" * (row > 0)]
            cells.append(f"{max(first - best, 0):.1f}")
            if name in before:
                then = timings["before", name].best
                cells += [f"{then * 1e3:,.2f}", f"{best / then:.2f}"]
            print("|", " | ".join(cells), "|", flush=True)
