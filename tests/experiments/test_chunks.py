import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax.experiments.runner import Runner
from tests.support import close, compilations

KEY = jax.random.key(0)
EXHAUSTED = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")


def wandering(key):
    """It carries 80 kB through 1,000 steps."""

    def step(x, key):
        return x[::-1] + jax.random.normal(key), None

    return jax.lax.scan(step, jnp.arange(10_000.0), jax.random.split(key, 1000))[0].max()


def on_gpu(experiment, **stats):
    runner = Runner(experiment, KEY)
    runner.devices = [types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)]
    return runner


@pytest.mark.oldest
def test_a_gpu_takes_as_many_runs_in_lockstep_as_its_free_memory_holds():
    chunk = on_gpu(wandering, bytes_limit=2**33, bytes_in_use=7 * 2**30).chunk_for(10**6, None)
    assert 2**30 / 8 < 80_000 * chunk < 2**30
    assert on_gpu(wandering, bytes_limit=1000).chunk_for(10**6, None) == 1
    assert on_gpu(jax.random.normal, bytes_limit=2**33).chunk_for(70_000, None) == 35_000


@pytest.mark.oldest
def test_sizing_compiles_the_program_that_then_runs():
    runner = Runner(jax.random.normal, KEY)
    chunk = runner.chunk_for(1000, None)
    before = compilations()
    runner.run(0, chunk, chunk)
    assert compilations() == before


def test_a_chunk_that_exhausts_memory_is_halved_and_at_one_run_the_progress_is_kept(monkeypatch, tmp_path):
    expected = fx.monte_carlo(jax.random.normal, KEY, 100, chunk=40, keep=True)
    run = Runner.run
    tried = []

    def limited(self, first, count, chunk):
        tried.append((first, chunk))
        if chunk > most(first):
            raise EXHAUSTED
        return run(self, first, count, chunk)

    def most(first):
        return 0 if first >= 80 else 12

    monkeypatch.setattr(Runner, "run", limited)
    options = {"chunk": 40, "keep": True, "cores": 1, "checkpoint": tmp_path / "run"}
    with pytest.raises(MemoryError, match=r"even one run at a time.*allocate 9 bytes"):
        fx.monte_carlo(jax.random.normal, KEY, 100, **options)
    assert [chunk for first, chunk in tried if first in (0, 80)] == [40, 20, 10, 10, 10, 5, 3, 2, 1]

    monkeypatch.setattr(Runner, "run", lambda *given: tried.append(given[1]) or run(*given))
    tried.clear()
    close(fx.monte_carlo(jax.random.normal, KEY, 100, **options), expected, 1e-12)
    assert tried == [0, 80]  # the probe, then only what was left


@pytest.mark.oldest
def test_the_allocators_own_refusal_is_recognised():
    def vast(key):
        """Its 512 TB are more than a process can address."""
        x = jnp.full((2**23, 2**23), jax.random.normal(key))
        return jax.lax.while_loop(
            lambda x: x[0, 0] < 9, lambda x: x.at[1, 1].add(x[0, 1]).at[0, 0].add(1), x
        )[1, 1]

    with pytest.raises(MemoryError, match="even one run"):
        fx.monte_carlo(vast, KEY, 2, chunk=2)


def test_another_error_is_not_taken_for_exhaustion(monkeypatch):
    monkeypatch.setattr(Runner, "run", lambda *_: np.zeros(2).reshape(3))
    with pytest.raises(ValueError, match="reshape"):
        fx.monte_carlo(jax.random.normal, KEY, 100)
