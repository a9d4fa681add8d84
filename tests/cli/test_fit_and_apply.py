import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import filtrax as fx
from filtrax.cli.app import app
from filtrax.io import bundled
from tests.support import close

pytestmark = pytest.mark.oldest

NILE = bundled.path("nile")


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def succeeds(*arguments):
    result = command(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_fit_then_apply_with_the_same_transform(tmp_path):
    first, again = (
        succeeds("fit", NILE, "--model", "local_level", "--demean", "--out", tmp_path / name) for name in "ab"
    )
    assert (
        first["loglik"] == pytest.approx(-632.5456, abs=1e-4) and first["parameters"] == again["parameters"]
    )
    assert (tmp_path / "a/model.json").read_bytes() == (tmp_path / "b/model.json").read_bytes()

    table = bundled.read("nile")
    table.assign(flow=table.flow + 100)[::-1].to_csv(tmp_path / "new.csv", sep=";", index=False)
    succeeds(
        "apply",
        tmp_path / "a/model.json",
        tmp_path / "new.csv",
        "--filter",
        "--forecast",
        2,
        "--out",
        tmp_path / "c",
    )
    ahead = pd.read_csv(tmp_path / "c/forecast.csv")
    expected = fx.forecast(fx.load(tmp_path / "a/model.json"), table.flow + 100 - table.flow.mean(), 2)
    assert ahead.year.tolist() == [1971, 1972] and "smoothed_mean" not in pd.read_csv(
        tmp_path / "c/states.csv"
    )
    close(ahead.observation_mean.to_numpy(), np.asarray(expected.observation.mean))


def test_apply_repeats_the_options_and_method_and_spares_the_fit(tmp_path):
    (data := tmp_path / "t.csv").write_text("n,y\n3,1\n2,-999\n1,0.5\n")
    (tmp_path / "c.toml").write_text(
        'data = {path = "t.csv", time = "n", missing = "-999"}\nmethod = {name = "max_product"}\n'
        '[model]\nfamily = "hmm"\ntransition = [[0.6, 0.4], [0.4, 0.6]]\n'
        'emission = {family = "gaussian", mean = [0, 1], scale = 1}'
    )
    first = succeeds("run", tmp_path / "c.toml", "--out", out := tmp_path / "a")
    again = command("apply", out / "model.json", data, "--out", tmp_path / "b").stdout
    assert f"{first['loglik']:.4f}" in again and "3 rows of 'y' (1 missing), by 'n' from 1 to 3" in again
    assert (out / "states.csv").read_text() == (tmp_path / "b/states.csv").read_text()
    assert "holds a fit" in command("apply", out / "model.json", data, "--out", out).stderr
    assert "would be lost" in command("fit", NILE, "--model", "local_level", "--out", out).stderr


def test_copied_text_cannot_be_a_formula(tmp_path):
    rows = [f"{name},{value}" for name in ("=1+1", "@x") for value in (-1.5, 2, 0.5)]
    (tmp_path / "t.csv").write_text("\n".join(["id,+y$^$", *rows]))
    fx.save(fx.LinearGaussian.local_level(1, 1), tmp_path / "m.json")
    succeeds("apply", tmp_path / "m.json", tmp_path / "t.csv", "--series", "id", "--out", tmp_path)
    table = pd.read_csv(tmp_path / "states.csv")
    assert set(table.series) == {"'=1+1", "'@x"} and table["'+y$^$"][0] == -1.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", "hmn"], "did you mean 'hmm'?"),
        (["--model", "switching"], "cannot be guessed"),
        (["--model", "hmm", "--states", 10**6], "past the limit"),
        (["--model", "hmm", "--forecast", 10**9], "error: --forecast is 1000000000"),
        (["--model", "local_level", "--lags", 2], "error: --lags does not apply"),
        (["--model", "hmm", "--column", "flo"], "did you mean 'flow'?"),
        (
            ["--model", "hmm", "--anomaly"],
            "--anomaly subtracts each calendar month's mean, so it needs dates",
        ),
        (["--model", "hmm", "--k", 3], "error: --k does not apply"),
        (["--model", "hmm", "--states", 0], "error: --states is 0, but it must be at least 1"),
        (["--model", "hmm", "--states", "x"], "'--states'"),
        (["--model", "local_level", "--states", 3], "error: --states does not apply"),
        (["--model", "continuous_time_hmm", "--forecast", 3], "cannot forecast"),
    ],
)
def test_bad_input_gets_one_plain_line(arguments, message, tmp_path):
    result = command("fit", NILE, *arguments, "--out", tmp_path / "out")
    assert result.exit_code == 2 and message in result.stderr and result.stderr.count("\n") == 1
    assert not result.stdout and not (tmp_path / "out").exists()


def test_an_input_is_never_overwritten(tmp_path):
    (path := tmp_path / "states.csv").write_bytes(NILE.read_bytes())
    assert "would be overwritten" in command("fit", path, "--model", "local_level", "--out", tmp_path).stderr
    assert path.read_bytes() == NILE.read_bytes()


@pytest.mark.example
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("hmm", []),
        ("continuous_time_hmm", []),
        ("markov_autoregression", ["--lags", 2, "--shared", "scale"]),
        ("linear_gaussian", ["--using", "em"]),
        ("stochastic_volatility", ["--log-returns"]),
        ("multiplicative", []),
        ("fractional_linear", ["--demean"]),
        ("fractional_hmm", ["--using", "em"]),
    ],
)
def test_families_fit_from_their_guess(family, options, tmp_path):
    assert np.isfinite(succeeds("fit", NILE, "--model", family, *options, "--out", tmp_path)["loglik"])
    assert len(pd.read_csv(tmp_path / "states.csv")) >= 99 and fx.load(tmp_path / "model.json")
