import os

import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax.core.inference import Plan
from filtrax.host import cache
from tests.support import close

pytestmark = pytest.mark.oldest

Y = np.array([0.3, np.nan, 1.2, 0.8])
LEVEL = fx.LinearGaussian.local_level(0.5, 1.0)


@pytest.fixture
def process(monkeypatch):
    """Runs `work` as a new process with a cache would, and says whether it had to trace a filter."""
    traces = []
    plan = Plan.of
    monkeypatch.setattr(Plan, "of", lambda *given: traces.append(1) or plan(*given))

    def run(folder, work=lambda: fx.filter(LEVEL, Y)):
        jax.clear_caches()
        traces.clear()
        with cache.configured(jax_compilation_cache_dir=None), cache.caching(folder):
            return work(), bool(traces)

    return run


def test_a_later_process_traces_nothing_and_gives_the_same(process, tmp_path):
    def work():
        fit = fx.fit(LEVEL, np.sin(np.arange(30.0)), fx.EM(), max_steps=3, tolerance=0)
        return fit.model, fx.filter(fit.model, Y)

    first, traced = process(tmp_path, work)
    stored = set(tmp_path.iterdir())
    second, again = process(tmp_path, work)
    assert traced and not again and set(tmp_path.iterdir()) == stored
    assert jax.tree.structure(second) == jax.tree.structure(work())
    close(second, first, 0)
    close(second, work(), 1e-12)
    assert not second[1].loglik.committed


def test_another_precision_or_method_is_not_mistaken_for_a_stored_one(process, tmp_path):
    process(tmp_path)
    assert process(tmp_path, lambda: fx.filter(LEVEL, Y, method=fx.Kalman(factored=True)))[1]
    with jax.enable_x64(False):
        result, traced = process(tmp_path, lambda: fx.filter(fx.LinearGaussian.local_level(0.5, 1.0), Y))
    assert traced and result.loglik.dtype == np.float32


def test_transforms_work_with_the_cache_on(process, tmp_path):
    def gradient():
        return fx.loglik(LEVEL, Y), jax.grad(fx.loglik)(LEVEL, Y)

    close(process(tmp_path, gradient)[0], gradient())


class Shifted(fx.emissions.Gaussian):
    shift = 0.0

    def log_prob(self, y):
        return super().log_prob(y - self.shift)


def test_a_users_code_may_change_between_processes(process, tmp_path, monkeypatch):
    def loglik(y):
        return fx.loglik(fx.HMM([1.0], [[1.0]], Shifted([0.0], [1.0])), y)

    before, _ = process(tmp_path, lambda: loglik(Y))
    monkeypatch.setattr(Shifted, "shift", 2.0)
    close(process(tmp_path, lambda: loglik(Y + 2))[0], before)


@pytest.mark.filterwarnings("ignore:Error reading persistent")
@pytest.mark.parametrize("damage", [lambda _: b"", lambda old: old[:-9] + bytes(9), lambda old: old[:99]])
def test_damage_only_costs_time(process, tmp_path, damage):
    expected, _ = process(tmp_path)
    for path in tmp_path.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    result, traced = process(tmp_path)
    close(result, expected, 0)
    assert traced and not process(tmp_path)[1]


def test_a_folder_that_cannot_be_made_only_costs_time(process, tmp_path):
    (tmp_path / "file").touch()
    close(process(tmp_path / "file" / "cache")[0], fx.filter(LEVEL, Y))


def test_the_least_recently_used_go_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    for age, name in enumerate(["a-trace", "b-cache", "c-trace", "d-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    with cache.caching(tmp_path):
        assert {path.name for path in tmp_path.iterdir()} == {"a-trace", "b-cache", "notes.txt"}
