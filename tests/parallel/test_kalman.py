"""Linear models on which the textbook's parallel filter divides by zero, overflows or cancels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.conformance.evaluator import interpreted
from tests.support import close

LENGTH = 400
TREND = [[1, 1], [0, 1]]
EYE = np.eye(2)


def moving_average(theta):
    return [[0, 1], [0, 0]], np.outer([1, theta], [1, theta]), [1, 0], 0


# Each is a transition, a process covariance, loadings and a noise variance. All share one program.
MODELS = {
    "not invertible": moving_average(2.0),
    "barely not invertible": moving_average(1.05),
    "unit root in the moving average": moving_average(-1.0),
    "no noise within a step": (TREND, np.diag([0, 0.01]), [1, 0], 0),
    "states that the data fixes": ([[0.5, 0.3], [1, 0]], np.diag([1, 0]), [1, 0], 0),
    "no shocks": (TREND, 0 * EYE, [1, 0], 1),
    "a difference that is never seen": (EYE, EYE, [1, 1], 1),
    "tiny units": (TREND, np.diag([1e-12, 1e-16]), [1, 0], 1e-12),
}


def build(name, diffuse):
    transition, process_cov, observation, noise = (np.array(part, float) for part in MODELS[name])
    start = np.zeros(2), EYE * max(process_cov.max(), noise)
    return fx.LinearGaussian(transition, process_cov, observation, noise, *start, diffuse=diffuse)


def series(model):
    """Complete; and with gaps that swallow whole chunks, the first among them."""
    y = np.asarray(fx.simulate(model, jax.random.key(1), LENGTH)[1]).astype(np.float32).astype(float)
    gappy = y.copy()
    gappy[np.r_[:45, 100:190, 300:LENGTH:3]] = np.nan
    return y, gappy


def answers(model, y, method=None):
    result = fx.smooth(model, y, method=method)
    laws = [(law.mean, law.cov) for law in (result.filtered, result.smoothed)]
    return result.status.ok, result.loglik, result.step_loglik, laws


def agree(found, expected, tolerance):
    """Each array to a share of its largest entry, with its infinite variances in the same places."""
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        theirs = np.asarray(theirs, float)
        size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0) or 1
        close(np.asarray(ours, float) / size, theirs / size, tolerance)


@pytest.mark.slow
@pytest.mark.xdist_group("parallel")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("diffuse", "single"), [(False, True), (True, False)], ids=["float32", "diffuse"])
def test_singular_and_unstable_models_equal_the_scan(name, diffuse, single):
    model = build(name, diffuse)
    for y in series(model):
        if diffuse and name.startswith(("states", "not", "barely", "unit")) and np.isnan(y[0]):
            y[:3] = 0.1, -0.2, 0.3  # or these forget their diffuse start before the data begins
        expected = answers(model, y)
        with jax.enable_x64(not single):
            found = answers(build(name, diffuse), y, fx.Parallel())
        agree(found, expected, 1e-4 if single else 1e-9)


@pytest.mark.slow
def test_second_derivatives_with_a_direction_that_is_never_resolved():
    model = build("a difference that is never seen", True)
    y = series(model)[1][:80]

    def curvature(method):
        def loglik(log_var):
            return fx.loglik(
                eqx.tree_at(lambda one: one.process_cov, model, jnp.exp(log_var) * EYE), y, method=method
            )

        def slopes(log_var):
            return jax.jvp(lambda at: jax.jvp(loglik, (at,), (1.0,)), (log_var,), (1.0,))

        return interpreted(slopes, np.float64(0.3))(np.float64(0.3))

    close(curvature(fx.Parallel()), curvature(None))


@pytest.mark.slow
def test_what_the_summaries_cannot_hold_fails_with_the_cause():
    """With no shocks, nothing damps the effect of an explosive state, and over 5,000 steps it overflows."""
    model = fx.LinearGaussian(3, 0, 1, 1, 0, 1)
    y = np.random.default_rng(0).normal(size=5000)
    assert np.isfinite(fx.loglik(model, y))
    with pytest.raises(fx.FilterError, match=r"parallel scan has lost accuracy.*leave method out"):
        fx.loglik(model, y, method=fx.Parallel())


@pytest.mark.slow
def test_the_other_verbs_and_em_on_a_padded_series():
    y = fx.datasets.nile().to_numpy(float, copy=True)
    y[30:60] = np.nan
    model = fx.LinearGaussian(0.9, 3000, 1, 15000, 1000, 1e4, transition_offset=90)

    def everything(method):
        laws = fx.fitted(model, y, method=method), fx.forecast(model, y, 3, method=method).observation
        paths = fx.sample_paths(model, y, jax.random.key(0), 2, method=method)
        fit = fx.fit(model, y, fx.EM(), method=method, max_steps=2, tolerance=0)
        return [(law.mean, law.var) for law in laws], paths, fit.model

    close(everything(fx.Parallel()), everything(None))
