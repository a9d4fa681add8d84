import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

from tests.support import close

pytestmark = pytest.mark.slow

# Past 30, it would show a collective giving up.
LATENESS = float(os.environ.get("FILTRAX_TEST_LATENESS", 0.5))


@pytest.mark.oldest
@pytest.mark.parametrize("route", ["collectives", "files"])
def test_two_processes_agree_wait_for_each_other_and_stop_together(route, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    folder = str(tmp_path) if route == "files" else None
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.experiments.peer", json.dumps([address, i, folder, LATENESS])],
            cwd=Path(__file__).parents[2],
            stdout=subprocess.PIPE,
        )
        for i in (0, 1)
    ]
    try:
        printed = [one.communicate(timeout=120 + 2 * LATENESS)[0] for one in processes]
    finally:
        for one in processes:
            one.kill()
    assert [one.returncode for one in processes] == [0, 0]
    first, second = (json.loads(text.splitlines()[-1]) for text in printed)

    draws = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(jax.random.key(0), i)))(jnp.arange(101))
    for endings in (first, second):
        close([endings["late"], endings["mesh"]], [draws, draws], 1e-12)
        assert "process 1 has a call that differs in key" in endings["key"]
        assert "process 1 has a call that differs in runs" in endings["runs"]
        assert "process 1 has another experiment" in endings["experiment"]
    causes = {
        "argument": "ValueError: runs is 0",
        "error": "ZeroDivisionError",
        "interrupt": "KeyboardInterrupt",
    }
    for name, cause in causes.items():
        assert second[name].startswith(cause)
        assert first[name].startswith("RuntimeError: process 1 stopped") and cause in first[name]
    if folder:  # a refused call leaves nothing, and a stopped one its progress
        kept = {f"{name}.{i}" for name in ("late", "error", "interrupt", "mesh") for i in (0, 1)}
        assert {path.name for path in tmp_path.iterdir()} == kept
