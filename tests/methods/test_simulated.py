"""Particles on laws that can only be sampled."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import filtrax as fx
from filtrax.distributions import Binomial, Custom, Normal, Particles
from tests.methods.examples import Simulated
from tests.methods.test_particle import KEYS, Y, within_monte_carlo_error
from tests.support import close

MODEL = Simulated(0.3, 0.8, 0.7)
FEW = fx.Particle(50, KEYS[0])


class Smooth(Simulated):
    smooth = True


class Unweighable(Simulated):
    def observation_law(self, x, t):
        return Custom(lambda key: x + self.noise * jax.random.normal(key))


class Thinned(Simulated):
    """Its draws are whole numbers, whose derivative JAX takes to be zero."""

    def initial_law(self):
        return Binomial(9, 0.5)

    def transition_law(self, x, t):
        return Custom(Binomial(x, self.slope).sample)


class Known(Simulated):
    def initial_law(self):
        return Normal(self.start, 0.0)


def slope_in(name, model, method):
    def loglik(value):
        return fx.loglik(eqx.tree_at(lambda model: getattr(model, name), model, value), Y, method=method)

    return jax.grad(loglik)(getattr(model, name))


def test_laws_approach_kalmans():
    method = fx.Particle(40_000, KEYS[0])
    ours, exact = fx.smooth(MODEL, Y, method=method), fx.smooth(MODEL.linear(), Y)
    close(ours.loglik, exact.loglik, 0.003)
    for name in ("predicted", "filtered", "smoothed"):
        found, expected = getattr(ours, name), getattr(exact, name)
        close((found.mean, found.var), (expected.mean, expected.var), 0.03)
    sizes = np.asarray(ours.smoothed.effective_size)
    assert sizes[0] < sizes[-1] / 3


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_other_verbs_approach_kalmans():
    method = fx.Particle(40_000, KEYS[0])
    linear = MODEL.linear()
    ahead, expected = fx.forecast(MODEL, Y, 2, method=method), fx.forecast(linear, Y, 2)
    close(ahead.observation.quantile(0.9), expected.observation.quantile(0.9), 0.02)
    close(fx.impute(MODEL, Y, method=method).mean, fx.impute(linear, Y).mean, 0.03)
    paths = np.asarray(fx.sample_paths(MODEL, Y, KEYS[1], 5000, method=method))
    close(np.cov(paths.T), np.cov(np.asarray(fx.sample_paths(linear, Y, KEYS[1], 5000)).T), 0.05)
    close(fx.simulate(MODEL, KEYS[0], 20_000)[1].var(), 1 / (1 - 0.8**2) + 0.7**2, 0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_smoother_that_has_run_out_of_ancestors_fails():
    with pytest.raises(fx.FilterError, match=r"at step 0.*share one; raise count"):
        fx.smooth(MODEL, np.resize(Y, 300), method=fx.Particle(20, KEYS[0]))


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (MODEL, None, "transition_law.*no log_prob.*default.*Particle"),
        (Thinned(0.3, 0.8, 0.7), None, "transition_law.*no log_prob.*default.*Particle"),
        (MODEL, fx.Grid(), "transition_law.*no log_prob.*Grid.*Particle"),
        (MODEL, fx.Particle(50, KEYS[0], lambda model, x, y, t: Normal(y, 1)), "leave the proposal out"),
        (MODEL.linear(), fx.Particle(50, KEYS[0], lambda *_: Custom(jax.random.normal)), "proposal gives"),
        (Unweighable(0.3, 0.8, 0.7), FEW, "observation_law.*no log_prob.*Ensemble"),
    ],
)
def test_what_needs_a_density_says_so(model, method, message):
    with pytest.raises(ValueError, match=message):
        fx.loglik(model, Y, method=method)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda x: x, "transition_law must return a law"),
        (lambda x: Custom(lambda key: {"x": x}), "draws a dict"),
    ],
)
def test_a_simulator_in_the_wrong_form_is_named(law, message):
    class Wrong(Simulated):
        def transition_law(self, x, t):
            return law(x)

    with pytest.raises(ValueError, match=message):
        Wrong(0.3, 0.8, 0.7)


@pytest.mark.oldest
@pytest.mark.parametrize(
    ("family", "name"), [(Simulated, "slope"), (Simulated, "start"), (Thinned, "slope"), (Known, "start")]
)
def test_a_gradient_that_would_be_wrong_raises(family, name):
    with pytest.raises(NotImplementedError, match=r"no log_prob.*IteratedFiltering"):
        jax.eval_shape(lambda: slope_in(name, family(0.3, 0.8, 0.7), FEW))


def test_a_fit_by_gradient_raises():
    with pytest.raises(NotImplementedError, match="IteratedFiltering"):
        fx.fit(Thinned(0.3, 0.8, 0.7), Y, optax.adam(0.1), method=FEW)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("family", "name"), [(Simulated, "noise"), (Smooth, "slope")])
def test_a_gradient_that_needs_no_density_is_right(family, name):
    model = family(0.3, 0.8, 0.7)
    slopes = jax.jit(jax.vmap(lambda key: slope_in(name, model, fx.Particle(2000, key))))(KEYS[:20])
    within_monte_carlo_error(
        slopes, getattr(jax.grad(lambda model: fx.loglik(model.linear(), Y))(model), name)
    )
    assert slopes.std() < 0.5


def test_weighted_points_are_drawn_by_their_weights():
    points = jnp.array([[[0.0, 1], [2, 3], [4, 5]]] * 2)
    law = Particles(points, jnp.array([[0.25, 0.75, 0], [0, 0, 1]]))
    draws = np.asarray(law.sample(KEYS[0], (4000,)))
    close(draws.mean(0), [[1.5, 2.5], [4, 5]], 0.03)
    assert (np.diff(draws) == 1).all()
