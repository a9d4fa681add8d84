import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax.emissions import Gaussian
from tests.support import close

pytestmark = pytest.mark.oldest


def test_one_state_gives_the_textbook_errors():
    y = np.random.default_rng(0).normal(3, 2, 400)
    fit = fx.fit(fx.HMM.from_data(y, states=1), y)
    close(fit.stderr.emission.mean[0], y.std() / 20, 1e-6)
    close(fit.stderr.emission.scale[0], y.std() / np.sqrt(800), 1e-6)
    assert fit.stderr.transition[0, 0] == 0


def test_errors_equal_the_inverse_hessian_in_natural_units():
    def build(theta):
        noise = jnp.array([[theta[1], theta[2]], [theta[2], theta[3]]])
        return fx.LinearGaussian(theta[0], 1, [1, 0.5], noise, 0, 1)

    _, y = fx.simulate(build([0.8, 1, 0.3, 0.7]), jax.random.key(0), 300)
    fit = fx.fit(
        build([0.5, 1, 0, 1]), y, fixed=["process_cov", "observation", "initial_mean", "initial_cov"]
    )

    def flat(model):
        return jnp.append(model.transition, model.observation_cov[np.triu_indices(2)])

    hessian = jax.hessian(lambda theta: fx.loglik(build(theta), y))(flat(fit.model))
    close(flat(fit.stderr), np.sqrt(np.diag(np.linalg.inv(-hessian))), 1e-5)
    assert fit.stderr.process_cov == 0 and fit.to_frame().note["process_cov"] == "held"


def test_a_boundary_has_no_error_and_leaves_the_others():
    y = np.tile([1.0, -1.0], 50)
    fit = fx.fit(fx.LinearGaussian.from_data(y), y)
    assert np.isnan(fit.stderr.process_cov) and "boundary" in str(fit)
    close(fit.stderr.observation_cov, np.var(y, ddof=1) * np.sqrt(2 / 99), 1e-4)


@pytest.mark.parametrize("using", [fx.EM(), fx.LBFGS()], ids=["em", "lbfgs"])
def test_an_unidentified_direction_is_named(using):
    """Only the product of the loading and the state's scale is identified."""
    _, y = fx.simulate(fx.LinearGaussian(0.8, 1, 1, 0.5, 0, 0), jax.random.key(0), 300)
    fit = fx.fit(fx.LinearGaussian(0.5, 2, 0.6, 1, 0, 0), y, using, fixed=["initial_mean", "initial_cov"])
    notes = fit.to_frame().note
    assert set(notes.index[notes == "not identified"]) == {"process_cov", "observation"}
    pinned = fx.fit(fit.model, y, fixed=["initial_mean", "initial_cov", "observation"])
    close(fit.stderr.transition, pinned.stderr.transition, 1e-4)


def test_a_saddle_is_not_passed_off_as_a_maximum():
    y = np.repeat([-2.0, 2.0], 50) + np.random.default_rng(0).normal(size=100)
    twins = fx.HMM([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], Gaussian([0, 0], [2, 2]))
    fit = fx.fit(twins, y, fx.EM(), fixed=["initial", "transition"], max_steps=3, tolerance=0)
    assert np.isnan(fit.stderr.emission.mean).all() and "not a maximum" in str(fit)
