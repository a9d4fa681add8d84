"""The first answer: seconds for a fresh process to guess, fit, print, smooth and forecast."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import filtrax as fx
from benchmarks import first_jobs, released

ROOT = Path(__file__).parents[1]
# The figures that the README gives are medians.
ROUNDS = {"local level": 3, "autoregressive HMM": 3}
LENGTHS = range(100, 200)
COMMAND = "from filtrax.cli.app import main; main()"


def environment(cache, source=None):
    settings = {name: value for name, value in os.environ.items() if not name.startswith("JAX_COMPILATION")}
    settings |= {
        "JAX_ENABLE_X64": "1",
        "XDG_CACHE_HOME": str(cache),
        "MPLCONFIGDIR": str(cache.parent / "fonts"),
    }
    if source:
        settings["PYTHONPATH"] = str(source)
    return settings


def output(arguments, settings):
    return subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=settings, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def job(family, mode, settings):
    return tuple(map(float, output(["-m", "benchmarks.first_jobs", family, mode], settings).split()[-2:]))


def in_turns(runs, rounds):
    """The median of each run's numbers. Taking turns spreads any drift in the machine's speed."""
    found = [{name: run() for name, run in runs.items()} for _ in range(rounds)]
    return {name: np.median([one[name] for one in found], 0) for name in runs}


def family_row(family, folder, earlier, peers):
    ours = environment(folder / "ours")
    runs = {"cold": lambda: job(family, "cold", ours), "cached": lambda: job(family, "cached", ours)}
    if earlier:
        runs["earlier"] = lambda: job(family, "cold", environment(folder / "earlier", earlier))
    if peers and family in first_jobs.PEERS:
        runs["peer"] = lambda: job(family, "peer", ours)
    runs["cached"]()
    found = in_turns(runs, ROUNDS.get(family, 1))
    (cold, loglik), (cached, again) = found["cold"], found["cached"]
    if abs(loglik - again) > 1e-9 * abs(loglik):
        raise AssertionError(f"{family}: the cache changed the log-likelihood from {loglik} to {again}")
    cells = [family, f"{cold:.1f}", f"{cached:.2f}", f"{loglik:.3f}"]
    cells.append(
        "{:.2f}, {}; {:.3f}".format(found["peer"][0], first_jobs.PEERS[family][0], found["peer"][1])
        if "peer" in found
        else ""
    )
    if earlier:
        cells += [
            f"{found['earlier'][0]:.1f}; {found['earlier'][1]:.3f}",
            f"{found['earlier'][0] / cold:.2f}",
        ]
    return cells


def second_demo(folder, earlier):
    def run(source):
        began = time.perf_counter()
        arguments = [
            "-c",
            COMMAND,
            "run",
            "configs/elnino.toml",
            "--out",
            str(folder / f"demo-{bool(source)}"),
        ]
        output(arguments, environment(folder / "demo", source))
        return time.perf_counter() - began

    first = run(None)
    found = in_turns(
        {"second": lambda: run(None)} | ({"earlier": lambda: run(earlier)} if earlier else {}), 3
    )
    text = f"The demo, imports included: {first:.1f} s, then {found['second']:.1f} s"
    return text + (
        f"; the other commit {found['earlier']:.1f} s, {found['earlier'] / found['second']:.2f} times that"
        if earlier
        else ""
    )


def growing_series():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event) if event.endswith("backend_compile_duration") else None
    )
    y = first_jobs.noisy_signal(np.random.default_rng(0))
    seconds = {True: [], False: []}
    for length in LENGTHS:
        before = len(compiled)
        began = time.perf_counter()
        fit = fx.fit(fx.LinearGaussian.from_data(y[:length]), y[:length])
        np.asarray(
            fx.forecast(fit.model, y[:length], first_jobs.AHEAD).observation.quantile(first_jobs.LEVELS)
        )
        seconds[len(compiled) > before].append(time.perf_counter() - began)
    return (
        f"A guess, fit and forecast at each of {len(LENGTHS)} lengths: {len(seconds[True])} compiled, "
        f"and the others took {1e3 * statistics.median(seconds[False]):.0f} ms each"
    )


def report(arguments):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        earlier = (
            arguments.beside and released.extract(arguments.beside, folder / "source" / "filtrax").parent
        )
        columns = ["cold", "warm cache", "log-likelihood", "peer; its log-likelihood"]
        columns += ["the other commit; its log-likelihood", "that / cold"] if earlier else []
        print(f"| family | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
        for family in first_jobs.JOBS:
            if arguments.only in family:
                print(
                    "|",
                    " | ".join(family_row(family, folder, earlier, not arguments.no_peers)),
                    "|",
                    flush=True,
                )
        if arguments.only in "demo":
            print(f"\n{second_demo(folder, earlier)}.")
        if arguments.only in "lengths":
            print(f"\n{growing_series()}.")
