"""`viterbi` and `sample_paths`, batched, against enumeration."""

import functools

import jax
import numpy as np
import pytest

import filtrax as fx
from tests.conformance.evaluator import interpreted
from tests.conformance.subject import stacked, with_gaps
from tests.models.switching.examples import changed, persistent_switching
from tests.models.switching.oracle import Enumeration
from tests.support import close

pytestmark = pytest.mark.slow

LENGTH = 6
DRAWS = 2000
# Each is a batch. One that is all complete takes its own route.
GAPS = {
    "complete": (np.s_[:0], np.s_[:0]),
    "short": (np.s_[2:4], ([0, 0, 2, 3, 5], [0, 1, 0, 1, 0])),
    "a tail, and a long one": (np.s_[2:], np.s_[1:5]),
}
MODELS = [persistent_switching(np.random.default_rng(seed), 3) for seed in range(2)]


@functools.cache
def program():
    def verbs(model, y, key):
        return fx.viterbi(model, y), fx.sample_paths(model, y, key, DRAWS)

    keys = jax.random.split(jax.random.key(0))
    run = interpreted(jax.jit(jax.vmap(verbs)), stacked(MODELS), np.zeros((2, LENGTH, 2)), keys)
    return lambda models, ys: run(stacked(models), np.stack(ys), keys)


def check_draws(x, exact):
    """The moments of the whole path and the shape of each marginal, within 4.5 standard errors."""
    limit = 4.5 / np.sqrt(DRAWS)
    offsets = x - exact.mean[:, 0]
    products = offsets[:, :, None] * offsets[:, None]
    assert (np.abs(offsets.mean(0)) < limit * offsets.std(0)).all()
    assert (np.abs(products.mean(0) - exact.joint_cov[:, 0, :, 0]) < limit * products.std(0)).all()
    for t in range(LENGTH):
        for level in (0.1, 0.5, 0.9):
            error = exact.cdf(t, 0, np.quantile(x[:, t], level)) - level
            assert abs(error) < limit * np.sqrt(level * (1 - level))


@pytest.mark.parametrize("gaps", GAPS.values(), ids=GAPS)
def test_paths_equal_enumeration(gaps):
    enumerations = [Enumeration(model, LENGTH) for model in MODELS]
    rng = np.random.default_rng(1)
    ys = [with_gaps(one.draw(rng), gap) for one, gap in zip(enumerations, gaps, strict=True)]
    for enumeration, y, regimes, x in zip(enumerations, ys, *program()(MODELS, ys), strict=True):
        exact = enumeration.given(y)
        close(regimes, exact.paths[exact.weights.argmax()])
        assert x.shape == (DRAWS, LENGTH, 1)
        check_draws(x[..., 0], exact)


def test_a_failure_voids_only_its_own_paths():
    singular = changed(MODELS[1], cov=np.zeros((3, 3, 3, 3)))
    regimes, x = program()([MODELS[0], singular], np.zeros((2, LENGTH, 2)))
    assert (regimes[0] >= 0).all() and np.isfinite(x[0]).all()
    assert (regimes[1] == -1).all() and np.isnan(x[1]).all()
