"""The transforms through XLA and on real devices, and the modes that JAX checks while it runs."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import filtrax as fx
from tests.conformance.test_transforms import strict_promotion
from tests.support import all_finite, close

pytestmark = [pytest.mark.slow, pytest.mark.oldest]

Y = np.random.default_rng(0).normal(size=40).cumsum()
CHAIN = fx.HMM(None, [[0.9, 0.1], [0.2, 0.8]], fx.emissions.Autoregressive([-1, 1], [[0.5], [0.9]], [1, 1]))


@pytest.mark.parametrize("model", ["kalman", "hmm"])
def test_a_batch_on_two_devices(model):
    command = [sys.executable, "-m", "tests.conformance.on_devices", model]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.optimised
def test_the_gradient_of_a_square_minibatch():
    ys = np.abs(np.random.default_rng(0).normal(size=(6, 6))) + 0.1

    def loss(phi, y):
        result = fx.filter(fx.StochasticVolatility(0.5, phi, 0.4, 0.5), y, method=fx.Grid(80))
        return ((result.filtered.mean - y) ** 2).sum()

    single = jax.jit(jax.value_and_grad(loss))
    found = jax.jit(jax.value_and_grad(lambda phi: jax.vmap(loss, (None, 0))(phi, ys).sum()))(0.8)
    close(np.array(found), np.sum([single(0.8, y) for y in ys], 0))


def test_a_fit_under_strict_promotion_and_debug_nans():
    y = Y + np.random.default_rng(1).normal(size=len(Y))
    with strict_promotion(), jax.debug_nans(True):
        fit = fx.fit(fx.LinearGaussian.from_data(y), y)
        assert fit.converged and "BIC" in str(fit) and all_finite(fit.stderr)


def test_a_law_takes_whole_numbers_under_strict_promotion():
    with strict_promotion():
        close(fx.distributions.Normal(np.arange(3), 1).quantile(0.5), [0, 1, 2])


def test_streams_with_lags_under_strict_promotion_and_debug_nans():
    learner = fx.OnlineEM(burn_in=20)
    with strict_promotion(), jax.debug_nans(True):
        state, row = fx.step(CHAIN, fx.init(CHAIN, lag=2), Y[0])
        learnt, _ = learner.update(learner.init(CHAIN), Y)
        gradient = jax.grad(fx.loglik)(CHAIN, Y)
    assert all_finite((state, row, learnt.model, gradient))


@pytest.mark.parametrize(
    "family",
    ["LinearGaussian", "HMM", "StochasticVolatility", "Multiplicative", "FractionalLinear", "FractionalHMM"],
)
def test_guessing_and_fitting_trace_under_strict_promotion(family):
    with strict_promotion():
        found = jax.eval_shape(lambda y: fx.fit(getattr(fx, family).from_data(y), y).bic, Y)
    assert found.dtype == np.float64
