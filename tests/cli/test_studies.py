import jax
import numpy as np
import pytest

from filtrax.cli.config import Config
from filtrax.cli.studies import filter_error, recovery
from filtrax.io import specs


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
