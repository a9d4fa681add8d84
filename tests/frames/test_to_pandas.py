"""Dates and names go in with the data, and come out with the results."""

import gc
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import filtrax as fx
from filtrax.frames import labels
from filtrax.frames.indexes import continued
from tests.support import close, no_compilation

pytestmark = [pytest.mark.oldest, pytest.mark.filterwarnings("error::UserWarning")]

WALK = fx.LinearGaussian.local_level(1.0, 1.0)
MONTHS = pd.date_range("2020-01-01", periods=6, freq="MS", name="month")
Y = pd.Series([1.0, 4.0, np.nan, 2.0, 3.0, 5.0], MONTHS, name="sales")
PAIR = fx.LinearGaussian([[1.0]], [[1.0]], [[1.0], [2.0]], np.eye(2), [0.0], [[1.0]])


def regular(freq, start="2021-03-10", **options):
    return pd.date_range(start, periods=30, freq=freq, **options)


INDEXES = {
    **{freq: regular(freq) for freq in ("MS", "ME", "BME", "QS", "YE", "W-SUN", "D", "B", "h", "15min")},
    "days across a change of the clocks": regular("D", "2021-03-03", tz="Europe/Berlin"),
    "hours across it": regular("h", "2021-10-30", tz="Europe/Berlin"),
    "months in Tokyo": regular("MS", tz="Asia/Tokyo"),
    "quarters": pd.period_range("2001Q1", periods=30, freq="Q"),
    "years": pd.Index(np.arange(1900, 2050, 5)),
    "durations": pd.timedelta_range("0s", periods=30, freq="250ms"),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_a_regular_index_is_continued_without_a_warning(kind):
    index = INDEXES[kind]
    past = index[list(range(24))]
    past = pd.DatetimeIndex(list(past)) if isinstance(past, pd.DatetimeIndex) else past  # with no freq
    found = fx.forecast(WALK, pd.Series(1.0, past), 6).to_pandas().index
    assert list(found) == list(index[24:])


def test_a_forecast_has_its_dates_name_and_interval():
    result = fx.forecast(WALK, Y, 2)
    table = result.to_pandas(0.8)
    assert list(table.index.astype(str)) == ["2020-07-01", "2020-08-01"]
    assert (table.index.name, table.columns.name) == ("month", "sales")
    ends = stats.norm(result.observation.mean, result.observation.std).interval(0.8)
    close(table[["lower", "upper"]].to_numpy(), np.transpose(ends))
    assert result.state.to_pandas().index.equals(table.index)
    assert list(result.to_frame().index) == [1, 2]
    assert list(fx.forecast(WALK, Y.to_numpy(), 2).to_pandas().index) == [1, 2]
    with pytest.raises(ValueError, match="level is 95"):
        result.to_pandas(95)


def test_every_law_over_time_is_dated():
    result = fx.smooth(WALK, Y)
    model = fx.components.Trend(1.0) + fx.components.Noise(1.0)
    parts = fx.decompose(model, Y)
    for found in (result, result.smoothed, fx.fitted(WALK, Y), fx.impute(WALK, Y), parts, parts["trend"]):
        assert found.to_pandas().index.equals(MONTHS)
    assert result.smoothed[-2:].to_pandas().index.equals(MONTHS[-2:])
    close(parts.to_pandas()["trend_upper"].to_numpy(), result.to_pandas()["smoothed_upper"].to_numpy())
    assert list(jax.tree.map(np.asarray, parts)) == ["trend", "noise"]


def test_a_vectors_columns_keep_their_names():
    frame = pd.DataFrame({"a": Y, "b": 2 * Y})
    result = fx.forecast(PAIR, frame, 2)
    close(result.to_pandas()["mean_b"].to_numpy(), np.asarray(result.observation.mean[:, 1]))
    assert "filtered_mean_0" in fx.filter(PAIR, frame).to_pandas()


def test_given_times_date_the_result():
    model = fx.ContinuousLinear(0.0, 1.0, 1.0, 1.0, 0.0, 1.0)
    times = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-09", "2020-02-01"])
    assert fx.forecast(model, [1.0, 2.0], 2, times=times).to_pandas().index.equals(times[2:])
    assert fx.filter(model, [1.0, 2.0], times=times.to_numpy()).to_pandas().index.equals(times[:2])


def test_labels_are_no_part_of_the_pytree_and_are_freed():
    first, second = fx.filter(WALK, Y), fx.filter(WALK, Y.shift(3, "MS"))
    plain = fx.filter(WALK, Y.to_numpy())
    assert jax.tree.structure(first) == jax.tree.structure(second) == jax.tree.structure(plain)
    last = jax.jit(lambda result: result.filtered.mean[-1])
    last(first)
    with no_compilation():
        last(second)
    key = id(first)
    del first
    gc.collect()
    assert key not in labels._attached


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y[::-1], "descends .from 2020-06-01 to 2020-05-01"),
        (Y.set_axis(MONTHS.strftime("%Y-%m"))[::-1], "descends"),
        (Y.reset_index(drop=True)[::-1], "descends"),
        (Y.iloc[[0, 2, 1, 3]], "out of order"),
        (Y.iloc[[0, 1, 1, 2]], "repeats 2020-02-01"),
        (Y.dropna(), "skips 1 period .first from 2020-02-01 to 2020-04-01"),
        (Y.to_period().dropna(), "skips 1 period"),
        (Y.set_axis([0, 2, 5, 7, 9, 11]), "not evenly spaced"),
        (Y.set_axis([*MONTHS[:5], pd.NaT]), "missing time, at row 5"),
        (pl.DataFrame({"day": MONTHS.to_numpy()[::-1], "y": Y.to_numpy()}), "descends"),
    ],
)
def test_an_index_that_is_not_of_successive_times_gets_a_warning(y, message):
    with pytest.warns(UserWarning, match=message) as caught:
        fx.loglik(WALK, y)
    assert [one.filename for one in caught] == [__file__]


