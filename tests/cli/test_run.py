from pathlib import Path

import pandas as pd
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from filtrax.cli.app import app

pytestmark = pytest.mark.oldest

CONFIGS = Path(__file__).parents[2] / "configs"


def run(config, directory):
    return CliRunner().invoke(app, ["run", str(config), "--out", str(directory)])


@pytest.mark.optimised
def test_el_nino(tmp_path):
    result = run(CONFIGS / "elnino.toml", tmp_path)
    assert result.exit_code == 0 and "log-likelihood -404.477" in result.stdout
    warm = pd.read_csv(tmp_path / "states.csv", index_col=0, parse_dates=True)["smoothed_prob_1"]
    assert warm["1982-10":"1983-07"].mean() > 0.9 and warm["1997-05":"1998-05"].mean() > 0.9
    assert imread(tmp_path / "states.png").std() > 0.05


def test_nile(tmp_path):
    assert "log-likelihood -632.5456" in run(CONFIGS / "nile.toml", tmp_path).stdout
    assert pd.read_csv(tmp_path / "states.csv", index_col=0)["smoothed_mean"][1871] == pytest.approx(
        1111.67, abs=0.01
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("using", "usnig", "usnig is not a known key; did you mean 'using'?"),
        ('"lbfgs"', '"newton"', "fit.using is 'newton'"),
        ('"flow"', '"flw"', "did you mean 'flow'?"),
        ('"local_level"', '"local"', "did you mean 'local_level'?"),
        ("guess = {}", "level_var = 1", "model lacks noise_var"),
        ("guess = {}", "level_var = -1\nnoise_var = 1", "is -1"),
        ('bundled = "nile"', 'path = "absent.csv"', "absent.csv: No such file"),
        ("[fit]", "[fit", "not valid TOML"),
    ],
)
def test_a_bad_config_gets_one_plain_line(tmp_path, old, new, message):
    config = tmp_path / "bad.toml"
    config.write_text((CONFIGS / "nile.toml").read_text("utf-8").replace(old, new), "utf-8")
    result = run(config, tmp_path / "out")
    assert result.exit_code == 2 and message in result.stderr and result.stderr.count("\n") == 1
    assert not (tmp_path / "out").exists()
