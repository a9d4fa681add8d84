import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax import emissions
from tests.support import close

LEFT_TO_RIGHT = [[0.99, 0.01, 0], [0, 0.99, 0.01], [0, 0, 1]]


def answers(model, y, method=None):
    result = fx.smooth(model, y, method=method)
    return result.step_loglik, result.smoothed.probs, fx.viterbi(model, y, method=method)


@pytest.mark.slow
def test_float32_when_the_only_states_in_reach_are_the_least_likely():
    """The chain has left the state that fits the outliers, by 5,000 in log density at each."""
    model = fx.HMM([1, 0, 0], LEFT_TO_RIGHT, emissions.Gaussian([-100, 0.5, -0.5], 1.0))
    y = np.random.default_rng(0).normal(np.repeat([0.5, -0.5], 200)).astype(np.float32)
    y[150:170] = -100
    expected = answers(model, y.astype(float))
    with jax.enable_x64(False):
        found = answers(
            fx.HMM([1, 0, 0], LEFT_TO_RIGHT, emissions.Gaussian([-100, 0.5, -0.5], 1.0)), y, fx.Parallel()
        )
    close(found, expected, 1e-4)


@pytest.mark.slow
def test_impossible_data_is_named_at_its_own_step():
    model = fx.HMM([1, 0, 0], LEFT_TO_RIGHT, emissions.Categorical(np.eye(3)))
    y = np.repeat([0, 1, 0, 2], [50, 50, 1, 49])
    with pytest.raises(fx.FilterError, match="at step 100, the observation has probability zero"):
        fx.filter(model, y, method=fx.Parallel())


def test_em_takes_the_same_steps():
    truth = fx.HMM([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], emissions.Gaussian([-1, 1], [0.5, 1]))
    y = np.array(fx.simulate(truth, jax.random.key(0), 150)[1])
    y[140:] = np.nan
    fits = [
        fx.fit(truth, y, fx.EM(), method=method, max_steps=3, tolerance=0) for method in (fx.Parallel(), None)
    ]
    close(*((fit.model, fit.trace) for fit in fits))


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"Parallel.* does not suit this StochasticVolatility"):
        fx.loglik(fx.StochasticVolatility(0.5, 0.9, 0.4, 0.5), [1.0], method=fx.Parallel())
    long_memory = fx.MarkovAutoregression(None, [[0.9, 0.1], [0.2, 0.8]], [-1, 1], np.full((1, 8), 0.1), 1)
    with pytest.raises(ValueError, match="512 histories, but Parallel takes at most 256"):
        fx.loglik(long_memory, np.ones(20), method=fx.Parallel())