@pytest.mark.parametrize(
    "call",
    [
        lambda y: repr(fx.fit(WALK, y, max_steps=1)),
        lambda y: fx.fit(WALK, [y[::-1], y, y], max_steps=1),
        lambda y: fx.fit_each(WALK, [y, y], max_steps=1).forecast(1),
        lambda y: fx.backtest(WALK, y, 1, 3),
    ],
    ids=["fit", "several", "fit_each", "backtest"],
)
def test_each_call_warns_once(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(Y[::-1])
    assert sum("descends" in str(one.message) for one in caught) == 1


def test_skipped_times_do_not_lose_a_forecast_its_dates():
    days = pd.bdate_range("2024-12-16", periods=10).delete(7)
    assert list(continued(days, 2).astype(str)) == ["2024-12-30", "2024-12-31"]
    assert continued(days[::-1], 2).name == "ahead"


def test_polars_goes_in():
    frame = pl.DataFrame({"month": MONTHS.to_numpy().astype("M8[D]"), "sales": [1, 4, None, 2, 3, 5]})
    pd.testing.assert_frame_equal(
        fx.forecast(WALK, frame, 2).to_pandas(),
        fx.forecast(WALK, Y, 2).to_pandas(),
        check_index_type=False,
        check_freq=False,
    )
    assert fx.filter(WALK, Y.reset_index()).to_pandas().index.equals(MONTHS)
    close(fx.loglik(WALK, frame["sales"]), fx.loglik(WALK, Y))
    model = fx.components.Regression([2.0]) + fx.components.Noise(1.0)
    inputs = pl.DataFrame({"month": frame["month"], "price": np.arange(6.0)})
    close(fx.loglik(model, frame, inputs=inputs), float(np.nansum(stats.norm.logpdf(Y - 2 * np.arange(6)))))
    with pytest.raises(ValueError, match="align them"):
        fx.loglik(model, frame, inputs=inputs.reverse())


def test_many_forecasts_keep_each_series_dates():
    with pytest.warns(fx.FitWarning):
        fits = fx.fit_each(WALK, {"whole": Y, "short": Y[:5], "empty": Y * np.nan}, max_steps=1)
    table = fits.forecast(2).to_pandas()
    alone = fx.forecast(fits["short"].model, Y[:5], 2).to_pandas()
    assert list(table.loc["short"].index) == list(alone.index)
    close(table.loc["short"].to_numpy(), alone.to_numpy())
    assert table.loc["empty"].isna().all(axis=None) and "the first is 'empty'" in repr(fits.forecast(2))


def test_coefficients_bear_their_columns_names_and_refuse_another_order():
    rng = np.random.default_rng(0)
    inputs = pd.DataFrame(rng.normal(size=(40, 3)), columns=["price", "heat", "rain"])
    y = inputs @ [1.0, -2.0, 0.0] + 0.01 * rng.normal(size=40)
    parts = fx.components
    fit = fx.fit(parts.Regression([0.0]) + parts.Regression([0.0, 0.0]) + parts.Noise(1.0), y, inputs=inputs)
    close(fit.to_pandas().filter(like="[heat]", axis=0).estimate.item(), -2.0, 0.01)
    assert "heat" not in str(fit.to_frame().index)
    with pytest.raises(ValueError, match=r"knows them as \['price', 'heat', 'rain'\]"):
        fx.forecast(fit.model, y[:30], 2, inputs=inputs[["heat", "price", "rain"]])
