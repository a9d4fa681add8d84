import warnings

import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax.core.parameters import replace
from tests.models.linear.oracle import Joint, random_model
from tests.support import all_finite, close, never_falls

pytestmark = pytest.mark.slow


def regress(joint, mean, cov, responses, regressors, known):
    """Least squares on expected products, with `known` as further regressors."""
    total = 0
    for response, regressor, extra in zip(responses, regressors, known, strict=True):
        rows = np.r_[response, regressor]
        vector = np.r_[mean[rows], extra]
        total += np.outer(vector, vector) + np.pad(cov[np.ix_(rows, rows)], (0, len(extra)))
    size = responses.shape[1]
    coefficients = np.linalg.solve(total[size:, size:], total[size:, :size]).T
    return coefficients, (total[:size, :size] - coefficients @ total[size:, :size]) / len(responses)


@pytest.mark.parametrize("diffuse", [False, True])
def test_one_step_is_the_textbook_maximiser(diffuse):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        model = random_model(rng, 2, 2, 15, inputs=1, diffuse=diffuse)
        y = rng.normal(size=(15, 2))
        y[[0, 4, 9], [1, 0, 1]] = np.nan
        joint = Joint(model, 15)
        mean, cov, _ = joint.given(y)
        known = np.c_[np.ones(15), model.inputs]
        new = fx.fit(model, y, fx.EM(), fixed=[], max_steps=1, tolerance=0).model
        steps = np.c_[new.transition, new.transition_offset, new.transition_input], new.process_cov
        close(steps, regress(joint, mean, cov, joint.x[1:], joint.x[:-1], known[:-1]))
        outputs = np.c_[new.observation, new.observation_offset, new.observation_input], new.observation_cov
        close(outputs, regress(joint, mean, cov, joint.y, joint.x, known))
        if not diffuse:
            close((new.initial_mean, new.initial_cov), joint.moments(y, joint.x[0]))


def test_em_and_lbfgs_agree_with_single_entries_held():
    truth = fx.LinearGaussian(
        [[0.8, 0.1], [-0.2, 0.6]],
        [[1, 0.4], [0.4, 0.8]],
        np.eye(2),
        [[0.3, 0.1], [0.1, 0.2]],
        [0, 0],
        np.eye(2),
    )
    _, y = fx.simulate(truth, jax.random.key(0), 300)
    fixed = ["observation", "initial_mean", "initial_cov", "transition[0, 1]", "process_cov[0, 0]"]
    fixed += ["observation_cov[1, 0]", "observation_cov[1, 1]"]
    by_em, by_gradient = (fx.fit(truth, y, using, fixed) for using in (fx.EM(), fx.LBFGS()))
    assert never_falls(by_em.trace) and by_em.parameters == 6
    close(by_em.model, by_gradient.model, 1e-3)
    for model in (by_em.model, by_gradient.model):
        assert (model.transition[0, 1], model.process_cov[0, 0]) == (0.1, 1)
        assert model.observation_cov.ravel()[1:].tolist() == [0.1, 0.1, 0.2]


def test_em_keeps_a_companion_form():
    model = fx.LinearGaussian([[0.5, 0.3], [1, 0]], [[1, 0], [0, 0]], [1, 0], 0.2, [0, 0], np.eye(2))
    _, y = fx.simulate(model, jax.random.key(0), 200)
    fit = fx.fit(model, y, fx.EM(), ["observation", "initial_cov", "initial_mean"], max_steps=30, tolerance=0)
    assert never_falls(fit.trace) and fit.trace[-1] > fit.trace[0]
    assert fit.model.transition[1].tolist() == [1, 0] and fit.model.process_cov.ravel()[1:].tolist() == [
        0,
        0,
        0,
    ]


def test_identical_outputs_end_finite_and_name_the_covariance():
    y = np.random.default_rng(0).normal(size=60).cumsum()
    model = fx.LinearGaussian(0.9, 1, [1, 1], np.eye(2), 0, 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fx.fit(model, np.c_[y, y], fx.EM(), max_steps=500)
    assert all_finite((fit.model, fit.loglik)) and not fit.converged
    assert "observation_cov" in fit.message and "observation_cov" in str(caught[0].message)


def test_varying_noise_has_no_closed_form_for_its_coefficients():
    model = fx.LinearGaussian(0.5, [1, 2, 3], 1, 1, 0, 1, time_varying="process_cov")
    with pytest.raises(ValueError, match="no closed form for transition"):
        fx.fit(model, [1.0, 2.0, 3.0], fx.EM())


def test_general_guess_leads_to_the_truths_likelihood():
    truth = replace(random_model(np.random.default_rng(3), 2, 3, 0), transition_offset=None)
    _, y = fx.simulate(truth, jax.random.key(0), 200)
    fit = fx.fit(fx.LinearGaussian.from_data(y, states=2), y, fx.EM(), max_steps=150, tolerance=0)
    assert never_falls(fit.trace) and fit.loglik > fx.loglik(truth, y)


@pytest.mark.parametrize("process_cov", [[[1, 0], [0, 0]], [[1, 1], [1, 1]]])
def test_em_says_when_a_lack_of_noise_confines_it(process_cov):
    model = fx.LinearGaussian([[0.5, 0.3], [0.6, 0]], process_cov, np.eye(2), np.eye(2), [0, 0], np.eye(2))
    _, y = fx.simulate(model, jax.random.key(0), 100)
    fixed = ["observation", "initial_cov", "initial_mean", "process_cov"]
    with pytest.warns(fx.FitWarning, match="no noise"):
        short = fx.fit(model, y, fx.EM(), fixed)
    assert not short.converged and short.loglik < fx.fit(model, y, fixed=fixed).loglik - 0.01
    assert fx.fit(model, y, fx.EM(), [*fixed, "transition"]).converged
