import equinox as eqx
import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.stattools import kpss

import filtrax as fx
from filtrax.choosing import differencing
from filtrax.core import binding
from filtrax.core.routes import Route
from filtrax.core.scan import Series
from tests.models.structured import oracle
from tests.support import close, no_compilation

RNG = np.random.default_rng(0)
U = RNG.normal(size=(46, 2))
Y = RNG.normal(size=40).cumsum()
GAPPY = np.where(np.isin(np.arange(40), [0, 3, 4, 20, 39]), np.nan, Y)
MODELS = {
    "white": lambda: fx.ARIMA(scale=2.0, mean=1.0),
    "stationary": lambda: fx.ARIMA([0.5, -0.3], [0.4], [0.6], [], 0.7, mean=-1.0, period=3),
    "airline": lambda: fx.ARIMA([], [-0.4], [], [-0.6], 1.3, differences=1, seasonal_differences=1, period=4),
    "drift": lambda: fx.ARIMA(
        0.8, [0.2, 0.3], scale=0.9, drift=0.3, coefficients=[1, -2], seasonal_differences=1, period=4
    ),
}


def inputs_for(model):
    return None if model.coefficients is None else U


def each_quick_likelihood(model, y, inputs=None):
    bound, y = binding.bound(model, y, inputs, None)

    @eqx.filter_jit
    def run(bound, y):
        return [
            form()
            for form in bound.runner().quick_likelihoods(bound.recursion(), Series(y, None, Route.BOTH))
        ]

    return run(bound, y)


@pytest.mark.parametrize("name", MODELS)
def test_each_form_of_the_likelihood_is_the_dense_one(name):
    model = MODELS[name]()
    dense = oracle.arima(model, 46, inputs_for(model))
    for y, expected in (
        (Y, [True, True]),
        (np.r_[Y[:30], [np.nan] * 10], [True, True]),
        (GAPPY, [False, True]),
    ):
        found = each_quick_likelihood(model, y, inputs_for(model))
        assert [holds for _, holds in found] == expected
        for value, holds in found:
            if holds:
                close(value, dense.loglik(y))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stationary", "drift"])
def test_forecasts_and_gaps_are_the_dense_ones(name):
    model = MODELS[name]()
    inputs = inputs_for(model)
    dense = oracle.arima(model, 46, inputs)
    mean, var = dense.given(GAPPY)
    ahead = fx.forecast(model, GAPPY, 6, inputs=inputs)
    close((ahead.observation.mean, ahead.observation.var), (mean[40:], var[40:]))
    filled = fx.impute(model, GAPPY, inputs=inputs)
    close((filled.mean, filled.var), (mean[:40], var[:40]), 1e-8)
    # An eager forecast is made by a wider model, whose spare states must not show.
    traced = jax.jit(lambda model: fx.forecast(model, GAPPY, 6, inputs=inputs))(model)
    close((ahead.state, ahead.observation), (traced.state, traced.observation))


@pytest.mark.slow
def test_paths_have_the_smoothed_law():
    model = fx.ARIMA([0.5], [0.3], [], [-0.4], differences=1, period=2)
    paths = np.asarray(fx.sample_paths(model, GAPPY, jax.random.key(0), 20_000))
    mean, var = oracle.arima(model, 40).given(GAPPY)
    # The last state is the series' previous value.
    close((paths.mean(0)[1:, -1], paths.var(0)[1:, -1]), (mean[:-1], var[:-1]), 0.04)


@pytest.mark.slow
def test_a_season_that_is_never_seen_takes_the_general_filter():
    model = MODELS["airline"]()
    y = np.where(np.arange(40) % 4 == 1, np.nan, Y)
    assert not any(holds for _, holds in each_quick_likelihood(model, y))
    close(fx.loglik(model, y), fx.filter(model, y).loglik)


def test_the_quickest_form_declines_where_rounding_would_show():
    model = fx.ARIMA(ma=np.poly([0.995] * 3)[1:], scale=1.0)
    ((_, holds), _) = each_quick_likelihood(model, np.random.default_rng(0).normal(size=3000))
    assert not holds


