"""Fits on several cores and devices."""

import subprocess
import sys
import threading
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax.fitting import ascent, batches, jobs, multistart
from filtrax.host import chunk_size, cores
from filtrax.host.workers import Workers
from tests.fitting.test_each import SEA, guess
from tests.support import close, no_compilation

SERIES = [SEA[first : first + 100] for first in range(0, 350, 50)]


@pytest.fixture
def threads(monkeypatch):
    """Those that have ended a fit, on a machine said to have eight cores."""
    seen = set()

    def watched(function):
        return lambda *given: seen.add(threading.get_ident()) or function(*given)

    monkeypatch.setattr(cores, "usable_cores", lambda: 8)
    monkeypatch.setattr(jobs, "endings", watched(jobs.endings))
    monkeypatch.setattr(ascent, "eagerly", watched(ascent.eagerly))
    return seen


@pytest.mark.slow
def test_each_fit_is_the_same_to_the_bit_on_any_number_of_cores(threads, monkeypatch):
    one = fx.fit_each(guess, SERIES, cores=1)
    assert threads == {threading.get_ident()}
    monkeypatch.setattr(Workers, "keep_up", lambda _: False)
    with no_compilation():
        three = fx.fit_each(guess, SERIES, cores=3)
    assert len(threads) > 1 and one.to_frame().equals(three.to_frame())


def test_starts_end_the_same_to_the_bit_on_any_number_of_cores(threads, monkeypatch):
    monkeypatch.setattr(multistart, "_LEAST_SECONDS_COMPILED", -np.inf)
    model = fx.HMM.from_data(SEA[:100])
    one = fx.fit(model, SEA[:100], starts=4, cores=1)
    assert threads == {threading.get_ident()}
    with no_compilation():
        three = fx.fit(model, SEA[:100], starts=4, cores=3)
    close((one.model, one.trace, one.start_logliks), (three.model, three.trace, three.start_logliks), 0)
    assert len(threads) > 1


def test_an_accelerators_chunk_is_sized_by_memory_and_halved_until_a_series_fails_alone(monkeypatch):
    """The program is a stand-in that needs 1 kB a fit, and gives back its jobs."""
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 12_000})
    sizes = []

    def together(devices, entries, size):
        sizes.append(size)
        if size > 2 or entries[0].position == 18:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return [entry.position for entry in entries]

    def program(devices, rows, settings, size):
        return types.SimpleNamespace(lower=lambda: types.SimpleNamespace(compile=lambda: 1000 * size)), ()

    monkeypatch.setattr(batches, "_together", together)
    monkeypatch.setattr(jobs, "together", program)
    monkeypatch.setattr(chunk_size, "_bytes_needed", int)
    entries = [batches.Entry(i, None, None, None) for i in range(19)]
    found = [ending for task in batches.tasks(entries, [64] * 19, [gpu], None, None) for _, ending in task()]
    assert sizes[:4] == [8, 4, 2, 2]
    assert found[:18] == list(range(18)) and "even one fit at a time" in found[18]


@pytest.mark.slow
def test_several_devices_and_a_mesh_that_the_user_has_set():
    subprocess.run(
        [sys.executable, "-m", "tests.fitting.on_meshes"], cwd=Path(__file__).parents[2], check=True
    )
