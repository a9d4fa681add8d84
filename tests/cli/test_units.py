"""The command's tables are in the data's own units, and its messages in the user's own words."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import filtrax as fx
from filtrax.cli import meanings, wording
from filtrax.core.futures import sample_ahead
from filtrax.core.shell import Call
from filtrax.io import storage
from filtrax.io.dataset import Dataset, Series
from tests.cli.test_fit_and_apply import NILE, command, succeeds
from tests.support import close

SEA = fx.datasets.el_nino()[:60]
WALK = fx.LinearGaussian.local_level(1e-4, 1e-3)
ENDS = ["lower95", "median", "upper95"]
LEVELS = [0.025, 0.5, 0.975]


def applied(model, data, folder, transform, centres, *options):
    data.to_csv(folder / "data.csv")
    storage.write(model, folder / "model.json", {"transform": transform, "centres": centres})
    succeeds(
        "apply", folder / "model.json", folder / "data.csv", "--forecast", 3, "--out", folder / "o", *options
    )
    return (pd.read_csv(folder / f"o/{name}.csv", index_col=0) for name in ("states", "forecast"))


@pytest.mark.oldest
def test_logarithms_and_monthly_means_are_undone(tmp_path):
    means = np.log(SEA).groupby(SEA.index.month).mean().to_numpy()
    states, ahead = applied(WALK, SEA, tmp_path, ["log", "anomaly"], [None, means[:, None].tolist()])
    y = np.log(SEA) - np.tile(means, 5)
    expected = np.exp(fx.forecast(WALK, y, 3).observation.quantile(LEVELS) + means[:3])
    close(ahead[[f"temperature_{end}" for end in ENDS]].to_numpy().T, expected)
    close(states.temperature.to_numpy(), y.to_numpy())
    close(states.temperature_original.to_numpy(), SEA.to_numpy())
    close(states.temperature_state.to_numpy(), np.exp(states.smoothed_mean + np.tile(means, 5)).to_numpy())
    assert set(ahead["transform"]) == set(states["transform"]) == {"log then anomaly"}


@pytest.mark.parametrize(
    ("kept", "known"),
    [(SEA.drop(SEA.index[5]), True), (SEA.rename({SEA.index[5]: pd.Timestamp("1950-06-19")}), False)],
)
def test_monthly_means_are_put_back_only_if_the_months_ahead_are_known(kept, known, tmp_path):
    means = np.arange(12.0)[:, None]
    _, ahead = applied(WALK, kept, tmp_path, ["anomaly"], [means.tolist()], "--gaps", "close")
    close((ahead.temperature_mean - ahead.observation_mean).to_numpy(), [0, 1, 2] if known else [np.nan] * 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [fx.LinearGaussian(0.8, 1e-4, 1.0, 0.0, stationary=True), fx.ARIMA([0.8], scale=0.01)],
    ids=["by its laws", "by filtering"],
)
def test_a_price_ahead_allows_for_the_returns_dependence(model, tmp_path):
    """The returns are an autoregression seen without noise, and the last price is missing."""
    prices = SEA.mask(SEA.index == SEA.index[-1])
    states, ahead = applied(model, prices, tmp_path, ["log_return"], [None])
    steps = np.arange(1, 5)
    sums = np.cumsum(0.8 ** (steps - 1))
    mean = np.log(SEA.iloc[-2]) + np.log(SEA.iloc[-2] / SEA.iloc[-3]) * 0.8 * sums
    law = stats.norm(mean[1:], 0.01 * np.sqrt(np.cumsum(sums**2))[1:])
    reached = law.cdf(np.log(ahead[[f"temperature_{end}" for end in ENDS]].to_numpy().T))
    assert (abs(reached.T - LEVELS) < 4 * np.sqrt(np.multiply(LEVELS, LEVELS[::-1]) / 1e4)).all()
    close(states.temperature_fitted.iloc[1], SEA.iloc[1] * (SEA.iloc[1] / SEA.iloc[0]) ** 0.8)


def test_simulated_futures_carry_their_own_lags():
    model = fx.HMM(None, [[1.0]], fx.emissions.Autoregressive([1.0], [[0.5, -0.25]], [1e-9]))
    paths = sample_ahead(Call(model, [8.0, 4.0], None, None, None), 3, jax.random.key(0), 2)
    close(paths, [[1.0, 0.5, 1.0]] * 2, 1e-7)


@pytest.mark.slow
def test_simulated_futures_start_from_a_grids_law():
    model = fx.StochasticVolatility(0.0, 0.9, 0.5, 1.0, rho=-0.6)
    paths = sample_ahead(Call(model, [0.1, -4.0], None, None, None), 2, jax.random.key(0), 4000)
    reached = fx.forecast(model, [0.1, -4.0], 2).observation.cdf(np.quantile(paths, 0.9, 0))
    assert (abs(reached - 0.9) < 4 * (0.09 / 4000) ** 0.5).all()


@pytest.mark.slow
def test_volatility_is_written(tmp_path):
    model = fx.StochasticVolatility(0.0, 0.9, 1e-4, 0.02)
    states, ahead = applied(model, np.log(SEA).diff()[1:] / 3, tmp_path, [], [])
    close(np.r_[states.volatility, ahead.volatility_upper95] / 0.02, 1.0, 1e-3)
    heavy = fx.StochasticVolatility(0.0, 0.9, 0.3, 0.02, df=4.0)
    found = meanings.volatility(heavy, fx.distributions.Normal(np.log(9.0), 1.0), [0.5])
    close(found, [stats.t(4, scale=0.06).std()])


@pytest.mark.example
@pytest.mark.parametrize(("flag", "order"), [("--log", "0,1,0"), ("--log-returns", "0,0,0")])
def test_a_backtest_is_scored_in_the_datas_units(flag, order, tmp_path):
    SEA.to_csv(path := tmp_path / "sea.csv")
    returns = flag == "--log-returns"
    succeeds(
        "backtest", path, flag, "--order", order, "--horizon", 2, "--start", 40 - returns, "--out", tmp_path
    )
    scores = pd.read_csv(tmp_path / "backtest.csv").iloc[-1]
    later, earlier = SEA.to_numpy()[41:], SEA.to_numpy()[39:-2]
    growth = np.exp(2 * np.log(SEA[:40]).diff().mean()) if returns else 1
    close(scores.original_mae, float(abs(later - growth * earlier).mean()), 1e-5)
    close(scores.original_naive_mae, float(abs(later - earlier).mean()))


@pytest.mark.example
def test_each_column_comes_back_in_its_own_units(tmp_path):
    pd.DataFrame({"a": SEA, "b": SEA[:50] + 1000}).to_csv(path := tmp_path / "two.csv")
    succeeds("fit", path, "--each", "--model", "local_level", "--demean", "--forecast", 1, "--out", tmp_path)
    ahead = pd.read_csv(tmp_path / "forecast.csv")
    close((ahead.y_mean - ahead.observation_mean).to_numpy(), [SEA.mean(), SEA[:50].mean() + 1000])


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        ([9, 11, 0, 2], ["high (mean 10, sd 1)", "low (mean 1, sd 1)", "state 2 (not seen)"]),
        ([-5, 5, -1, 1], ["volatile (mean 0, sd 5)", "calm (mean 0, sd 1)", "state 2 (not seen)"]),
    ],
)
def test_regimes_are_named_by_what_the_data_does_in_them(y, expected):
    dataset = Dataset([Series(np.array(y, float), pd.RangeIndex(4))], ["y"])
    assert meanings.regime_names(WALK, np.eye(3)[[0, 0, 1, 1]], dataset) == expected


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        (
            "did not converge; raise max_steps, or fit again from this model",
            "did not converge; raise --max-steps",
        ),
        (
            "hold such entries with fixed=, or use LBFGS()",
            "hold such entries with --fixed, or use --using lbfgs",
        ),
        ("in model.guess: y has 3 components", "the data has 3 components"),
        (
            "give the column option one of 'the time option', 'y is'",
            "give --column one of 'the time option', 'y is'",
        ),
        ("in the options: fit.starts is 0, but", "--starts is 0, but"),
    ],
)
def test_messages_name_flags(python, flags):
    assert wording.for_flags(python) == flags


CHAIN = 'data = {bundled = "nile"}\nmodel = {family = "hmm", guess = {}}\n'


@pytest.mark.parametrize(
    ("rest", "out", "message"),
    [
        ('output = {states = ["a", "b", "c"]}', "o", "3 names, but there are 2 states"),
        ("", "c.toml/o", "not a folder"),
    ],
)
def test_what_would_fail_after_the_fit_is_refused_before_it(rest, out, message, tmp_path, monkeypatch):
    monkeypatch.setattr(fx, "fit", lambda *_, **__: pytest.fail("it began to fit"))
    (tmp_path / "c.toml").write_text(f"{CHAIN}fit = {{}}\n{rest}")
    refused = command("run", tmp_path / "c.toml", "--out", tmp_path / out)
    assert refused.exit_code == 2 and message in refused.stderr


def test_names_and_titles_stay_text(tmp_path):
    (tmp_path / "c.toml").write_text(
        f'title = "$a^$"\n{CHAIN}output = {{states = ["$x_$", "_y"], label = "$^$"}}'
    )
    succeeds("run", tmp_path / "c.toml", "--out", tmp_path)
    assert set(pd.read_csv(tmp_path / "states.csv").regime) == {"$x_$", "_y"}


@pytest.mark.parametrize("centres", [[[[0.0]]], [None, None], [[[0.0]], [[0.0], [1.0, 2.0]]]])
def test_a_model_with_the_wrong_centres_is_refused(centres, tmp_path):
    storage.write(WALK, tmp_path / "m.json", {"transform": ["demean", "demean"], "centres": centres})
    refused = command("apply", tmp_path / "m.json", NILE, "--out", tmp_path / "o")
    assert refused.exit_code == 2 and refused.stderr.count("\n") == 1


def test_the_fit_reports_its_intervals_and_tests(tmp_path):
    found = succeeds("fit", NILE, "--model", "local_level", "--robust", "--out", tmp_path)
    level = found["parameters"][0]
    assert (
        level["lower95"] < level["estimate"] < level["upper95"] and level["robust_stderr"] > level["stderr"]
    )
    assert json.dumps(found["diagnostics"]).count('"rejects": false') == 4
