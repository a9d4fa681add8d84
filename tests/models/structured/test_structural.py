import jax
import numpy as np
import pytest
from scipy.special import binom
from statsmodels.datasets import co2
from statsmodels.tsa.statespace.structural import UnobservedComponents

import filtrax as fx
from filtrax import components as c
from filtrax.kalman.sparse import Sparse
from tests.models.structured.oracle import Dense, arima, filtered, stationary
from tests.models.structured.test_arima import GAPPY, U, Y, each_quick_likelihood
from tests.support import close

LENGTH = 46
T = np.arange(LENGTH)
ZERO = np.zeros(LENGTH)
# Each time's shock first shows at the next.
LATER = np.eye(LENGTH, k=-1)
WALK = np.minimum.outer(T, T)


class Echo(c.Component):
    persistence: jax.Array = fx.parameter("unit")
    var: jax.Array = fx.parameter("variance")

    def build(self):
        return fx.LinearGaussian(self.persistence, self.var, 2, 0, stationary=True, observation_offset=1.0)


def shocks(weights, var):
    return var * weights @ weights.T


def waves(period, harmonics, var):
    angles = 2 * np.pi * np.outer(T, np.arange(1, harmonics + 1)) / period
    design = np.c_[np.cos(angles), np.sin(angles)[:, : harmonics - (2 * harmonics == period)]]
    return Dense(ZERO, design, var * WALK * (design @ design.T))


def dummies(period, var):
    sums = filtered(np.ones(period), LENGTH)
    return Dense(ZERO, sums[:, : period - 1], shocks(sums @ LATER, var))


def fractional(var, memory):
    weights = np.tril((binom(T + memory - 1, T))[np.abs(T[:, None] - T)])
    return Dense(ZERO, np.zeros((LENGTH, 0)), shocks(weights, var))


SUMS = filtered([1, -1], LENGTH) @ LATER
TERMS = {
    "level": (lambda: c.Trend(0.3), Dense(ZERO, np.ones((LENGTH, 1)), 0.3 * WALK)),
    "linear": (
        lambda: c.Trend(0.3, 0.02),
        Dense(ZERO, np.c_[T**0, T], 0.3 * WALK + shocks(SUMS @ SUMS, 0.02)),
    ),
    "smooth": (lambda: c.Trend(None, 0.02), Dense(ZERO, np.c_[T**0, T], shocks(SUMS @ SUMS, 0.02))),
    "damped": (
        lambda: c.Trend(0.3, 0.36, 0.8),
        Dense(ZERO, np.ones((LENGTH, 1)), 0.3 * WALK + SUMS @ stationary(0.8**T).cov @ SUMS.T),
    ),
    "dummies": (lambda: c.Seasonal(5, 0.1), dummies(5, 0.1)),
    "all waves": (lambda: c.Seasonal(4, 0.1, 2), waves(4, 2, 0.1)),
    "waves": (lambda: c.Seasonal(9.3, 0.05, 3), waves(9.3, 3, 0.05)),
    "cycle": (lambda: c.Cycle(11.0, 0.9, 2.0), stationary(2 * 0.9**T * np.cos(2 * np.pi * T / 11))),
    "arma": (lambda: c.ARMA([0.5, 0.2], 0.4, 0.49), arima(fx.ARIMA([0.5, 0.2], 0.4, scale=0.7), LENGTH)),
    "fixed": (lambda: c.Regression([1.5]), Dense(1.5 * U[:, 0], np.zeros((LENGTH, 0)), 0 * WALK)),
    "drifting": (
        lambda: c.DriftingRegression(0.1),
        Dense(ZERO, U[:, 1:], 0.1 * WALK * np.outer(U[:, 1], U[:, 1])),
    ),
    "fractional": (lambda: c.FractionalNoise(0.5, 0.35), fractional(0.5, 0.35)),
    "own": (lambda: Echo(0.6, 0.64), Dense(ZERO + 1, np.zeros((LENGTH, 0)), stationary(4 * 0.6**T).cov)),
    "noise": (lambda: c.Noise(0.5), stationary(0.5 * (T == 0))),
}
MANY = "damped", "waves", "dummies", "cycle", "arma", "fixed", "drifting", "own", "noise"


def summed(names):
    model = fx.Structural({name: TERMS[name][0]() for name in names})
    inputs = U[:, : model._input_count] if model._input_count else None
    return model, sum((TERMS[name][1] for name in names[1:]), TERMS[names[0]][1]), inputs


@pytest.mark.parametrize(
    ("names", "forms"),
    [
        (("linear", "dummies", "fixed", "noise"), 2),
        (("smooth", "all waves", "noise"), 2),
        (("level", "dummies"), 2),
        (("noise",), 1),
        (MANY, 1),
    ],
)
def test_each_form_of_the_likelihood_is_the_dense_one(names, forms):
    model, dense, inputs = summed(names)
    found = each_quick_likelihood(model, Y, inputs)
    assert len(found) == forms
    for value, holds in found:
        assert holds
        close(value, dense.loglik(Y))
    value, holds = each_quick_likelihood(model, GAPPY, inputs)[-1]
    assert holds
    close(value, dense.loglik(GAPPY))


def test_fractional_noise_beside_a_trend_and_a_season():
    model, dense, _ = summed(("linear", "dummies", "fractional"))
    y = np.r_[GAPPY, [np.nan] * 30]
    ((value, holds),) = each_quick_likelihood(model, y)
    assert holds
    close(value, dense.loglik(GAPPY), 1e-6)


