"""Wherever a model or method takes a user's function, that may close over a traced value."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax.distributions import Normal
from tests.conformance.evaluator import interpreted
from tests.support import close

YS = np.random.default_rng(0).normal(size=(8, 8)) / 2
VALUES = np.array([0.7, 0.8])


class Drifting(fx.StateSpace):
    drift: object

    def initial_law(self):
        return Normal(0.0, 1.0)

    def transition_law(self, x, t):
        return Normal(self.drift(x), 0.25)

    def observation_law(self, x, t):
        return Normal(x, 1.0)


class Shifted(fx.emissions.Emission):
    shift: object

    def law(self):
        return Normal(self.shift(jnp.array([-1.0, 1.0])), 1.0)

    def log_prob(self, y):
        return self.law().log_prob(y)

    def sample(self, key, state):
        return self.law().sample(key)[state]


class Times(eqx.Module):
    """The same function as a closure gives, with its value as an ordinary leaf."""

    factor: jax.Array

    def __call__(self, x):
        return self.factor * x


def guided(scale):
    return fx.Particle(20, jax.random.key(0), lambda model, x, y, t: Normal(scale(x), 0.3))


BUILDERS = {
    "grid": lambda scale: (Drifting(scale), fx.Grid(np.linspace(-7, 7, 50))),
    "extended": lambda scale: (Drifting(scale), fx.Extended()),
    "unscented": lambda scale: (Drifting(scale), fx.Unscented()),
    "particle": lambda scale: (Drifting(scale), guided(scale)),
    "emission": lambda scale: (fx.HMM(None, [[0.9, 0.1], [0.2, 0.8]], Shifted(scale)), None),
    "dynamics": lambda scale: (fx.Deterministic(lambda a, x: scale(a * x), [0.9, 1], [0.1, 0.5], 0.5), None),
}


def loss(name, scale, y):
    model, method = BUILDERS[name](scale)
    verb = fx.filter if name == "particle" else fx.smooth
    result = verb(model, y, method=method)
    ahead = fx.forecast(model, y, 2, method=method).state
    return (
        fx.loglik(model, y, method=method)
        + (getattr(result, "smoothed", result.filtered).mean * y).sum()
        + ahead.mean.sum()
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
def test_vmap_of_grad_of_vmap(name):
    def minibatch(value):
        return jax.vmap(lambda y: loss(name, lambda x: value * x, y))(YS).sum()

    single = interpreted(jax.value_and_grad(lambda value, y: loss(name, Times(value), y)), VALUES[0], YS[0])
    expected = np.array([[single(value, y) for y in YS] for value in VALUES]).sum(1).T
    close(interpreted(jax.vmap(jax.value_and_grad(minibatch)), VALUES)(VALUES), tuple(expected))


@pytest.mark.oldest
@pytest.mark.parametrize("name", ["unscented", "emission"])
@pytest.mark.slow
def test_with_no_jit_around_the_transform(name):
    def loglik(scale):
        model, method = BUILDERS[name](scale)
        return fx.loglik(model, YS[0], method=method)

    def closed(value):
        return loglik(lambda x: value * x)

    expected = interpreted(jax.value_and_grad(lambda value: loglik(Times(value))), VALUES[0])
    close(jax.value_and_grad(closed)(VALUES[0]), expected(VALUES[0]))
    close(jax.vmap(closed)(VALUES), [expected(value)[0] for value in VALUES])


@pytest.mark.oldest
def test_a_closure_under_a_transform_is_not_taken_for_an_eager_call():
    """No argument is a tracer, but padding could be neither differentiated nor trimmed."""

    def total(scale):
        model, method = BUILDERS["extended"](scale)
        return fx.filter(model, YS[0], method=method).filtered.mean.sum()

    expected = interpreted(jax.grad(lambda value: total(Times(value))), VALUES[0])
    close(jax.grad(lambda value: total(lambda x: value * x))(VALUES[0]), expected(VALUES[0]))


def test_a_stream_carries_a_proposal_through_a_scan():
    model, method = BUILDERS["particle"](Times(0.7))

    def stream(y):
        return jax.lax.scan(lambda state, y_t: fx.step(model, state, y_t), fx.init(model, method=method), y)[
            0
        ].loglik

    whole = interpreted(lambda y: fx.loglik(model, y, method=method), YS[0])
    close(interpreted(stream, YS[0])(YS[0]), whole(YS[0]))
