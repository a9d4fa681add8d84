"""What the command does before any work: its arguments, and its cache."""

import inspect
import os
import subprocess
import sys

import pytest

import filtrax as fx
from filtrax.io import bundled, specs
from filtrax_command import options

pytestmark = pytest.mark.oldest

NILE = bundled.path("nile")


def command(*arguments, before="", **environment):
    settings = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    return subprocess.run(
        [sys.executable, "-c", f"{before}from filtrax_command.app import main; main()", *map(str, arguments)],
        env=settings | environment,
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        (["--help"], 0, "Fit state-space models"),
        (["--version"], 0, f"filtrax {fx.__version__}"),
        (["fit", NILE, "--model", "hm"], 2, "did you mean 'hmm'?"),
        (["fit", NILE, "--model", "hmm", "--states", "two"], 2, "--states"),
        (["run", "absent.toml"], 2, "absent.toml: No such file"),
    ],
)
def test_answers_without_jax(arguments, status, said):
    result = command(*arguments, before="import sys; sys.modules['jax'] = None; ", NO_COLOR="1")
    assert result.returncode == status and said in result.stdout + result.stderr


def test_its_lists_are_the_librarys():
    classes = {name: one if inspect.isclass(one) else one.__self__ for name, one in specs.FAMILIES.items()}
    assert set(classes) == {*options.FAMILIES, "switching"}
    assert set(options.FAMILIES) == {name for name, cls in classes.items() if hasattr(cls, "from_data")}
    assert {*options.EMISSIONS, "independent"} == set(specs.EMISSIONS) and options.EXAMPLES == bundled.NAMES


@pytest.mark.example
@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is set as on Linux")
def test_the_cache_changes_nothing_but_the_time(tmp_path):
    folder = tmp_path / "cache" / "filtrax"

    def run(*flags):
        result = command("run", "nile", "--out", tmp_path / "out", *flags, XDG_CACHE_HOME=str(folder.parent))
        assert result.returncode == 0 and "cache" not in result.stderr
        return result.stdout, (tmp_path / "out" / "states.csv").read_text()

    expected = run("--no-cache")
    assert not folder.exists()
    assert run() == expected
    stored = {path: path.stat().st_size for path in folder.iterdir()}
    assert run() == expected and set(folder.iterdir()) == set(stored)
    for path in stored:
        path.write_bytes(b"damaged")
    assert run() == expected and all(path.read_bytes() != b"damaged" for path in folder.iterdir())
