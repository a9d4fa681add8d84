"""Fits by a particle filter, against Kalman's on the same model."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import filtrax as fx
from filtrax.distributions import Normal
from tests.support import close

ADAM = optax.adam(0.05)


class Noisy(fx.StateSpace):
    slope: jax.Array = fx.parameter("correlation")
    scale: jax.Array = fx.parameter("positive")
    level: jax.Array = fx.parameter()

    def initial_law(self):
        return Normal(0.0, 1.0)

    def transition_law(self, x, t):
        return Normal(self.slope * x, self.scale**2)

    def observation_law(self, x, t):
        return Normal(x + self.level / 10, 1.0)


def vector(model):
    return np.array(jax.tree.leaves(model))


@pytest.fixture(scope="module")
def exact():
    _, y = fx.simulate(Noisy(0.3, 1.2, 2.0), jax.random.key(0), 60)
    return y, fx.fit(Noisy(0.3, 1.2, 2.0), y, method=fx.Extended())


@pytest.mark.optimised
@pytest.mark.parametrize(
    "traced", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["eager", "traced"]
)
def test_estimates_errors_and_likelihood_are_kalmans(exact, traced):
    y, known = exact

    def run(key):
        fit = fx.fit(Noisy(0.0, 2.0, 1.0), y, ADAM, method=fx.Particle(500, key))
        return fit, fit.stderr

    fit, stderr = (jax.jit(run) if traced else run)(jax.random.key(1))
    assert fit.converged and "Monte Carlo error" in fit.message
    close((vector(fit.model) - vector(known.model)) / vector(known.stderr), 0.0, 0.25)
    close(vector(stderr) / vector(known.stderr) - 1, 0.0, 0.2)
    assert abs(fit.loglik - known.loglik) < 3 * fit.loglik_error + 0.05 and 0 < fit.loglik_error < 0.4
    assert fit.loglik < jnp.nanmax(fit.trace) - 0.3 and known.loglik_error == 0


@pytest.mark.optimised
def test_steps_too_short_to_arrive_are_not_convergence(exact):
    method = fx.Particle(300, jax.random.key(1))
    with pytest.warns(fx.FitWarning, match="did not converge"):
        fx.fit(Noisy(0.0, 2.0, 1.0), exact[0], optax.adam(1e-4), method=method, max_steps=130)


def test_too_few_particles_give_no_errors_and_the_reason(exact):
    y, known = exact
    fit = fx.fit(known.model, y, ADAM, method=fx.Particle(2, jax.random.key(1)), max_steps=0, tolerance=0)
    assert np.isnan(fit.stderr.level) and "too noisy: Monte Carlo error" in str(fit)
