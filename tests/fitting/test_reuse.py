"""An eager fit compiles its likelihood once, and ends where a traced one does."""

import jax
import numpy as np
import optax
import pytest
from scipy import stats

import filtrax as fx
from filtrax.emissions import Gaussian
from filtrax.fitting import objective
from filtrax.fitting.curvature import Memory
from filtrax.io import bundled
from tests.support import close, no_compilation

NILE = bundled.read("nile")["flow"].to_numpy(float)
LEVEL = fx.LinearGaussian.local_level(1e3, 1e4)


@pytest.fixture
def traces(monkeypatch):
    """One entry for each time that a fit's likelihood is traced."""
    found = []
    loss_at = objective.loss_at
    monkeypatch.setattr(objective, "loss_at", lambda *given: found.append(1) or loss_at(*given))
    jax.clear_caches()
    return found


@pytest.mark.oldest
def test_errors_restarts_and_other_settings_reuse_the_likelihood(traces):
    str(fx.fit(LEVEL, NILE))
    with no_compilation():
        str(fx.fit(LEVEL, NILE[:90], fx.LBFGS(memory=5), max_steps=77, tolerance=1e-5, variance_floor=1e-3))
    fx.fit(LEVEL, NILE, starts=3)
    fx.fit(LEVEL, NILE, optax.adam(0.1))
    assert len(traces) == 1


@pytest.mark.oldest
@pytest.mark.parametrize("using", [fx.LBFGS(), optax.adam(0.1)], ids=["lbfgs", "adam"])
def test_eager_and_traced_fits_take_the_same_steps(using):
    def fitted(y):
        fit = fx.fit(LEVEL, y, using)
        return fit.trace[:6], fit.model, fit.stderr

    eager = fitted(NILE)
    traced = jax.jit(fitted)(NILE)
    close(eager[0], traced[0], 1e-12)
    close(eager[1:], traced[1:], 1e-6)


def test_a_fit_that_leaves_the_quick_route_goes_on():
    """The first observation is impossible, to a float, in the only state that the chain can start in."""
    y = np.r_[0.0, 60 + np.random.default_rng(0).normal(size=30)]
    model = fx.HMM([1, 0], [[0.5, 0.5], [0.5, 0.5]], Gaussian([30.0, 500.0], [1.0, 1.0]))
    fit = fx.fit(model, y, fixed=["initial", "transition", "emission.scale", "emission.mean[1]"])
    close(fit.model.emission.mean[0], float(y.mean()), 1e-6)
    close(fit.loglik, float(stats.norm.logpdf(y, y.mean()).sum() + 30 * np.log(0.5)))
    close(fit.stderr.emission.mean[0], 31**-0.5, 1e-6)


@pytest.mark.parametrize("pairs", [0, 2, 7])
def test_the_memory_gives_the_step_of_the_dense_bfgs_update(pairs):
    rng = np.random.default_rng(pairs)
    root = rng.normal(size=(5, 5))
    steps = rng.normal(size=(pairs, 5))
    changes = steps @ (root @ root.T + np.eye(5)) + 0.1 * rng.normal(size=steps.shape)
    gradient = rng.normal(size=5)

    memory = Memory(*np.zeros((2, 4, 5)))
    for pair in zip(steps, changes, strict=True):
        memory = memory.with_pair(*pair)
    prior = rng.uniform(0.1, 2, 5)
    inverse = np.diag(prior) * (steps[-1] @ changes[-1] / (prior @ changes[-1] ** 2) if pairs else 1)
    for step, change in zip(steps[-4:], changes[-4:], strict=True):
        turn = np.eye(5) - np.outer(step, change) / (step @ change)
        inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
    close(memory.newton_step(gradient, prior), inverse @ gradient)
    close(jax.jit(Memory.newton_step)(memory, gradient, prior), inverse @ gradient)


@pytest.mark.oldest
def test_differences_that_fail_their_check_give_way_to_the_exact_hessian(traces, monkeypatch):
    differenced = fx.fit(LEVEL, NILE).stderr
    monkeypatch.setattr("filtrax.fitting.hessian._STEPS", (1.0,))
    close(fx.fit(LEVEL, NILE).stderr, differenced, 1e-7)
    assert len(traces) == 2
