import equinox as eqx
import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax.core.skipping import scan_skipping
from tests.models.linear.oracle import Joint, random_model
from tests.support import check_gradient, close, on_host

LENGTH = 200


def draw(seed, **options):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(LENGTH, 2))
    y[90], y[91:140, 0] = np.nan, np.nan
    model = random_model(rng, 4, 2, LENGTH, inputs=1, **options)
    # The joint covariance of an explosive model is too ill-conditioned to serve as an answer.
    radius = np.abs(np.linalg.eigvals(model.transition)).max()
    return eqx.tree_at(lambda model: model.transition, model, 0.7 * model.transition / radius), y


@pytest.mark.parametrize("reverse", [False, True])
def test_repeats_are_skipped_up_to_the_next_change(reverse):
    def step(carry, target):
        level, steps = carry
        level += jax.numpy.sign(target - level)
        return (level, steps + 1), level

    targets = jax.numpy.array([2] * 10 + [0] + [5] * 20)
    (last, steps), levels = scan_skipping(step, (0, 0), targets, lambda a, b: a[0] == b[0], reverse)
    (expected_last, _), expected = jax.lax.scan(step, (0, 0), targets, reverse=reverse)
    close((last, levels), (expected_last, expected), 0)
    assert steps == (10 if reverse else 9)


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"diffuse": True, "ranks": (2, None)}, marks=pytest.mark.slow)]
)
def test_settled_stretches_equal_conditioning(options):
    model, y = draw(0, **options)
    joint, result = Joint(model, LENGTH), on_host(fx.smooth(model, y))
    assert (result.filtered.cov[85] == result.filtered.cov[80]).all()
    close(result.loglik, joint.given(y)[2])
    close((result.smoothed.mean, result.smoothed.cov), joint.moments(y, joint.x))
    for t in (89, 90, 139, 199):
        close((result.filtered.mean[t], result.filtered.cov[t]), joint.moments(y[: t + 1], joint.x[t]))
        close((result.predicted.mean[t], result.predicted.cov[t]), joint.moments(y[:t], joint.x[t]))


@pytest.mark.slow
def test_rows_of_a_batch_settle_at_their_own_times():
    (first, y), (second, other) = draw(1), draw(2)
    other[30:35] = np.nan
    models, ys = jax.tree.map(lambda *leaves: np.stack(leaves), first, second), np.stack([y, other])
    close(jax.vmap(fx.residuals)(models, ys), np.stack([fx.residuals(first, y), fx.residuals(second, other)]))


@pytest.mark.slow
def test_derivatives_do_not_settle():
    model, y = draw(3)
    check_gradient(lambda model: fx.smooth(model, y).smoothed.cov[70].sum(), model)
