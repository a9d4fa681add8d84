import functools

import jax
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from tests.conformance.evaluator import interpreted
from tests.models.switching.examples import random_switching
from tests.models.switching.oracle import Enumeration
from tests.support import all_finite, close, on_host

pytestmark = pytest.mark.slow

LENGTH = 5
VOLATILITY = 0.5, 0.99, np.sqrt(1 - 0.99**2), 0.5


@functools.cache
def learned(refine):
    truth = fx.StochasticVolatility(*VOLATILITY)
    return fx.Switching.approximate(truth, 3, jax.random.key(0), steps=10_000, refine=refine)


@pytest.mark.parametrize("feedback", [False, True], ids=["form 15", "form 16"])
def test_equals_enumeration_of_regime_paths(feedback):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        model = random_switching(rng, feedback=feedback)
        y = rng.normal(size=(LENGTH, 2))
        result, ahead = on_host((fx.smooth(model, y), fx.forecast(model, y[:3], 2)))
        exact = [Enumeration(model, LENGTH).given(y[:seen]) for seen in range(LENGTH + 1)]
        answers = [(one.loglik, one.mean, one.cov, one.regime_probs) for one in exact]
        close(result.loglik, answers[-1][0])
        for law, seen in (
            (result.predicted, lambda t: t),
            (result.filtered, lambda t: t + 1),
            (result.smoothed, lambda t: -1),
        ):
            mean, cov, probs = (
                np.array([answers[seen(t)][part][t] for t in range(LENGTH)]) for part in (1, 2, 3)
            )
            close((law.mean, law.cov, law.regime_probs), (mean[:, :2], cov[:, :2, :2], probs))
        _, mean, cov, _ = answers[3]
        close((ahead.state.mean, ahead.state.cov), (mean[3:, :2], cov[3:, :2, :2]))
        close((ahead.observation.mean, ahead.observation.cov), (mean[3:, 2:], cov[3:, 2:, 2:]))


def test_simulation_matches_the_filter():
    model = random_switching(np.random.default_rng(0))
    regimes, x, y = model.sample_with_regimes(jax.random.key(0), 20_000)
    law = fx.filter(model, y).filtered
    close(np.mean((law.mean - x) ** 2, 0) / law.var.mean(0), 1.0, 0.03)
    close(np.mean(regimes), law.regime_probs[:, 1].mean(), 0.01)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_learning_and_refining_approach_the_optimal_filter():
    truth = fx.StochasticVolatility(*VOLATILITY)
    x, y = fx.simulate(truth, jax.random.key(1), 20_000)
    optimum = np.mean((fx.filter(truth, y, method=fx.Grid(128)).filtered.mean - x) ** 2)
    laws = [fx.filter(learned(steps), y).filtered for steps in (0, 300)]
    plain, refined = (np.mean((law.mean - x) ** 2) for law in laws)
    assert optimum < refined < 1.25 * optimum < plain < 0.35
    close(laws[1].var.mean() / refined, 1.0, 0.2)


@pytest.mark.optimised
def test_refining_leaves_the_forecast_of_returns_unbiased():
    """Whatever came before, a return has mean zero. Far ahead, its variance is `beta² E[exp(x)]`."""
    _, y = fx.simulate(fx.StochasticVolatility(*VOLATILITY), jax.random.key(5), 4000)

    @jax.jit
    def forecasts(model):
        law = jax.vmap(lambda y: fx.forecast(model, y, 400).observation)(y.reshape(-1, 40))
        return law.mean / law.std, law.var[0, -1]

    (plain, _), (refined, far_var) = (forecasts(learned(steps)) for steps in (0, 300))
    # The mean of the 10,000 returns that it learnt from has this standard error.
    assert np.abs(refined.mean(0)).max() < 0.01
    assert np.mean(refined[:, 0] ** 2) < 2 * np.mean(plain[:, 0] ** 2)
    close(far_var / (0.25 * np.e), 1.0, 0.05)


@pytest.mark.optimised
def test_a_learned_model_uses_the_observation_after_a_gap():
    model = learned(0)
    series = np.array([[0.3, np.nan, 0.01], [0.3, np.nan, 4.0]])
    run = interpreted(lambda y: fx.filter(model, y).filtered.mean[2], series[0])
    calm, crash = map(run, series)
    close([calm, crash], [Enumeration(model, 3).given(y).mean[2, 0] for y in series])
    assert crash > calm + 1


def test_learning_from_a_sample_with_absent_pairs_and_any_units():
    """The state only ever climbs, so most pairs of regimes never occur."""
    rng = np.random.default_rng(0)
    x = np.c_[np.repeat([0.0, 5, 10, 15], 50), np.zeros(200)] + rng.normal(size=(200, 2))
    y = x[:, 0] + rng.normal(size=200)
    plain, scaled = (fx.Switching.approximate((c * x + c, c * y), 4, feedback=True) for c in (1, 1e-6))
    assert all_finite(plain) and (np.linalg.eigvalsh(plain.cov) > 0).all()
    means = fx.filter(plain, y[::-1]).filtered.mean
    assert np.mean((means[:, 0] - 1 - x[::-1, 0]) ** 2) < 1
    close(fx.filter(scaled, 1e-6 * y[::-1]).filtered.mean * 1e6, means, 1e-6)
    with pytest.raises(ValueError, match=r"observations\[3\] is nan"):
        fx.Switching.approximate((x, np.where(np.arange(200) == 3, np.nan, y)), 2)


def test_an_observation_that_needs_no_lag_counts_after_a_gap():
    chain = np.array([[0.9, 0.1], [0.1, 0.9]])
    means = np.array([0.0, 5.0])
    y = np.array([0, np.nan, 5])
    both = np.c_[means, means]
    zeros = np.zeros((2, 2, 1, 1))
    covs = np.tile(np.eye(2), (2, 2, 1, 1))
    model = fx.Switching([0.5, 0.5], chain, both, covs[0], zeros, zeros, np.stack([both, both]), covs)
    twin = fx.filter(fx.HMM([0.5, 0.5], chain, fx.emissions.Gaussian(means, 1.0)), y)
    result = fx.filter(model, y[:, None])
    close((result.loglik, result.filtered.mean[:, 0]), (twin.loglik, twin.filtered.probs @ means))


def test_regimes_that_tie_on_an_outlier_share_the_mass():
    pair = np.zeros((2, 2))
    cov = np.broadcast_to(np.eye(2), (2, 2, 2, 2))
    model = fx.Switching([0.5, 0.5], pair + 0.5, pair, cov[0], pair, pair, np.zeros((2, 2, 2)), cov)
    result = fx.filter(model, [1e10, 0.3])
    close((result.filtered.regime_probs, result.step_loglik[1]), (0.5, stats.norm.logpdf(0.3)))