@pytest.mark.oldest
def test_a_fit_is_statsmodels_in_any_units():
    y = np.asarray(fx.datasets.el_nino())[:200]
    peer = SARIMAX(y, order=(1, 0, 1), seasonal_order=(0, 1, 1, 12), simple_differencing=True)
    expected = peer.fit(disp=False, method="bfgs", gtol=1e-6, cov_type="approx")
    for factor, offset in ((1, 0), (1e-6, 0), (1e4, 1e12)):
        data = factor * y + offset
        fit = fx.fit(fx.ARIMA.from_data(data, (1, 0, 1), (0, 1, 1, 12)), data)
        close(fit.loglik + 188 * np.log(factor), expected.llf, 1e-7)
        close(np.r_[fit.model.ar, fit.model.ma, fit.model.seasonal_ma], expected.params[:3], 1e-3)
        close(np.r_[fit.stderr.ar, fit.stderr.ma], expected.bse[:2], 1e-3)


@pytest.mark.filterwarnings("ignore")  # of its p-value and its return type
def test_kpss_is_statsmodels():
    y = np.asarray(fx.datasets.nile(), float)
    close(differencing.kpss(y), float(kpss(y, nlags=2)[0]))


@pytest.mark.slow
def test_the_search_finds_the_orders_and_compiles_once():
    truths = [
        fx.ARIMA([], [-0.5], [], [-0.6], differences=1, seasonal_differences=1, period=4),
        fx.ARIMA([0.5, -0.6], mean=50.0, period=4),
        fx.ARIMA([-0.6], drift=1.0, differences=1, period=4),
    ]
    ys = [np.asarray(fx.simulate(truth, jax.random.key(1), 500)[1]) for truth in truths]
    ys[0] = ys[0] + 30 * (np.arange(500) % 4)
    fits = [fx.ARIMA.search(ys[0], 4)]
    with no_compilation():
        fits += [fx.ARIMA.search(y, 4) for y in ys[1:]]
    for fit, truth, y in zip(fits, truths, ys, strict=True):
        found = fit.model
        assert (found.differences, found.seasonal_differences) == (
            truth.differences,
            truth.seasonal_differences,
        )
        assert (found.mean is None, found.drift is None) == (truth.mean is None, truth.drift is None)
        close(fit.loglik, oracle.arima(found, 500).loglik(y), 1e-6)
        assert fit.aic <= fx.fit(truth, y).aic + 0.1 and fit.parameters <= 6


@pytest.mark.slow
def test_the_search_uses_all_the_data_when_gaps_leave_few_differences():
    y = np.array(fx.simulate(fx.ARIMA([0.8], drift=2.0, differences=1), jax.random.key(0), 120)[1])
    y[:100][np.arange(100) % 2 > 0] = np.nan
    fit = fx.ARIMA.search(y)
    assert fit.model.differences in (1, 2) and sum(fit.model.order[::2]) > 0
    close(fit.loglik, oracle.arima(fit.model, 120).loglik(y), 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fx.ARIMA(ar=[1.2]), "stable autoregression"),
        (lambda: fx.ARIMA(ma=[0.5, -0.7]), "invertible"),
        (lambda: fx.ARIMA(mean=1.0, differences=1), "differencing removes it"),
        (lambda: fx.ARIMA(drift=1.0, differences=2), "differenced once"),
        (lambda: fx.ARIMA(seasonal_ma=[0.5]), "period must be given"),
        (lambda: fx.ARIMA.from_data(Y, (1, 1)), r"must be \(p, d, q\)"),
        (lambda: fx.ARIMA.from_data(Y, (0, 1, 1), (0, 1, 1)), r"must be \(P, D, Q, period\)"),
        (lambda: fx.ARIMA.from_data(Y[:14], (0, 1, 1), (0, 1, 1, 12)), "too short: it has 14"),
        (lambda: fx.ARIMA.from_data(np.ones(30)), "constant at 1"),
        (lambda: fx.ARIMA.from_data(0.1 * np.arange(30), (0, 2, 1)), "no variance"),
        (lambda: fx.ARIMA.from_data(np.c_[Y, Y]), "2 components"),
        (lambda: fx.ARIMA.search(np.arange(50.0), 4), "follows its trend"),
        (lambda: fx.ARIMA.search([Y, Y]), "one series"),
        (lambda: fx.loglik(MODELS["drift"](), Y), "needs inputs"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
