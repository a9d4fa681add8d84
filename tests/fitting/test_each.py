import numpy as np
import pandas as pd
import pytest

import filtrax as fx
from tests.support import close, no_compilation

SEA = np.asarray(fx.datasets.el_nino())
GOOD = [SEA[:100], 1e6 * SEA[200:240], SEA[300:371] + 1e5]


def guess(y, inputs=None):
    return fx.ARIMA.from_data(y, (1, 0, 1), inputs=inputs)


@pytest.mark.oldest
def test_each_fit_is_the_lone_one_and_a_bad_series_fails_alone():
    bad = [np.full(30, 2.0), [], [np.nan] * 9, SEA[:3], np.r_[SEA[:20], np.inf], ["a", "b"]]
    with pytest.warns(fx.FitWarning, match="6 of 9 fits failed.*the first is 3: y is constant"):
        fits = fx.fit_each(guess, GOOD + bad)
    assert fits.converged.tolist() == [True] * 3 + [False] * 6 and np.isnan(fits.loglik[3:]).all()
    for message, cause in zip(
        fits.messages[3:], ["constant", "empty", "missing", "short", "infinite", "numbers"], strict=True
    ):
        assert cause in message
    with pytest.raises(fx.FilterError, match="series 6 was not fitted: y is too short"):
        fits[6]
    ahead = fits.forecast(2)
    assert ahead.status.ok.tolist() == fits.converged.tolist() and np.isnan(ahead.observation.mean[3:]).all()
    for i in (0, 2):
        alone = fx.fit(guess(GOOD[i]), GOOD[i])
        close((fits.loglik[i], fits[i].aic), (alone.loglik, alone.aic))
        close((fits[i].model, fits[i].stderr), (alone.model, alone.stderr), 1e-4)
        close(ahead.observation[i], fx.forecast(fits[i].model, GOOD[i], 2).observation)
    close(fits.to_frame()["ar[0]"][2], fits[2].model.ar[0])
    with no_compilation():
        assert fx.fit_each(guess, pd.DataFrame({"a": SEA[:77], "b": SEA[100:177]})).names == ["a", "b"]


@pytest.mark.slow
def test_chunks_inputs_and_gaps_change_nothing():
    rng = np.random.default_rng(0)
    ys = dict(zip("abc", map(np.copy, GOOD), strict=True))
    ys["b"][[5, 6]] = np.nan
    inputs = {name: rng.normal(size=(len(y) + 2, 1)) for name, y in ys.items()}
    fits = fx.fit_each(guess, ys, inputs=inputs, chunk=2)
    ahead = fits.forecast(2).observation
    for name, y in ys.items():
        alone = fx.fit(guess(y, inputs[name]), y, inputs=inputs[name])
        close(fits[name].loglik, alone.loglik)
    close(ahead[2], fx.forecast(fits[name].model, y, 2, inputs=inputs[name]).observation)
    with pytest.raises(ValueError, match="in series 'a': inputs has 102 rows"):
        fits.forecast(3)


@pytest.mark.slow
def test_another_family_by_em_from_one_start():
    start = fx.HMM(None, [[0.9, 0.1], [0.1, 0.9]], fx.emissions.Poisson([20.0, 26.0]))
    ys = [SEA[:100].round(), SEA[100:160].round(), SEA[:50]]
    with pytest.warns(fx.FitWarning, match=r"the first is 2: .*y\[0\] is 23.11"):
        fits = fx.fit_each(start, ys, fx.EM(), "transition")
    close(fits.loglik[1], fx.fit(start, ys[1], fx.EM(), "transition").loglik)


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (SEA, {}, "for a single one, use fit"),
        ([], {}, "one or more series"),
        (GOOD, {"inputs": [SEA]}, "each needs its own"),
        (GOOD, {"fixed": "mu"}, "did you mean"),
        (GOOD, {"using": "adam"}, "using is 'adam'"),
    ],
)
def test_a_mistake_that_is_no_one_series_raises(series, options, message):
    with pytest.raises(ValueError, match=message):
        fx.fit_each(guess, series, **options)
