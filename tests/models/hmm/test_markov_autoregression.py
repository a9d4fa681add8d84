"""Hamilton's model against every path, and against the published fits."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

import filtrax as fx
from tests.models.hmm.oracle import random_chain
from tests.reference.published import filardo, switching_series
from tests.support import close

pytestmark = pytest.mark.slow


def enumerated(model, y, u, z):
    """Every path, its log density with the data, and its mean for the last observation."""
    paths = np.array(list(itertools.product(range(model.states), repeat=len(y))))
    times = np.arange(len(y))
    moves = special.log_softmax(
        np.log(model.transition) + model.transition_slopes[..., 0] * z[: len(y), None, None], -1
    )
    logs = np.log(model.initial)[paths[:, 0]] + np.asarray(moves)[
        times[:-1], paths[:, :-1], paths[:, 1:]
    ].sum(1)
    levels = np.asarray(model.mean + u[: len(y), None] * model.slopes[:, 0])[times, paths]
    for t in range(model.lags, len(y)):
        lagged = (y - levels)[:, t - model.lags : t][:, ::-1]
        mean = levels[:, t] + (np.asarray(model.coefficients)[paths[:, t]] * lagged).sum(1)
        logs += np.nan_to_num(stats.norm.logpdf(y[t], mean, np.asarray(model.scale)[paths[:, t]]))
    return paths, logs


def example(states, lags):
    rng = np.random.default_rng(states)
    parameters = rng.normal(size=states), rng.uniform(-0.4, 0.4, (states, lags)), rng.uniform(0.5, 1, states)
    slopes = {
        "slopes": rng.normal(size=(states, 1)),
        "transition_slopes": rng.normal(size=(states, states, 1)),
    }
    return fx.MarkovAutoregression(*random_chain(rng, states), *parameters, **slopes), rng


@pytest.mark.parametrize(("states", "lags"), [(2, 3), (3, 1)])
def test_it_equals_enumeration_for_each_series_own_inputs(states, lags):
    model, rng = example(states, lags)
    ys, inputs, total = [], [], 0
    for length in (9, 7):
        y, u, z = rng.normal(size=(3, length))
        y[1] = np.nan
        given = {"emission": u, "transition": z}
        paths, logs = enumerated(model, y, u, z)
        weights = special.softmax(logs)
        marginals = np.array([np.bincount(column, weights) for column in paths.T])
        result = fx.smooth(model, y, inputs=given)
        close((result.loglik, result.smoothed.probs), (special.logsumexp(logs), marginals))
        close(fx.viterbi(model, y, inputs=given), paths[logs.argmax()])
        draws = np.asarray(fx.sample_paths(model, y, jax.random.key(0), 4000, inputs=given))
        close((draws[:, 1:] == draws[:, :-1]).mean(0), weights @ (paths[:, 1:] == paths[:, :-1]), 0.03)
        ys.append(y)
        inputs.append(given)
        total += special.logsumexp(logs)
    close(fx.fit(model, ys, inputs=inputs, max_steps=0, tolerance=0).loglik, float(total))


def test_gaps_and_forecasts_have_the_law_of_the_likelihood():
    model, rng = example(2, 2)
    y, u, z = rng.normal(size=(3, 9))
    given = {"emission": u, "transition": z}
    grid = np.linspace(-12, 12, 121)
    pairs = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2)
    logliks = jax.jit(jax.vmap(lambda y: fx.loglik(model, y, inputs=given)))
    for places in ([3, 5], [7, 8]):
        filled = np.tile(y, (len(pairs), 1))
        filled[:, places] = pairs
        weights = special.softmax(logliks(filled))
        expected = weights @ pairs, weights @ pairs**2 - (weights @ pairs) ** 2
        law = fx.impute(model, np.where(np.isin(np.arange(9), places), np.nan, y), inputs=given)
        close((np.asarray(law.mean)[places], np.asarray(law.var)[places]), expected)
    ahead = fx.forecast(model, y[:7], 2, inputs=given).observation
    close((ahead.mean, ahead.var), expected)


def test_hamiltons_fit_to_national_product():
    """EViews' estimates and standard errors."""
    y = switching_series("rgnp", "test_markov_autoregression")
    fit = fx.fit(fx.MarkovAutoregression.from_data(y, 2, 4, shared=["scale", "coefficients"]), y)
    close(fit.loglik, -181.26339, 1e-7)
    close(
        (fit.model.mean, fit.stderr.mean),
        (np.array([-0.358811, 1.163516]), np.array([0.2645396, 0.0745187])),
        1e-4,
    )
    close(fit.stderr.coefficients[0], [0.1199942, 0.137663, 0.1069103, 0.1105311], 1e-4)
    assert "expected duration of each state: 4.076, 10.43" in str(fit)


def test_filardos_fit_with_a_leading_indicator():
    """EViews' sample begins at the second row, and its chain starts from the first row's indicator."""
    y, leading = filardo()
    y[0] = np.nan
    given = {"transition": leading}
    fit = fx.fit(
        fx.MarkovAutoregression.from_data(y, 2, 4, inputs=given, shared=["scale", "coefficients"]),
        y,
        inputs=given,
    )
    close(fit.loglik, -586.5718, 1e-7)
    close(fit.model.transition_slopes[..., 0], [[0, 0.9945672], [-1.7702123, 0]], 1e-4)
    assert (fit.stderr.transition_slopes[[0, 1], [1, 0]] > 0).all()


def test_three_regimes_of_the_federal_funds_rate():
    """Stata stops at -189.89493, and statsmodels at -182.27188, which EM reaches. L-BFGS goes higher."""
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    rate, gap, inflation = map(switching_series, ("fedfunds", "ogap", "inf"))
    y = rate[4:]
    u = np.c_[rate[3:-1], gap[4:], inflation[4:]]
    guess = fx.HMM.from_data(y, 3, inputs=u, shared=["scale"])
    close(fx.fit(guess, y, fx.EM(), inputs=u).loglik, -182.27188, 1e-7)
    fit = fx.fit(guess, y, inputs=u)
    assert fit.loglik > -182.27189 and (fit.stderr.emission.slopes > 0).all()
    emission = fit.model.emission
    theirs = np.r_[
        fit.model.transition.T[:2].ravel(), emission.mean, emission.slopes.T.ravel(), emission.scale**2
    ]
    close(fit.loglik, float(MarkovRegression(y, 3, exog=u).loglike(theirs)), 1e-7)
