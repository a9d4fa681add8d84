import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax.emissions import Gaussian, Poisson
from tests.models.hmm import oracle
from tests.models.hmm.oracle import Paths, random_chain
from tests.support import close

pytestmark = pytest.mark.oldest

batch = jax.jit(jax.vmap(fx.loglik, (None, 0)))
across_series = jax.jit(lambda model, ys: model.runner().shared_logliks(model.recursion(), ys))


@pytest.mark.parametrize(
    ("emission", "states", "length"), [(oracle.autoregressive, 2, 11), (oracle.gaussian, 10, 3)]
)
@pytest.mark.optimised
def test_a_batch_equals_path_enumeration(emission, states, length):
    ys = np.random.default_rng(0).normal(size=(49, length))
    ys[ys > 1.5] = np.nan
    initial, transition = random_chain(np.random.default_rng(1), states, sparse=False)
    drawn = [emission(np.random.default_rng(2), states, y) for y in ys]
    expected = [Paths(initial, transition, densities).loglik for _, densities in drawn]
    close(across_series(fx.HMM(initial, transition, drawn[0][0]), ys), expected)


@pytest.mark.parametrize(
    ("stay", "scale", "values"),
    [(0.9, 1.0, [39.0]), (0.9, 1e-150, [39.0, 0.0, 0.0, 0.0]), (1.0, 1.0, [0.0])],
    ids=["outlier", "underflow, then spikes", "zero transitions"],
)
def test_series_out_of_range_take_the_general_route(stay, scale, values):
    model = fx.HMM([0.5, 0.5], [[stay, 1 - stay], [0.2, 0.8]], Gaussian([0.0, 0.5], [scale, 1.0]))
    ys = np.random.default_rng(0).normal(size=(8, 12))
    ys[3, : len(values)] = values
    assert np.isnan(across_series(model, ys)[3])
    close(batch(model, ys), [fx.loglik(model, y) for y in ys], 1e-12)


def test_bad_data_spoils_only_its_own_series():
    ys = np.ones((8, 5))
    ys[2, 1] = 0.5
    found = batch(fx.HMM(None, [[0.9, 0.1], [0.2, 0.8]], Poisson([1.0, 3.0])), ys)
    assert np.isnan(found).tolist() == [row == 2 for row in range(8)]
