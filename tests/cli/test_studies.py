import tomllib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from filtrax.cli.config import Config
from filtrax.cli.report import Report
from filtrax.cli.studies import accuracy, filter_error, read_study, recovery
from filtrax.io import specs

CONFIGS = Path(__file__).parents[2] / "configs"


def hmm(transition, mean):
    emission = {"family": "gaussian", "mean": mean, "scale": 0.5}
    return specs.build_model({"family": "hmm", "transition": transition, "emission": emission})


def test_recovery_relabels_states_and_leaves_out_failed_runs():
    truth = hmm([[0.9, 0.1], [0.3, 0.7]], [3.0, 0.0])
    swapped = hmm([[0.7, 0.3], [0.1, 0.9]], [0.0, 3.0])
    fits = jax.tree.map(lambda *leaves: np.stack(leaves), truth, swapped, swapped)
    overlap = np.array([np.eye(2), 1 - np.eye(2), np.eye(2)])
    outcome = {"model": fits, "stderr": fits, "overlap": overlap, "loglik": np.array([0, 0, np.nan])}
    table = recovery._estimates(truth, recovery._succeeded(outcome, "default"))
    assert (table.bias == 0).all() and (table.spread == 0).all() and (table.coverage95.dropna() == 1).all()


def test_rows_have_distinct_names():
    assert recovery._names([None, {"name": "grid"}, {"name": "grid"}]) == ["default", "grid 1", "grid 2"]
    cases = [{"k": 1}, {"k": 2}, {"phi": 0.9991}, {"phi": 0.9992}]
    assert [filter_error._label(one, cases) for one in cases] == ["k=1", "k=2", "phi=0.9991", "phi=0.9992"]


def test_a_study_of_real_data_is_refused_at_once():
    with pytest.raises(ValueError, match=r"needs \[simulate\]"):
        Config.model_validate({"data": {"bundled": "nile"}, "model": {}, "study": {"kind": "recovery"}})


def test_states_are_right_however_a_fit_numbers_them():
    counts = np.array([[[45, 5], [5, 45]], [[10, 40], [40, 10]]])
    assert accuracy.shares_right(counts).tolist() == [0.9, 0.8]


@pytest.mark.parametrize(
    ("least", "said"),
    [
        (0.6, "are always right, holds in every run"),
        (0.7, "filtered: 1 of 3 runs\nWith the true parameters it holds"),
        (0.82, "filtered: 2 of 3 runs\n  filtered, true model: 1 of 3 runs\nIt fails even"),
    ],
)
def test_a_published_accuracy_is_judged_run_by_run(least, said):
    shares = pd.DataFrame({"filtered": [0.7, 0.8, 0.9], accuracy.TRUE_MODEL: [0.8, 0.85, 0.9]})
    assert said in accuracy.verdict(accuracy.against_published(shares, least))


def test_a_misprint_is_not_put_down_to_rounding(tmp_path):
    given = tomllib.loads((CONFIGS / "multiplicative_path.toml").read_text("utf-8"))
    given["study"]["predicted"][2][0] += 0.002  # a scale that the observations' rounding hardly moves
    report = Report(tmp_path)
    read_study(given["study"]).run(Config.model_validate(given), report)
    assert report.figures["beyond_rounding"] == 1 and "all but 1 of them" in report.as_text()


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("multiplicative_path", {"observations": [0.1] * 9}, "filtered has 10 rows"),
        ("multiplicative_table", {"observations": [9]}, "for each entry of observations"),
        ("switching_table", {"cases": [{}]}, "for each of the cases"),
        ("two_levels", {"published_accuracy": 70.0}, "less than 1"),
    ],
)
def test_published_figures_must_fit_their_study(name, changes, message):
    study = tomllib.loads((CONFIGS / f"{name}.toml").read_text("utf-8"))["study"]
    with pytest.raises(ValueError, match=message):
        read_study(study | changes)
