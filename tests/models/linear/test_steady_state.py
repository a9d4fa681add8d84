import equinox as eqx
import jax
import numpy as np
import pytest

import filtrax as fx
from tests.models.linear.oracle import Joint, random_model
from tests.support import check_gradient, close, on_host

pytestmark = pytest.mark.slow

LENGTH = 203


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    """Many blocks, the last padded, so that a series short enough for the oracle settles twice."""
    monkeypatch.setattr("filtrax.kalman.steady_state._BLOCK", 16)
    monkeypatch.setattr("filtrax.kalman.steady_state._LEAST_EAGER_WORK", 0)


def draw(seed, **options):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(LENGTH, 2))
    y[90] = np.nan
    y[91:140, 0] = np.nan
    model = random_model(rng, 4, 2, LENGTH, inputs=1, **options)
    # The joint covariance of an explosive model is too ill-conditioned to serve as an answer.
    radius = np.abs(np.linalg.eigvals(model.transition)).max()
    return eqx.tree_at(lambda model: model.transition, model, 0.7 * model.transition / radius), y


@pytest.mark.parametrize(("options", "settled"), [({}, 70), ({"diffuse": True, "ranks": (2, None)}, 180)])
@pytest.mark.optimised
def test_settled_stretches_equal_conditioning(options, settled):
    model, y = draw(0, **options)
    joint = Joint(model, LENGTH)
    result = on_host(fx.smooth(model, y))
    assert (result.filtered.cov[settled + 5] == result.filtered.cov[settled]).all()
    close(result.loglik, joint.given(y)[2])
    close((result.smoothed.mean, result.smoothed.cov), joint.moments(y, joint.x))
    for t in (89, 90, 139, 199):
        close((result.filtered.mean[t], result.filtered.cov[t]), joint.moments(y[: t + 1], joint.x[t]))
        close((result.predicted.mean[t], result.predicted.cov[t]), joint.moments(y[:t], joint.x[t]))


def test_rows_of_a_batch_settle_at_their_own_times():
    first, y = draw(1)
    second, other = draw(2)
    other[30:35] = np.nan
    models = jax.tree.map(lambda *leaves: np.stack(leaves), first, second)
    ys = np.stack([y, other])
    close(jax.vmap(fx.residuals)(models, ys), np.stack([fx.residuals(first, y), fx.residuals(second, other)]))


def test_derivatives_do_not_settle():
    model, y = draw(3)
    check_gradient(lambda model: fx.smooth(model, y).smoothed.cov[70].sum(), model)
