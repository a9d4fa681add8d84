"""Every config runs, scaled down, and still shows what it is there to show."""

import tomllib
from pathlib import Path

import pandas as pd
import pytest

from filtrax.cli import analysis
from filtrax.cli.config import Config
from filtrax.cli.report import Report

pytestmark = pytest.mark.example
CONFIGS = Path(__file__).parents[2] / "configs"


def recovers(table, within):
    rows = table("recovery")
    own = rows[rows.method == rows.method[0]]
    return (own.bias.abs() < within).all()


def recovers_the_symbols_share(table):
    """That share is nearly all that the data identifies. The start gives 0.575, and the truth 0.8125."""
    mean = table("recovery").set_index("parameter")["mean"]
    first = mean["transition[1, 0]"] / (mean["transition[1, 0]"] + mean["transition[0, 1]"])
    share = first * mean["emission.probs[0, 0]"] + (1 - first) * mean["emission.probs[1, 0]"]
    return abs(share - 0.8125) < 0.015


def finds_the_levels(table):
    """The thesis has over 70% right. Taking the level nearest each observation gets 84.1%."""
    right = table("accuracy").set_index("estimate")
    return (
        recovers(table, 0.03)
        and (right.least > 0.70).all()
        and 0.87 < right["mean"]["filtered, online"] < right["mean"]["smoothed"]
        and 0.87 < right["mean"]["filtered"] < right["mean"]["smoothed"]
    )


def finds_the_autoregressions(table):
    """The thesis has over 75% right in every run. That holds at the truth, but of fits only on average."""
    right = table("accuracy").set_index("estimate")
    return (
        recovers(table, 0.15) and right.least["filtered, true model"] > 0.75 and (right["mean"] > 0.75).all()
    )


def finds_the_thesis_scales(table):
    scales = table("parameters").set_index("parameter").filter(like="emission.scale", axis=0)
    return ((scales.estimate - [1.6287, 0.2234, 0.2409, 0.4015]).abs() < 2 * scales.stderr).all()


def matches_table_1(table):
    rows = table("mixtures")
    gaps = (rows.ours - rows.published).abs()
    return len(rows) == 166 and (gaps < 0.003).all() and (gaps <= rows.rounding_allows).all()


def matches_table_2(table):
    rows = table("variances")
    near = (rows["mean"] - [0.01101, 0.00316, 0.0028, 0.00277]).abs() < 2 * rows.margin95
    return near.all() and rows.within_margins.all()


def nears_the_optimum(table):
    error = table("errors").set_index("figure")
    return (
        0 < error["K=3"].error - error.optimum.error < 0.03
        and abs(error["K=3"].error - error["K=3"].published) < 0.03
    )


def exact_is_best(table):
    return (table("plug_in_error").error_exact < table("plug_in_error").error_plug_in).all()


ONE_MEMORY = {"runs": 10, "memories": [0.9]}
# For each config: the changes to its study (None leaves it out), and what must hold of its tables.
CHECKS = {
    "elnino": ({}, lambda table: len(table("states")) == 732),
    "nile": ({}, lambda table: len(table("states")) == 100),
    "copy_number": (
        {},
        lambda table: (
            (
                table("states").filter(like="smoothed").to_numpy().argmax(1) == table("states").true_state
            ).mean()
            > 0.99
        ),
    ),
    "copy_number_scales": (None, finds_the_thesis_scales),
    "two_levels": ({"runs": 10, "methods": []}, finds_the_levels),
    "two_autoregressions": ({"runs": 10, "online": None}, finds_the_autoregressions),
    "two_symbols": ({"runs": 10, "methods": []}, recovers_the_symbols_share),
    "two_symbols_apart": ({"runs": 10}, lambda table: recovers(table, 0.06)),
    "switching_table": (
        {
            "runs": 10,
            "regimes": [3],
            "refined": [],
            "particles": 200,
            "cases": [{"phi": 0.5, "sigma": 0.866}],
            "published": [{"K=3": 0.71}],
        },
        nears_the_optimum,
    ),
    "multiplicative_table": ({"runs": 2000}, matches_table_2),
    "multiplicative_path": ({}, matches_table_1),
    "multiplicative_recovery": ({"runs": 6}, lambda table: recovers(table, 0.1)),
    "particle_yardstick": (
        {"runs": 5, "counts": [100, 1600]},
        lambda table: 3 < table("particle_error").rms_error[0] / table("particle_error").rms_error[1] < 5,
    ),
    "outlier": (
        {},
        lambda table: abs(table("outlier").rational_mean[5]) < 0.5 < table("outlier").Kalman_mean[5],
    ),
    "logistic_map": ({"memories": [0.0]}, lambda table: abs(table("theta").theta[0] - 3.2) < 0.01),
    "cosine_map": ({"memories": [0.3]}, lambda table: abs(table("theta").theta[0] - 1.2) < 0.01),
    "plug_in_linear": (ONE_MEMORY, exact_is_best),
    "plug_in_hmm": (ONE_MEMORY, exact_is_best),
    "plug_in_map": (ONE_MEMORY | {"runs": 100}, exact_is_best),
}
LONG_RUNNING = ("cosine_map", "plug_in_map")
# These configs' own guesses are so good that a fit which did nothing would pass.
STARTS = {
    "multiplicative_recovery": {"family": "multiplicative", "theta": 1.5, "sigma": 0.6, "dt": 0.5, "k": 2}
}


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=[pytest.mark.optimised] * (path.stem in LONG_RUNNING))
        for path in sorted(CONFIGS.glob("*.toml"))
    ],
    ids=lambda path: path.stem,
)
def test_config(path, tmp_path):
    given = tomllib.loads(path.read_text("utf-8"))
    changes, holds = CHECKS[path.stem]
    if changes is None:
        del given["study"]
    else:
        given.get("study", {}).update(changes)
    given["model"] = STARTS.get(path.stem, given["model"])
    report = Report(tmp_path)
    analysis.run(Config.model_validate(given), CONFIGS, report)

    def table(name):
        if name == "parameters":  # printed, but not written
            return pd.DataFrame(report.figures[name])
        return pd.read_csv(tmp_path / f"{name}.csv")

    assert holds(table)
