"""The command's own choices: the season, the model, and many series."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import co2, macrodata

import filtrax as fx
from filtrax.cli import choice
from filtrax.cli.report import Report
from filtrax.frames import calendars
from filtrax.io.dataset import Dataset, Series
from tests.cli.test_fit_and_apply import command, succeeds
from tests.support import close

CO2 = co2.load_pandas().data.co2.resample("MS").mean().rename_axis("month")


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        ("MS", {"year": 12}),
        ("ME", {"year": 12}),
        ("QS", {"year": 4}),
        ("YS", {}),
        ("W", {"year": 52.1775}),
        ("D", {"week": 7, "year": 365.2425}),
        ("B", {"week": 5, "year": 260.8875}),
        ("h", {"day": 24, "week": 168}),
        ("30min", {"day": 48, "week": 336}),
    ],
)
def test_seasons_are_read_from_the_dates(step, expected):
    assert calendars.seasons(pd.date_range("2001-01-01", periods=40, freq=step)) == pytest.approx(expected)


def test_closed_gaps_shorten_a_season_or_end_it():
    days = pd.date_range("2001-01-03", periods=800)
    assert calendars.seasons(days[days.day_of_week < 6]) == {"week": 6}
    assert calendars.seasons(days.delete(100)) == {}


def test_decimal_years_have_a_season_and_counts_have_none():
    assert calendars.seasons(pd.Index((1990 + np.arange(40) / 12).round(3))) == {"year": 12}
    assert calendars.seasons(pd.RangeIndex(1990, 2030)) == {}


@pytest.mark.parametrize(
    ("step", "length", "size", "options", "expected"),
    [
        ("MS", 90, 5, {}, ("structural", {"seasonal": [12]})),
        ("MS", 90, 0, {}, ("arima", {"period": 12})),
        ("MS", 20, 5, {}, ("arima", {"period": 1})),
        ("MS", 90, 5, {"period": [1.0]}, ("arima", {"period": 1})),
        ("D", 800, 0, {}, ("structural", {"seasonal": [7, (365.2425, 4)]})),
        (
            "QS",
            90,
            5,
            {"order": [0, 1, 1], "seasonal": [0, 1, 1]},
            ("arima", {"order": [0, 1, 1], "seasonal": [0, 1, 1, 4]}),
        ),
    ],
)
def test_the_choice_and_its_reason(step, length, size, options, expected, tmp_path):
    y = np.random.default_rng(0).normal(size=length) + size * np.sin(np.arange(length) * np.pi / 6)
    dataset = Dataset([Series(y, pd.date_range("2001", periods=length, freq=step))], ["y"])
    report = Report(tmp_path)
    assert choice.resolved("auto", options, dataset, False, report) == expected
    assert f"Chose {expected[0]}, since " in report.as_text()


@pytest.mark.example
def test_carbon_dioxide_is_forecast_and_backtested_with_no_options(tmp_path):
    CO2[:-24].to_csv(path := tmp_path / "co2.csv")
    assert "Chose structural" in command("fit", path, "--forecast", 24, "--out", tmp_path / "a").stdout
    ahead = pd.read_csv(tmp_path / "a/forecast.csv", index_col="month", parse_dates=True)
    assert np.sqrt(((ahead.observation_mean - CO2[-24:]) ** 2).mean(skipna=False)).round(2) == 0.40
    terms = pd.read_csv(tmp_path / "a/states.csv").dropna()
    close(terms.filter(like="_mean").sum(axis=1).to_numpy(), terms.co2.to_numpy())
    succeeds("apply", tmp_path / "a/model.json", path, "--out", tmp_path / "b")
    close(pd.read_csv(tmp_path / "b/states.csv").dropna().trend_mean.to_numpy(), terms.trend_mean.to_numpy())

    CO2[:-24:3].to_csv(path)
    assert (
        "not as far apart"
        in command("apply", tmp_path / "a/model.json", path, "--out", tmp_path / "b").stderr
    )

    CO2.to_csv(path)
    succeeds("backtest", path, "--horizon", 24, "--start", len(CO2) - 24, "--out", tmp_path / "c")
    scores = pd.read_csv(tmp_path / "c/backtest.csv")
    close(scores.mae.iloc[-1], abs(ahead.observation_mean.iloc[-1] - CO2.iloc[-1]), 1e-6)


@pytest.mark.example
@pytest.mark.filterwarnings("always::filtrax.FitWarning")
def test_each_column_is_fitted_from_its_own_first_row_to_its_last(tmp_path):
    sea = fx.datasets.el_nino()[:60]
    pd.DataFrame({"whole": sea, "part": sea[5:50], "flat": 1.0}).to_csv(path := tmp_path / "many.csv")
    options = "--each", "--order", "1,0,0", "--forecast", 2, "--out", tmp_path / "a"
    assert "1 of 3 fits failed" in command("fit", path, *options).stderr
    fits = pd.read_csv(tmp_path / "a/fits.csv", index_col="series")
    close(fits.loglik["part"], fx.fit(fx.ARIMA.from_data(sea[5:50], (1, 0, 0)), sea[5:50]).loglik)
    assert "constant" in fits.message["flat"]
    ahead = pd.read_csv(tmp_path / "a/forecast.csv").query("series == 'part'")
    assert ahead.month.tolist() == ["1954-03-01", "1954-04-01"]


@pytest.mark.example
def test_many_columns_get_a_factor_model(tmp_path):
    table = macrodata.load_pandas().data[["realcons", "realinv", "realdpi", "unemp"]]
    table.set_index(pd.date_range("1959", periods=len(table), freq="QS", name="date")).to_csv(
        path := tmp_path / "macro.csv"
    )
    assert "Chose dynamic_factor" in command("fit", path, "--log-returns", "--out", tmp_path).stdout
    assert np.sign(fx.load(tmp_path / "model.json").loadings[:, 0]).tolist() in (
        [1, 1, 1, -1],
        [-1, -1, -1, 1],
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--order", "1,1"], "three small whole numbers"),
        (["--seasonal-order", "0,1,1"], "needs --order"),
        (["--order", "1,0,0", "--trend", "level"], "give only one kind"),
        (["--period", "0"], "at least 2, or 1"),
        (["--states", "3"], "give --model"),
        (["--model", "arima", "--starts", "3"], "--starts does not apply to a search"),
        (["--model", "dynamic_factor"], "several columns"),
        (["--model", "hmm", "--trend", "level"], "error: --trend does not apply to this model"),
        (["--period", "100000", "--model", "structural"], "too short"),
    ],
)
def test_bad_options_are_named(options, message, tmp_path):
    CO2[:60].to_csv(path := tmp_path / "co2.csv")
    refused = command("fit", path, *options, "--out", tmp_path / "out")
    assert refused.exit_code == 2 and message in refused.stderr
