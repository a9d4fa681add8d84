import json
import shutil
import socket
import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax.experiments import runner
from tests.experiments.example import experiment
from tests.support import close

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def by_hand():
    return jax.tree.map(
        np.asarray, jax.jit(jax.vmap(lambda i: experiment(jax.random.fold_in(KEY, i))))(jnp.arange(101))
    )


def summary(values):
    return values.mean(0), values.std(0, ddof=1) / np.sqrt(len(values))


def start(**options):
    command = [sys.executable, "-m", "tests.experiments.worker", json.dumps(options)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def answer(process):
    try:
        return tuple(json.loads(process.communicate(timeout=300)[0].splitlines()[-1]))
    finally:
        process.kill()


def test_chunking_changes_nothing(by_hand):
    for chunk in (None, 101):
        result = fx.monte_carlo(experiment, KEY, 101, keep=True, chunk=chunk)
        close(result.values, by_hand, 1e-12)
        close((result.mean["path"][0], result.stderr["path"][0]), summary(by_hand["path"][0]), 1e-12)
        assert result.failed == 0 and result.values["path"][1].dtype == bool


def test_failed_runs_are_counted_and_left_out():
    def risky(key):
        variance = jax.random.uniform(key, minval=-0.25)
        return variance, fx.filter(fx.LinearGaussian(1, variance, 1, 1, 0, 1), [1.0]).status

    with pytest.warns(RuntimeWarning, match=r"\d+ of 300 runs failed"):
        result = fx.monte_carlo(risky, KEY, 300, keep=True)
    draws = result.values[0]
    assert (
        result.failures.tolist() == np.flatnonzero(draws < 0).tolist() and result.failed == (draws < 0).sum()
    )
    close((result.mean[0], result.stderr[0]), summary(draws[draws >= 0]))
    with pytest.warns(RuntimeWarning, match="3 of 3"):
        assert np.isnan(fx.monte_carlo(lambda key: jnp.nan, KEY, 3).mean)


def test_a_million_runs_keep_no_more_than_a_chunk_and_lose_no_digits():
    tracemalloc.start()
    result = fx.monte_carlo(lambda key: 1e9 + jax.random.normal(key, (2,)), KEY, 10**6, cores=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    close(1e3 * result.stderr, 1.0, 0.003)
    assert peak < 8e6


def test_several_devices(by_hand):
    close(answer(start(devices=3)), summary(by_hand["loglik"]), 1e-12)


def test_two_processes_on_loopback(by_hand, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        start(coordinator=address, process=i, devices=2, checkpoint=str(tmp_path / "run")) for i in (0, 1)
    ]
    for worker in workers:
        close(answer(worker), summary(by_hand["loglik"]), 1e-12)


def test_a_killed_run_resumes_to_the_same_answer(by_hand, tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    firsts = []
    run = runner.Runner.run
    assert start(checkpoint=str(path), killed_at=60).wait(300) < 0
    monkeypatch.setattr(
        runner.Runner, "run", lambda self, first, *rest: firsts.append(first) or run(self, first, *rest)
    )
    result = fx.monte_carlo(experiment, KEY, 101, chunk=25, cores=1, checkpoint=path)
    close((result.mean["loglik"], result.stderr["loglik"]), summary(by_hand["loglik"]), 1e-12)
    assert firsts == [0, 60, 85]  # the probe, then only what was left


def draw(key):
    return jax.random.uniform(key)


def test_a_checkpoint_of_anything_else_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.npz"
    fx.monte_carlo(draw, KEY, 10, checkpoint=path)
    saved = path.read_bytes()
    for arguments, message in (
        ((draw, jax.random.key(1), 10), "differs in key"),
        ((draw, KEY, 11), "differs in runs"),
        ((lambda key: draw(key) + 1e-9, KEY, 10), "another experiment"),
    ):
        with pytest.raises(ValueError, match=message):
            fx.monte_carlo(*arguments, checkpoint=path)
    assert path.read_bytes() == saved
    path.write_bytes(saved[:-40])
    with pytest.raises(ValueError, match="damaged"):
        fx.monte_carlo(draw, KEY, 10, checkpoint=path)


def test_a_checkpoint_of_format_one_resumes_under_any_version(tmp_path):
    path = Path(shutil.copy(Path(__file__).with_name("format_1.npz"), tmp_path))
    with pytest.raises(ValueError, match="another experiment"):
        fx.monte_carlo(lambda key: 2 * draw(key), KEY, 10, checkpoint=path)
    close(fx.monte_carlo(draw, KEY, 10, checkpoint=path).mean, fx.monte_carlo(draw, KEY, 10).mean)


def test_a_released_checkpoint_resumes_though_the_filters_have_been_rewritten(by_hand, tmp_path):
    path = Path(shutil.copy(Path(__file__).with_name("format_1_filtering.npz"), tmp_path))
    result = fx.monte_carlo(experiment, KEY, 20, checkpoint=path)
    close((result.mean["loglik"], result.stderr["loglik"]), summary(by_hand["loglik"][:20]), 1e-12)
