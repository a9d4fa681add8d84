import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import filtrax as fx
from tests.models.long_memory.oracle import noise_loglik, operator
from tests.support import all_finite, close

pytestmark = pytest.mark.slow

THETAS, STATES = np.array([2.8, 3.2, 3.6]), np.array([0.2, 0.45])
Y = np.random.default_rng(0).uniform(0.3, 0.9, 10)


def orbits(length):
    x = [np.tile(STATES, 3)]
    for _ in range(length - 1):
        x.append(THETAS.repeat(2) * x[-1] * (1 - x[-1]))
    return np.transpose(x)


def test_equals_each_points_own_likelihood():
    prior, y = np.random.default_rng(0).dirichlet(np.ones(6)), np.where(np.arange(10) == 4, np.nan, Y)
    for memory in (0, 0.6, -0.4):
        joint = np.log(prior) + noise_loglik(y - orbits(10), 0.3, memory)
        result = fx.smooth(fx.Deterministic("logistic", THETAS, STATES, 0.3, memory, prior.reshape(3, 2)), y)
        found = result.loglik, result.smoothed.mean, result.filtered.theta.mean[-1]
        close(
            found,
            (np.logaddexp.reduce(joint), softmax(joint) @ orbits(10), softmax(joint) @ THETAS.repeat(2)),
            1e-6,
        )


def test_the_gradient_in_the_memory_is_not_lost_at_zero():
    def loglik(memory):
        return fx.loglik(fx.Deterministic("logistic", THETAS, STATES, 0.3, memory), Y)

    close(jax.grad(loglik)(0.0), (loglik(1e-5) - loglik(-1e-5)) / 2e-5, 1e-7)


def test_plug_in_is_theorem_eight_three():
    x, differencing, weights, means = orbits(10), operator(-0.5, 10), np.ones(6), np.zeros(10)
    for t in range(10):
        history = np.where(np.arange(10) >= t - 1, x, means)
        weights = weights * stats.norm.pdf((Y - history) @ differencing[t], scale=0.3)
        means[t] = weights @ x[:, t] / weights.sum()
    close(
        fx.filter(
            fx.Deterministic("logistic", THETAS, STATES, 0.3, 0.5), Y, method=fx.PlugIn()
        ).filtered.mean,
        means,
        1e-6,
    )


def test_diverging_orbits_get_no_weight():
    y = np.r_[np.full(20, np.nan), Y]
    model = fx.Deterministic(lambda theta, x: theta * x * (1 - x), [3.2, 9.0], [0.3], 0.3, 0.2)
    result = fx.smooth(model, y)
    assert all_finite((result, jax.grad(fx.loglik)(model, y))) and result.smoothed.theta.weights[
        0
    ].tolist() == [1, 0]
    close(result.loglik, fx.loglik(fx.Deterministic("logistic", [3.2], [0.3], 0.3, 0.2), y) + np.log(0.5))
    with pytest.raises(fx.FilterError, match="every orbit has diverged"):
        fx.filter(fx.Deterministic("logistic", [9.0], [0.3], 0.3, 0.2), y)


def test_refining_resolves_a_collapsed_posterior():
    _, y = fx.simulate(fx.Deterministic("cosine", [1.2], [0.3], 0.05), jax.random.key(0), 300)
    coarse = fx.Deterministic("cosine", jnp.linspace(0.5, 2, 30), jnp.linspace(0, 1, 21), 0.05)
    assert fx.filter(coarse, y).filtered.collapsed[-1]
    model, rounds, collapsed = coarse.refine(y)
    result = fx.filter(model, y)
    assert rounds > 0 and not collapsed and not result.filtered.collapsed[-1]
    assert abs(result.filtered.theta.mean[-1] - 1.2) < 3 * result.filtered.theta.std[-1] < 0.01
    close(result.predicted.theta.mean[0], 1.25, 1e-3)
