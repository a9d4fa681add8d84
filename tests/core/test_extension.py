"""What the core carries for models to come: inputs, padding, models built of others, runners of their own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from filtrax.core.inference import Plan, infer, infer_final, likelihood
from filtrax.core.inputs import Inputs
from filtrax.core.model import Method, Model
from filtrax.core.recursion import Evidence, Forward, Recursion
from filtrax.core.runner import Runner
from filtrax.core.scan import Series, step_data
from filtrax.distributions import Normal
from tests.support import close


class Smoothing(Recursion):
    """Exponential smoothing of `y` less its input. A missing `y` leaves the level to decay."""

    weight: jax.Array
    inputs: jax.Array | None = None

    def schedule(self):
        return self.inputs

    def start(self):
        return jnp.zeros(())

    def prepare(self, data):
        return data.y - (0 if data.coefficients is None else data.coefficients)

    def update(self, level, y):
        loglik = jnp.where(jnp.isnan(y), 0, Normal(level, 1.0).log_prob(jnp.nan_to_num(y)))
        return (1 - self.weight) * level + self.weight * jnp.nan_to_num(y), Evidence(loglik)

    def predict(self, level, data):
        return level

    def state_law(self, level):
        return Normal(level, 0 * level)


class Smoothed(Model):
    weight: jax.Array = fx.parameter()
    observation_shape = ()

    def recursion(self):
        return Smoothing(self.weight, self._series_inputs and self._series_inputs.u[""])

    def sample(self, key, steps):
        raise NotImplementedError


def by_hand(weight, y):
    levels = [0.0]
    for y_t in y:
        levels.append((1 - weight) * levels[-1] + weight * y_t)
    return np.array(levels[1:]), stats.norm.logpdf(y, levels[:-1]).sum()


@pytest.mark.parametrize("padded", [12, 2053])
def test_each_series_of_a_batch_has_its_own_inputs_and_length(padded):
    ys, inputs = np.random.default_rng(0).normal(size=(2, 3, padded))
    lengths = np.array([padded, padded - 5, 4], np.int32)
    ys[np.arange(padded) >= lengths[:, None]] = np.nan

    def run(series, u):
        plan = Plan.of(Smoothed(0.3)._with_inputs(Inputs({"": u})), None)
        final = infer_final(plan, series, lambda _, final: final).value
        return (
            infer(plan, series, lambda _, forward: forward.filtered).value,
            final,
            likelihood(plan, series).loglik,
        )

    beyond = np.pad(inputs, [(0, 0), (0, 2)])
    levels, finals, logliks = jax.jit(jax.vmap(run))(Series(ys, lengths), beyond)
    for row, length in enumerate(lengths):
        expected, loglik = by_hand(0.3, (ys - inputs)[row, :length])
        close((np.asarray(levels)[row, :length], finals[row], logliks[row]), (expected, expected[-1], loglik))


def test_a_fault_in_the_padding_is_ignored():
    plan = Plan.of(fx.LinearGaussian(1, 1, 1, 1, 0, 1), fx.Grid(np.linspace(-9, 9, 60)))
    y = jnp.array([0.5, -0.5] + [np.nan] * 30)
    status = eqx.filter_jit(lambda length: infer(plan, Series(y, length), lambda *_: None).status)
    assert status(jnp.int32(2)).ok and not status(jnp.int32(32)).ok


class Associative(Runner):
    def forward(self, recursion, series):
        data = step_data(recursion, series)
        prepared = jax.vmap(recursion.prepare)(data)
        maps = jnp.full_like(prepared, 1 - recursion.weight), recursion.weight * prepared
        _, filtered = jax.lax.associative_scan(lambda f, g: (g[0] * f[0], g[0] * f[1] + g[1]), maps)
        predicted = jnp.append(recursion.start(), filtered[:-1])
        _, evidence = jax.vmap(recursion.update)(predicted, prepared)
        return Forward(data, predicted, filtered, evidence, evidence, filtered[-1])


class InParallel(Method):
    @classmethod
    def suits(cls, model):
        return isinstance(model, Smoothed)

    def recursion(self, model):
        return model.recursion()

    def runner(self, model):
        return Associative()


def test_a_method_can_name_an_associative_scan():
    y = np.random.default_rng(0).normal(size=9)
    compiled = jax.jit(lambda y: fx.filter(Smoothed(0.3), y, method=InParallel())).lower(y)
    result = compiled.compile()(y)
    close((result.filtered.mean, result.loglik), by_hand(0.3, y))
    assert "while" not in compiled.as_text()


class Tied(Model):
    slope: jax.Array = fx.parameter("correlation")
    observation_shape = ()

    def build(self):
        return fx.LinearGaussian(self.slope, 1, 1, self.slope**2, 0, 1)

    def recursion(self):
        return self.build().recursion()

    def runner(self):
        return self.build().runner()

    def sample(self, key, steps):
        return self.build().sample(key, steps)


def test_a_model_built_of_another_has_its_verbs_and_runner():
    ys = np.random.default_rng(0).normal(size=(2, 5))

    def gradient(make):
        return jax.jit(
            jax.value_and_grad(lambda slope: jax.vmap(fx.loglik, (None, 0))(make(slope), ys).sum())
        )(0.6)

    close(gradient(Tied), gradient(lambda slope: Tied(slope).build()))
    assert type(Plan.of(Tied(0.6), None).runner) is type(Tied(0.6).build().runner()) is not Runner


def test_a_method_is_never_given_the_models_runner():
    chain = fx.HMM(None, [[0.9, 0.1], [0.2, 0.8]], fx.emissions.Gaussian([0, 1], 1))
    assert type(Plan.of(chain, None).runner) is not Runner
    assert type(Plan.of(chain, fx.MaxProduct()).runner) is Runner


def test_a_missing_protocol_names_the_model_or_method():
    with pytest.raises(NotImplementedError, match="Smoothed has no smoother"):
        fx.smooth(Smoothed(0.3), [1.0])
    with pytest.raises(NotImplementedError, match="has no likeliest path under InParallel; use filter for"):
        fx.viterbi(Smoothed(0.3), [1.0], method=InParallel())
