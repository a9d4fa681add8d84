import jax
import jax.numpy as jnp
import numpy as np
import pytest

from filtrax.core import chunks
from filtrax.core.chunks import Composition, prefixes
from filtrax.core.parallel import scan_composed
from filtrax.core.recursion import StepData
from tests.conformance.evaluator import interpreted
from tests.support import close

pytestmark = pytest.mark.oldest


def then(first, second):
    """Maps `x -> a x + b`, which do not commute."""
    return first[0] * second[0], second[0] * first[1] + second[1]


@pytest.mark.parametrize("count", [1, 2, 3, 6, 16, 23])
def test_prefixes_are_the_running_compositions(count):
    maps = tuple(np.random.default_rng(count).normal(size=(2, count)))
    expected = [(maps[0][0], maps[1][0])]
    for pair in list(zip(*maps, strict=True))[1:]:
        expected.append(then(expected[-1], pair))
    close(np.array(jax.jit(lambda maps: prefixes(then, maps))(maps)).T, np.array(expected), 1e-12)


@pytest.mark.parametrize("reverse", [False, True])
def test_blocks_and_padding_change_no_step(monkeypatch, reverse):
    monkeypatch.setattr(chunks, "_MOST_NUMBERS", 0)
    monkeypatch.setattr(chunks, "_LEAST_BLOCK", 50)
    monkeypatch.setattr(chunks, "_STEPS_PER_DOUBLING", 1)
    size = 139
    maps = tuple(np.random.default_rng(0).uniform(0.9, 1.1, (2, size)))
    composition = Composition((jnp.ones(()), jnp.zeros(())), then, then, lambda one, x: one[0] * x + one[1])

    def scanned(maps, length):
        data = StepData(None, None, None, None, length - jnp.arange(size))
        return scan_composed(
            data, lambda x, row: (row[0] * x + row[1], x), jnp.ones(()), maps, composition, reverse
        )

    run = interpreted(scanned, maps, np.int64(0))
    for length in (1, 47, 60, size):
        x = 1.0
        expected = np.zeros(size)
        for t in range(length)[:: -1 if reverse else 1]:
            expected[t] = x
            x = maps[0][t] * x + maps[1][t]
        close(run(maps, np.int64(length)), (x, expected), 1e-12)
