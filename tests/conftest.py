"""Nearly all of the tests' time is compilation, so they skimp on it and keep what they compile.

The settings go through the environment, which subprocesses inherit and a caller can override.
"""

import gc
import os

os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.expanduser("~/.cache/filtrax-tests"))
os.environ.setdefault("XDG_CACHE_HOME", os.path.expanduser("~/.cache/filtrax-tests/home"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_ENTRY_SIZE_BYTES", "-1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")
# Tracing makes millions of small objects, which the collector would otherwise walk again and again.
gc.set_threshold(200_000, 20, 20)


@pytest.fixture(autouse=True, scope="module")
def forget_compilations():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def optimise_if_marked(request):
    usual = jax.config.read("jax_disable_most_optimizations")
    marked = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", usual and not marked)
    yield
    jax.config.update("jax_disable_most_optimizations", usual)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
