import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import filtrax as fx
from tests.conformance.subject import Subject, with_gaps
from tests.support import close

NILE = np.asarray(fx.datasets.nile(), float)


def crps(cdf, y):
    return quad(lambda x: cdf(x) ** 2, -np.inf, y)[0] + quad(lambda x: (1 - cdf(x)) ** 2, y, np.inf)[0]


FAMILIES = "hmm-autoregressive", "continuous-linear", "dynamic-factor", "volatility-grid", "fractional-linear"


@pytest.mark.parametrize(
    "name", [FAMILIES[0], *(pytest.param(one, marks=pytest.mark.slow) for one in FAMILIES[1:])]
)
def test_one_pass_gives_the_forecasts_from_each_origin(name):
    subject = Subject(name)
    y = with_gaps(subject.y, [7])
    found = fx.backtest(subject.model, y, 3, 5, method=subject.method, level=0.5, **subject.given)
    errors, covered = np.full((2, 7, 3, *y.shape[1:]), np.nan)
    for i, origin in enumerate(range(5, 12)):
        if "autoregressive" not in name or origin not in (8, 9):
            law = subject.forecast(subject.model, y[:origin], 3).observation
            came = np.r_[y, np.full_like(y, np.nan)][origin : origin + 3]
            low, high = law.quantile([0.25, 0.75])
            errors[i] = came - law.mean
            covered[i] = np.where(np.isnan(came), np.nan, (low <= came) & (came <= high))
    close((found.errors, found.coverage), (errors, np.nanmean(covered, 0)))
    close((found.rmse, found.count), (np.sqrt(np.nanmean(errors**2, 0)), (~np.isnan(errors)).sum(0)))
    assert len(found.to_frame()) == found.count.size


def test_scores_are_their_integrals():
    y = np.array([0.0, 0.3, -4.0, 2.5])
    white = fx.ARIMA(scale=2.0, mean=1.0)
    close(
        fx.backtest(white, y, 1, 1).crps[0], np.mean([crps(stats.norm(1, 2).cdf, one) for one in y[1:]]), 1e-7
    )
    mixture = fx.HMM(None, [[0.3, 0.7]] * 2, fx.emissions.Gaussian([-2, 1], [0.5, 1]))
    expected = [crps(lambda x: stats.norm([-2, 1], [0.5, 1]).cdf(x) @ [0.3, 0.7], one) for one in y[1:]]
    close(fx.backtest(mixture, y, 1, 1).crps[0], np.mean(expected), 1e-3)


def test_the_naive_forecast_repeats_the_latest_known_season():
    y = np.array([1, 10, 2, np.nan, 4, 30, 8])
    found = fx.backtest(fx.ARIMA(), y, 3, 4, period=2)
    close(found.naive_errors, [[2, 20, 6], [20, 4, np.nan], [4, np.nan, np.nan]])


@pytest.mark.slow
def test_a_refit_sees_only_the_past():
    guess = fx.ARIMA.from_data(NILE[:70], (1, 0, 0))
    found = fx.backtest(guess, NILE, 1, 70, refit=20)
    for origin, seen in ((70, 70), (89, 70), (90, 90), (99, 90)):
        model = fx.fit(guess, NILE[:seen]).model
        expected = model.mean + model.ar[0] * (NILE[origin - 1] - model.mean)
        close(found.errors[origin - 70, 0], NILE[origin] - expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 5, "start": 96}, "too few to score"),
        ({"horizon": 0, "start": 50}, "horizon is 0"),
        ({"horizon": 1, "start": 50, "fixed": "ma"}, "refit is off"),
        pytest.param({"horizon": 1, "start": 1}, "after 1 observations.*raise start", marks=pytest.mark.slow),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fx.backtest(fx.ARIMA(differences=2), NILE, **options)
