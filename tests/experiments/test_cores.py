import contextvars
import json
import os
import signal
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import filtrax as fx
from filtrax.cli import commands
from filtrax.experiments.runner import Runner
from filtrax.host import cores
from filtrax.host.workers import Workers, stop_if_abandoned
from filtrax_command.app import app
from tests.support import close, no_compilation

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "1600000 100000"}, 8),
        (
            "2:cpu,cpuacct:/a",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50", "cpu,cpuacct/cpu.cfs_period_us": "100"},
            1,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ("", {}, 8),
    ],
)
def test_the_cores_are_the_affinity_within_any_quota(membership, files, expected, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert cores.usable_cores() == expected


def test_the_keyword_overrides_the_command_and_that_the_environment(monkeypatch):
    monkeypatch.setattr(cores, "usable_cores", lambda: 8)
    monkeypatch.setenv("FILTRAX_CORES", "2")
    with cores.limited_to(3):
        assert [cores.core_count(one) for one in (None, 4, 100)] == [3, 4, 8]
    assert cores.core_count() == 2
    monkeypatch.setenv("FILTRAX_CORES", "all")
    with pytest.raises(ValueError, match="FILTRAX_CORES is 'all'"):
        cores.core_count()
    with pytest.raises(ValueError, match="cores is -1"):
        fx.monte_carlo(jax.random.normal, KEY, 10, cores=-1)


@pytest.mark.oldest
def test_workers_have_the_callers_settings_and_programs():
    variable = contextvars.ContextVar("variable")
    variable.set("set")
    double = jax.jit(lambda x: 2 * x)

    def settings():
        program = double(np.ones(2)).dtype
        return jax.config.values, jax.sharding.get_mesh(), variable.get(), program, threading.get_ident()

    with (
        jax.enable_x64(False),
        jax.debug_nans(True),
        jax.default_device(jax.devices()[0]),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("raise"),
        jax.set_mesh(jax.make_mesh((1,), ("b",))),
    ):
        ours = settings()
        with no_compilation(), Workers(2) as workers:
            (theirs,) = workers.in_order([settings])
    assert ours[:-1] == theirs[:-1] and ours[-1] != theirs[-1]


@pytest.mark.oldest
def test_workers_serve_a_caller_who_has_lifted_the_mesh():
    with jax.set_mesh(None), Workers(2) as workers:
        assert list(workers.in_order([threading.get_ident])) != [threading.get_ident()]


def test_under_a_setting_that_cannot_be_copied_the_caller_works_alone():
    setting = jax.make_user_context(0)
    with setting(1), Workers(2) as workers:
        assert list(workers.in_order([lambda: setting.value])) == [1]


def test_an_error_stops_the_other_tasks():
    begun = threading.Event()

    def endless():
        begun.set()
        for _ in range(3000):
            stop_if_abandoned()
            time.sleep(0.01)
        begun.clear()

    with pytest.raises(ZeroDivisionError), Workers(2) as workers:
        list(workers.in_order([lambda: begun.wait(30) / 0, endless]))
    assert begun.is_set()


@pytest.mark.oldest
def test_the_answer_is_the_same_to_the_bit_whichever_chunk_ends_first(monkeypatch):
    def risky(key):
        return jnp.log(jax.random.normal(key, (3,)) + 2)

    run = Runner.run
    threads = set()

    def unevenly(self, first, *rest):
        threads.add(threading.get_ident())
        time.sleep(0.01 * (first % 3))
        return run(self, first, *rest)

    monkeypatch.setattr(cores, "usable_cores", lambda: 8)
    monkeypatch.setattr(Runner, "run", unevenly)
    with pytest.warns(RuntimeWarning, match="runs failed"):
        one, five = (fx.monte_carlo(risky, KEY, 1000, keep=True, cores=count) for count in (1, 5))
    close(one, five, 0)
    assert 2 < len(threads) <= 1 + 5


INTERRUPTED = """
import signal, sys, jax, filtrax as fx
signal.signal(signal.SIGINT, signal.default_int_handler)
fx.monte_carlo(jax.random.uniform, jax.random.key(0), 2**32, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_ctrl_c_stops_every_core_and_keeps_the_checkpoint(tmp_path):
    path = tmp_path / "run.npz"
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    command = [sys.executable, "-c", INTERRUPTED, path]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not path.exists() and process.poll() is None:
                time.sleep(0.05)
            time.sleep(1)  # less than the time between checkpoints, so only the interrupt saves any run
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=30)[1].endswith("KeyboardInterrupt\n")
        finally:
            process.kill()
    with np.load(path) as saved:
        done = json.loads(str(saved["header"]))["done"]
        again = fx.monte_carlo(jax.random.uniform, KEY, done)
        close(saved["mean"][0], again.mean, 1e-12)


def test_the_commands_flag_reaches_the_work(monkeypatch):
    def run(*_):
        raise ValueError(f"limited to {cores.core_count()}")

    monkeypatch.setattr(cores, "usable_cores", lambda: 8)
    monkeypatch.setattr(commands, "run", run)
    for count, message in (("3", "limited to 3"), ("0", "--cores is 0")):
        assert message in CliRunner().invoke(app, ["run", "nile", "--cores", count]).output
