import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from filtrax.distributions import Mixture, Normal
from tests import reference
from tests.methods.examples import Counts, Pendulum
from tests.models.linear.oracle import random_model
from tests.support import all_finite, close, on_host

SCALAR = fx.LinearGaussian(0.8, 0.5, 1.2, 0.7, 0.3, 1.5)
Y = np.array([0.4, -0.9, np.nan, 1.7, 2.1, 0.2])


def test_volatility_reference():
    for arguments, y, expected in reference.cases("volatility"):
        reference.assert_matches(fx.smooth(fx.StochasticVolatility(**arguments), y), expected, 1e-6)


def test_volatility_fit_holds_mu_and_takes_zero_returns():
    y = np.array(fx.simulate(fx.StochasticVolatility(0, 0.9, 0.4, 0.01), jax.random.key(0), 500)[1])
    y[::25] = 0
    fit = fx.fit(fx.StochasticVolatility.from_data(y), y, method=fx.Grid(96))
    assert fit.converged and fit.model.mu == 0 and fit.parameters == 3
    for name, truth in (("phi", 0.9), ("sigma", 0.4), ("beta", 0.01)):
        assert abs(getattr(fit.model, name) - truth) < 3 * getattr(fit.stderr, name) < truth


def test_grid_equals_kalman():
    exact = on_host(fx.smooth(SCALAR, Y))
    grid = on_host(fx.smooth(SCALAR, Y, method=fx.Grid(400)))
    close(grid.loglik, exact.loglik)
    for law in ("predicted", "filtered", "smoothed"):
        close(
            [getattr(grid, law).mean, getattr(grid, law).var],
            [getattr(exact, law).mean, getattr(exact, law).var],
        )
    close(grid.smoothed.quantile(0.9), exact.smoothed.quantile(0.9))
    close(grid.smoothed.log_prob(0.5), exact.smoothed.log_prob(0.5))
    close(fx.viterbi(SCALAR, Y, method=fx.Grid(400)), exact.smoothed.mean, 0.04)
    paths = fx.sample_paths(SCALAR, Y, jax.random.key(0), 5000, method=fx.Grid(400))
    close(np.var(paths, 0), exact.smoothed.var, 0.03)


def test_the_status_says_when_and_how_a_grid_fails():
    def status(model, y):
        return jax.jit(lambda y: fx.filter(model, y, method=fx.Grid(np.linspace(-8, 8, 100))).status)(y)

    left = status(SCALAR, jnp.array([0.0, 1, 2, 40, 0]))
    assert left.step == 3 and "left the grid" in left.message
    assert "narrower" in status(fx.LinearGaussian(0.8, 0.5, 1, 1e-4, 0, 1), jnp.zeros(3)).message
    with pytest.raises(fx.FilterError, match="left the grid"):
        fx.filter(fx.LinearGaussian(1, 1, 1, 1, 0, 1), [np.nan] * 30, method=fx.Grid(np.linspace(-8, 8, 100)))


@pytest.mark.parametrize("method", [fx.Extended(), fx.Unscented()], ids=["extended", "unscented"])
def test_gaussian_filters_equal_kalman_on_linear_models(method):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        model = random_model(rng, 4, 2, 7, varying=True, inputs=1, ranks=(4 - seed, None))
        y = rng.normal(size=(7, 2))
        y[2, 0] = y[4] = np.nan
        ours = fx.smooth(model, y, method=method)
        exact = fx.smooth(model, y)
        close((ours.loglik, ours.filtered, ours.smoothed), (exact.loglik, exact.filtered, exact.smoothed))


class Squaring(fx.StateSpace):
    def initial_law(self):
        return Normal(2, 0.25)

    def transition_law(self, x, t):
        return Normal(x**2, 0.1)

    def observation_law(self, x, t):
        return Normal(x, 1)


def test_the_moments_of_a_square():
    """The tangent misses the curvature; three sigma points get both moments exactly."""
    for method, expected in ((fx.Extended(), (4, 4.1)), (fx.Unscented(), (4.25, 4.225))):
        law = fx.filter(Squaring(), [np.nan, np.nan], method=method).predicted
        close((law.mean[1], law.var[1]), expected)


def test_a_users_model_fits_by_default():
    _, y = fx.simulate(Pendulum(1.0, 0.1), jax.random.key(0), 400)
    fit = fx.fit(Pendulum(0.5, 0.3), y)
    assert all_finite(fit.model)
    close(fit.model, Pendulum(1.0, 0.1), 0.06)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: fx.filter(fx.StochasticVolatility(0, 0.9, 0.3, 1), Y, method=fx.Unscented()),
            r"use None.* or Grid.* or Particle",
        ),
        (lambda: fx.filter(Pendulum(1, 1), Y, method=fx.Grid()), "does not suit this Pendulum"),
        (lambda: fx.fit(Counts(0.5, 1), [1, 2], fx.EM()), "no closed-form EM"),
        (lambda: fx.fit(SCALAR, Y, fx.EM(), method=fx.Grid()), "EM cannot work with Grid"),
        (lambda: fx.StochasticVolatility(0, 1, 0.3, 1), "phi is 1"),
        (lambda: fx.Grid([0, 2, 1]), "increasing"),
        (lambda: fx.Particle(0, jax.random.key(0)), "count is 0"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


class Contaminated(fx.StateSpace):
    def initial_law(self):
        return Normal(0, 1)

    def transition_law(self, x, t):
        return Mixture([0.5, 0.5], Normal(0.5 * x + jnp.array([-0.5, 0.5]), 0.5))

    def observation_law(self, x, t):
        return Mixture([0.9, 0.1], Normal(x, [1, 9]))


def test_mixtures_whose_parts_share_a_field():
    first = 0.9 * stats.norm.pdf(2, 0, 2**0.5) + 0.1 * stats.norm.pdf(2, 0, 10**0.5)
    close(fx.loglik(Contaminated(), [2.0]), np.log(first))
    close(fx.forecast(Contaminated(), [np.nan], 1).observation.var, [2.8])
    x, y = fx.simulate(Contaminated(), jax.random.key(0), 20_000)
    close([x.var(), y.var()], [1, 2.8], 0.05)


def test_quantiles_of_a_coarse_grid():
    """The posterior's standard deviation is about three quarters of the spacing."""
    grid = fx.Grid(np.linspace(-9, 9, 25))
    exact, coarse = (fx.filter(SCALAR, Y, method=method).filtered for method in (None, grid))
    close(coarse.quantile([0.025, 0.5, 0.975]), exact.quantile([0.025, 0.5, 0.975]), 1e-3)