@pytest.mark.slow
def test_components_and_forecasts_are_the_dense_ones():
    model, dense, inputs = summed(MANY)
    found = fx.decompose(model, GAPPY, inputs=inputs)
    assert tuple(found) == MANY
    first = 0
    for name in MANY:
        mean, var = dense.given(GAPPY, TERMS[name][1], first)
        close((found[name].mean, found[name].var), (mean[:40], var[:40]), 1e-7)
        first += TERMS[name][1].design.shape[1]
    ahead = fx.forecast(model, GAPPY, 6, inputs=inputs).observation
    close((ahead.mean, ahead.var), tuple(part[40:] for part in dense.given(GAPPY)), 1e-7)


def test_a_sparse_product_is_the_dense_one():
    rng = np.random.default_rng(0)
    for share in (0.05, 0.2, 0.5):
        pattern = (rng.random((12, 12)) < share) | np.eye(12, k=int(rng.integers(-1, 2)), dtype=bool)
        pattern[4:, 2] |= share < 0.1
        matrix, columns = pattern * rng.normal(size=(12, 12)), rng.normal(size=(12, 3))
        close(jax.jit(lambda a, b: a @ b)(Sparse.of(matrix, pattern), columns), matrix @ columns)


@pytest.mark.oldest
def test_a_fit_is_statsmodels_in_any_units_and_a_zero_variance_is_reached():
    y = np.asarray(fx.datasets.el_nino())[:240]
    peer = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
    expected = peer.fit(disp=False, maxiter=500)
    for factor, offset in ((1, 0), (1e-6, 0), (1e3, 1e11)):
        data = factor * y + offset
        fit = fx.fit(fx.Structural.from_data(data, seasonal=12), data)
        trend, seasonal, noise = fit.model.components.values()
        variances = np.array([noise.var, trend.level_var, trend.slope_var, seasonal.var]) / factor**2
        loglik = fit.loglik + (len(y) - 13) * np.log(factor) - 6.5 * np.log(2 * np.pi)
        close(loglik, float(peer.loglike(variances)), 1e-7)
        assert loglik > expected.llf - 1e-6
        assert variances[2] < 1e-12 and fit.to_frame().note.tolist()[:2] == ["", "boundary"]


@pytest.mark.slow
@pytest.mark.optimised
def test_weekly_carbon_dioxide_with_four_harmonics():
    y = co2.load_pandas().data.co2
    fit = fx.fit(fx.Structural.from_data(y, seasonal=[(365.25 / 7, 4)]), y)
    season = [{"period": 365.25 / 7, "harmonics": 4}]
    peer = UnobservedComponents(y.to_numpy(), "lltrend", freq_seasonal=season)
    peer.ssm.initialize_known(np.r_[316, np.zeros(9)], 1e3 * np.eye(10))
    peer.loglikelihood_burn = 0
    trend, seasonal, noise = fit.model.components.values()
    wide = peer.loglike(np.array([noise.var, trend.level_var, trend.slope_var, seasonal.var]))
    assert fit.converged and abs(fit.loglik - (wide + 5 * np.log(2e3 * np.pi))) < 0.01


@pytest.mark.slow
@pytest.mark.optimised
def test_every_option_recovers_its_truth_from_the_default_guess():
    u = np.random.default_rng(0).normal([1000, 0], [50, 1e-3], (600, 2))
    truth = c.Trend(0.01) + c.Cycle(17.0, 0.95, 4.0) + c.Regression([0.02, 900]) + c.Noise(0.5)
    y = np.asarray(fx.simulate(truth, jax.random.key(0), 600, inputs=u)[1]) + 5000
    fit = fx.fit(fx.Structural.from_data(y, "level", cycle=True, inputs=u), y, inputs=u)
    for ours, error, true in zip(*map(jax.tree.leaves, (fit.model, fit.stderr, truth)), strict=True):
        assert (abs(ours - true) < 3.5 * error).all()
    for options in ({"trend": "damped", "ar": 2}, {"trend": None, "inputs": u[:, :1], "drifting": True}):
        guess = fx.Structural.from_data(y, **options)
        assert np.isfinite(fx.loglik(guess, y, inputs=options.get("inputs")))


def test_sums_name_their_terms():
    model = sum([c.Trend(1.0), c.Seasonal(7, 1.0), c.Seasonal(365.25, 1.0, 2)]) + (
        c.Noise(1.0) + Echo(0.5, 1.0)
    )
    assert list(model.components) == ["trend", "seasonal", "seasonal_2", "noise", "echo"]
    assert list(jax.jit(lambda model: model)(model).components) == list(model.components)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: c.Seasonal(52.18, 1.0), "needs harmonics"),
        (lambda: c.Seasonal(7, 1.0, 4), "at most 3"),
        (lambda: c.Seasonal(24, 1.0) + c.Seasonal(168, 1.0, 8), "both hold a wave of 24"),
        (lambda: c.Trend(-1.0), "level_var is -1"),
        (lambda: c.Trend(1.0, damping=0.5), "slope_var must be given"),
        (lambda: c.Trend(1.0) + 3, "given a int"),
        (lambda: fx.Structural.from_data(Y, "quadratic"), "one of level, linear"),
        (lambda: fx.Structural.from_data(Y, cycle=1), "a period above 2"),
        (lambda: fx.Structural.from_data(Y[:15], seasonal=12), "too short"),
        (lambda: fx.Structural.from_data(np.arange(40.0) + T[:40] % 4, seasonal=4), "no variance"),
        (lambda: fx.decompose(fx.ARIMA(), Y), "needs a Structural"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_component_with_next_to_no_variance_has_no_negative_one():
    model = fx.components.Trend(0.3) + fx.components.Seasonal(12, 0.0) + fx.components.Noise(1e-17)
    noise = fx.decompose(model, fx.datasets.el_nino()[:60])["noise"]
    assert (noise.std < 1e-6).all()
