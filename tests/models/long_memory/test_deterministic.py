import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import filtrax as fx
from filtrax.models.long_memory.refining import _regridded
from tests.models.long_memory.oracle import noise_loglik, operator
from tests.support import all_finite, close, on_host

pytestmark = pytest.mark.slow

THETAS = np.array([2.8, 3.2, 3.6])
STATES = np.array([0.2, 0.45])
Y = np.random.default_rng(0).uniform(0.3, 0.9, 10)


def orbits(length):
    x = [np.tile(STATES, 3)]
    for _ in range(length - 1):
        x.append(THETAS.repeat(2) * x[-1] * (1 - x[-1]))
    return np.transpose(x)


def test_equals_each_points_own_likelihood():
    prior = np.random.default_rng(0).dirichlet(np.ones(6))
    y = np.where(np.arange(10) == 4, np.nan, Y)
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
    x = orbits(10)
    differencing = operator(-0.5, 10)
    weights = np.ones(6)
    means = np.zeros(10)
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


def test_refining_finds_a_narrow_peak_or_says_that_nothing_fits():
    x = [0.3]
    for _ in range(199):
        x.append(3.63 * x[-1] * (1 - x[-1]))
    y = x + 0.05 * np.asarray(jax.random.normal(jax.random.split(jax.random.key(0))[1], (200,)))
    coarse = fx.Deterministic("logistic", np.linspace(2.5, 4, 30), np.linspace(0.05, 0.95, 20), 0.05)
    model, _, collapsed = coarse.refine(y)

    thetas = np.asarray(model.thetas)
    states = np.asarray(model.states)
    joint = np.log(model.prior)
    for value in y:
        joint = joint + stats.norm.logpdf(value, states, 0.05)
        states = thetas[:, None] * states * (1 - states)
    assert not collapsed and softmax(joint).sum(1) @ (thetas - 3.63) ** 2 < 0.005**2

    with pytest.warns(UserWarning, match="no orbit fits the data"):
        assert model.refine(y + 0.05, rounds=0).collapsed


def test_regridding_keeps_a_priors_far_tail():
    masses = _regridded(np.array([1, 1e-30, 1e-60]), np.arange(3.0), np.array([0, 1, 1.5, 2]))
    close(masses / [1, 0.75e-30, 0.25e-30, 0.75e-60], 1.0)


def test_orbits_that_diverge_after_the_data_keep_their_weight():
    y = np.r_[0.1, 0.378, 0.9875, np.full(30, np.nan)]
    both = fx.Deterministic("logistic", [3.9, 4.2], [0.1], 0.2)
    x = np.array([[0.1, 0.09 * theta, 0.09 * theta**2 * (1 - 0.09 * theta)] for theta in (3.9, 4.2)])
    weights = softmax(noise_loglik(y[:3] - x, 0.2, 0))
    result, ahead = on_host((fx.smooth(both, y), fx.forecast(both, y[:3], 30)))
    close(result.smoothed.mean[:3], weights @ x)
    close((result.smoothed.theta.mean, result.filtered.theta.mean[2:]), (weights @ [3.9, 4.2],) * 2)
    close(np.asarray(ahead.state.diverged)[[0, -1]], [0, weights[1]])
    assert ahead.state.weights[-1].tolist() == [1, 0]

    with pytest.raises(fx.FilterError, match="every orbit has diverged") as failure:
        fx.forecast(fx.Deterministic("logistic", [4.2, 4.3], [0.1], 0.2), y[:3], 30)
    assert np.isnan(failure.value.result.state.mean[-1]) and np.isnan(
        failure.value.result.observation.var[-1]
    )


def test_the_first_state_can_collapse_alone():
    model = fx.Deterministic("cosine", np.linspace(0.5, 2, 30), np.linspace(0, 1, 21), 0.01)
    result = on_host(fx.filter(model, np.r_[0.31, np.full(299, np.nan)]))
    assert result.filtered.collapsed[0] and not result.predicted.collapsed[0]


def test_bad_maps_and_priors_are_named():
    for dynamics in (lambda theta, x: theta * np.cos(x), lambda theta, x: x if x < 0.5 else theta):
        with pytest.raises(ValueError, match=r"jax\.numpy.*jnp\.where"):
            fx.Deterministic(dynamics, [1.0], [0.1], 0.1)
    with pytest.raises(ValueError, match="prior is zero everywhere"):
        fx.Deterministic("logistic", [1.0], [0.1], 0.1, prior=[[0.0]])


def test_an_outlier_that_rounding_makes_uninformative_adds_no_mass():
    model = fx.Deterministic("logistic", THETAS, STATES, 0.3, 0)
    after = fx.filter(model, [1e18, 0.5]).step_loglik[1]
    close(after, np.log(stats.norm.pdf(0.5, orbits(2)[:, 1], 0.3).mean()))
