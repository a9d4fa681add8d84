import jax
import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import filtrax as fx
from tests.models.linear.oracle import Joint
from tests.support import close, never_falls


def example(series=5, lags=2):
    rng = np.random.default_rng(0)
    transition = np.array([[[0.6, 0.2], [-0.1, 0.4]], [[0.1, 0], [0.2, -0.3]]])[:lags]
    loadings = np.tril(rng.normal(size=(series, 2)))
    return fx.DynamicFactor(loadings, transition, rng.uniform(0.2, 1, series), rng.normal(size=series))


def with_gaps(y, share=0.2):
    y = np.where(np.random.default_rng(1).random(y.shape) < share, np.nan, y)
    y[3] = np.nan
    y[5, 1:] = np.nan
    return y


def test_laws_are_those_of_the_joint_gaussian():
    model = example()
    transition = np.r_[np.hstack(model.transition), np.eye(2, 4)]
    shocks = np.diag([1.0, 1, 0, 0])
    start = np.zeros(4), solve_discrete_lyapunov(transition, shocks)
    observation = np.c_[model.loadings, np.zeros((5, 2))]
    noise = np.diag(model.noise_var)
    joint = Joint(
        fx.LinearGaussian(transition, shocks, observation, noise, *start, observation_offset=model.mean), 10
    )
    y = with_gaps(np.random.default_rng(0).normal(size=(10, 5)))
    found = fx.smooth(model, y)
    close(found.loglik, float(joint.given(y)[2]))
    close((found.smoothed.mean, found.smoothed.cov), joint.moments(y, joint.x))
    filled = fx.impute(model, y)
    close((filled.mean, filled.cov), joint.moments(y, joint.y))


def test_no_array_grows_as_the_square_of_the_number_of_series():
    model = example(series=97)
    text = jax.jit(jax.grad(fx.loglik)).lower(model, np.zeros((20, 97))).as_text()
    assert "20x97x" in text and "97x97" not in text


@pytest.mark.slow
@pytest.mark.optimised
def test_em_and_the_gradient_agree_in_any_units_and_the_estimate_is_identified():
    truth = example(series=8)
    y = with_gaps(np.asarray(fx.simulate(truth, jax.random.key(0), 300)[1]))
    guess = fx.DynamicFactor.from_data(y, 2, 2)
    fit = fx.fit(guess, y)
    assert fit.converged and never_falls(fit.trace) and len(fit.trace) == fit.steps + 1
    assert fit.parameters == 15 + 8 + 16 and set(fit.to_frame().note) == {"", "held"}
    assert 0 < 2 * (fit.loglik - fx.loglik(truth, y)) < 75
    by_em = fx.fit(guess, y, fx.EM())
    assert by_em.converged and never_falls(by_em.trace)
    close((by_em.loglik, fx.fit(guess, y, fx.LBFGS()).loglik), (fit.loglik, fit.loglik), 1e-8)
    units = 10.0 ** np.arange(-4, 4)
    raw = units * (y + 1e3)
    scaled = fx.fit(fx.DynamicFactor.from_data(raw, 2, 2), raw)
    close(scaled.loglik + (~np.isnan(y) * np.log(units)).sum(), fit.loglik, 1e-8)
    close(scaled.model.loadings / units[:, None], fit.model.loadings, 1e-3)


@pytest.mark.slow
def test_em_keeps_what_is_held():
    truth = example(lags=1)
    y = np.asarray(fx.simulate(truth, jax.random.key(0), 100)[1])
    fixed = ["loadings[3, 0]", "transition[0, 1, 0]", "noise_var[2]"]
    fit = fx.fit(truth, y, fx.EM(), fixed, max_steps=30, tolerance=0)
    assert never_falls(fit.trace) and fit.trace[-1] > fit.trace[0] + 3
    found = fit.model
    assert found.loadings[3, 0] == truth.loadings[3, 0] and found.loadings[0, 1] == 0
    assert found.transition[0, 1, 0] == truth.transition[0, 1, 0] and found.noise_var[2] == truth.noise_var[2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fx.DynamicFactor([1, 2], [[0.5]], [1, 1]), r"must be \(series, factors\)"),
        (lambda: fx.DynamicFactor([[1], [2]], [[1.0]], [1, 1]), "must be stationary"),
        (lambda: fx.DynamicFactor([[1], [2]], [[0.5]], [1, 1], anchors=[2]), "anchors"),
        (lambda: fx.DynamicFactor.from_data(np.eye(9, 2), 2), "more series"),
        (lambda: fx.DynamicFactor.from_data(np.c_[np.eye(9, 2), np.ones(9)]), "column 2 of y is constant"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
