"""Covariates and times from a table's columns."""

import numpy as np
import pandas as pd
import pytest

import filtrax as fx
from filtrax.io.tables import Layout, read_dataset
from filtrax.io.transforms import transformed
from tests.cli.test_fit_and_apply import command, succeeds
from tests.support import close


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    price, promotion = rng.normal([50, 0], [5, 1], (63, 2)).T
    sales = 300 + 20 * (np.arange(63) // 10 % 2) - 2 * price + rng.normal(size=63)
    sales[60:] = np.nan
    months = pd.date_range("2015-01-01", periods=63, freq="MS")
    return pd.DataFrame({"month": months, "price": price, "sales": sales, "promotion": promotion})


def test_inputs_keep_their_rows_through_sorting_gaps_and_returns(table, tmp_path):
    table.drop(5)[::-1].to_csv(path := tmp_path / "shop.csv", index=False)
    with pytest.warns(UserWarning, match="1 time is absent"):
        dataset = read_dataset(path, Layout(inputs=["promotion", "price"]))
    table.loc[5, ["price", "sales", "promotion"]] = np.nan
    assert dataset.columns == ["sales"]
    close(dataset.series[0].inputs, table[["promotion", "price"]].to_numpy())
    with pytest.warns(UserWarning, match="span missing"):
        close(transformed(dataset, "log_return")[0].series[0].inputs, dataset.series[0].inputs[1:])


@pytest.mark.example
def test_a_regression_is_fitted_forecast_and_applied(table, tmp_path):
    table.to_csv(path := tmp_path / "shop.csv", index=False)
    options = ["--inputs", "price", "--inputs", "promotion", "--shared", "scale", "--shared", "slopes"]
    succeeds("fit", path, "--model", "hmm", *options, "--forecast", 3, "--out", tmp_path / "a")
    model = fx.load(tmp_path / "a/model.json")
    close(model.emission.slopes, [[-2, 0]], 0.3)
    expected = fx.forecast(model, table.sales[:60], 3, inputs=table[["price", "promotion"]]).observation.mean
    succeeds("apply", tmp_path / "a/model.json", path, "--forecast", 3, "--out", tmp_path / "b")
    for folder in "ab":
        ahead = pd.read_csv(tmp_path / folder / "forecast.csv")
        close(ahead.observation_mean.to_numpy(), np.asarray(expected), 1e-6)
        assert ahead.month[0].startswith("2020-01")
    refused = command("apply", tmp_path / "a/model.json", path, "--forecast", 4, "--out", tmp_path / "c")
    assert refused.exit_code == 2 and "end the table with 4 rows" in refused.stderr
    refused = command("fit", path, "--model", "rational", *options[:4], "--out", tmp_path / "c")
    assert refused.exit_code == 2 and "takes no inputs" in refused.stderr


@pytest.mark.example
@pytest.mark.parametrize("family", ["continuous_time_hmm", "continuous_linear"])
def test_several_series_keep_their_own_times(family, table, tmp_path):
    table = table[:60].assign(shop=np.random.default_rng(1).choice(["north", "south"], 60))
    table.to_csv(path := tmp_path / "shops.csv", index=False)
    options = ["--column", "sales", "--inputs", "price", "--series", "shop"]
    found = succeeds("fit", path, "--model", family, *options, "--out", tmp_path)
    model = fx.load(tmp_path / "model.json")
    each = [
        fx.loglik(model, one.sales, inputs=one.price, times=one.month) for _, one in table.groupby("shop")
    ]
    close(found["loglik"], float(sum(each)), 1e-8)
