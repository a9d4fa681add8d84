import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import filtrax as fx
from tests.support import close

pytestmark = pytest.mark.oldest

MODEL = fx.LinearGaussian.local_level(0.5, 1)
Y = pd.Series(
    np.random.default_rng(0).normal(size=40).cumsum(), pd.period_range("2000-01", periods=40, freq="M")
)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_states_draws_the_median_at_the_datas_dates(ax):
    result = fx.smooth(MODEL, Y)
    assert fx.plot.states(result, Y, ax=ax) is ax
    close(ax.lines[1].get_ydata(), np.asarray(result.smoothed.mean))
    assert ax.lines[1].get_xdata()[-1] == np.datetime64("2003-04")
    assert len(fx.plot.density(result, Y).collections) == 1


def test_a_fan_starts_after_the_data(ax):
    fx.plot.forecast(fx.forecast(MODEL, Y, 3), Y, ax=ax)
    months = pd.date_range("2003-05", periods=3, freq="MS")
    assert (pd.DatetimeIndex(ax.lines[1].get_xdata()) == months).all() and len(ax.collections) == 3


def test_regimes_needs_probabilities(ax):
    law = fx.distributions.Categorical([[1, 0], [0.8, 0.2], [0, 1]])
    fx.plot.regimes(law, [1, 2, 3], names=["low", "high"], ax=ax)
    close(np.ravel(ax.collections[0].get_array()[..., 3]), [0, 0.1, 0.5], 1e-6)
    with pytest.raises(ValueError, match="use states"):
        fx.plot.regimes(fx.smooth(MODEL, Y))


def test_the_diagnostics_p_values(ax):
    values = np.random.default_rng(1).normal(size=200)
    _, normal, dependence = fx.plot.residuals(values, lags=5)
    assert normal.get_title() == f"Jarque-Bera p = {stats.jarque_bera(values).pvalue:.2g}"
    assert dependence.get_title().endswith(f"5 lags: p = {acorr_ljungbox(values, [5]).lb_pvalue.item():.2g}")


def test_a_forecast_continues_a_pandas_index(ax):
    fx.plot.forecast(fx.forecast(MODEL, Y, 2), Y, ax=ax)
    assert list(ax.lines[-1].get_xdata()) == list(pd.to_datetime(["2003-05-01", "2003-06-01"]))


def test_an_infinite_residual_is_not_dropped():
    with pytest.raises(ValueError, match="infinite at position 40"):
        fx.plot.residuals(np.r_[Y, np.inf])
