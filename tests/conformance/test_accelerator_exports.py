"""What the CUDA exports hold, in the settings that `test_exports_for_cuda` does not reach."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax import components, emissions
from filtrax.core.binding import as_panel
from filtrax.core.compiling import jit
from filtrax.core.control import shortcut_on_cpu
from filtrax.core.inference import Plan, infer, likelihood
from filtrax.core.model import recursion_for
from filtrax.core.protocols import Decoder, PathSampler
from filtrax.core.scan import Series
from filtrax.distributions import Gamma, MultivariateNormal, Normal, StudentT, VonMises
from tests.conformance.cases import CASES, TWO
from tests.conformance.hazards import hazards, unlisted
from tests.conformance.subject import checks
from tests.methods.examples import Counts

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
# A prime, so that the last block is padded.
LONG = 1103


def batched(function):
    return lambda model, ys: jax.vmap(lambda y: function(model, y))(ys)


def linear(states):
    identity = np.eye(states)
    return fx.LinearGaussian(0.5 * identity, identity, identity[:2], np.eye(2), np.zeros(states), identity)


@pytest.mark.exhaustive
@checks("export")
def test_every_verb_on_a_batch_of_long_series(subject):
    """A user's choice of precision must not reach filtrax's own products."""
    recursion = recursion_for(as_panel(subject.model, subject.y, **subject.given)[0], subject.method)

    def everything(model, y):
        found = [subject.loglik(model, y), subject.forecast(model, y, 3)]
        if "gradient" not in subject.case.lacks:
            found.append(eqx.filter_grad(subject.loss)(model, y))
        if isinstance(recursion, Decoder):
            found.append(subject.viterbi(model, y))
        if isinstance(recursion, PathSampler):
            found.append(subject.sample_paths(model, y, key=KEY, count=3))
        return found

    ys = np.stack([subject.long[:LONG]] * 8)
    with jax.default_matmul_precision("tensorfloat32"):
        found = hazards(batched(everything), subject.model, ys)
    assert unlisted(found, subject.model, subject.method) == []


def test_a_batch_of_large_float32_kalman_filters(float32):
    def everything(model, y):
        return fx.smooth(model, y), fx.sample_paths(model, y, KEY, 2), jax.grad(fx.loglik)(model, y)

    with jax.default_matmul_precision("tensorfloat32"):
        assert hazards(batched(everything), linear(10), np.ones((8, 20, 2))) == []


def test_a_batch_of_long_series_with_a_steady_state():
    def everything(model, y):
        return fx.smooth(model, y), fx.loglik(model, y), fx.forecast(model, y, 3)

    assert hazards(batched(everything), linear(4), np.ones((8, LONG, 2))) == []


def test_an_eager_calls_trace_is_not_exported():
    """It holds the CPU's route alone."""

    @jit
    def steps(x):
        return jax.lax.map(lambda x: shortcut_on_cpu(x == 0, lambda: x, lambda: jnp.sin(x)), x)

    steps(np.ones(3))
    assert hazards(steps, np.ones(3)) == []


def test_a_padded_series():
    """The program of an eager call, in which the true length is data."""

    def everything(model, series):
        def loglik(model):
            return likelihood(Plan.of(model, None), series).loglik

        smoothed = infer(Plan.of(model, None), series, lambda recursion, forward: recursion.smooth(forward))
        return smoothed, jax.grad(loglik)(model)

    assert hazards(everything, linear(2), Series(np.ones((64, 2)), np.int32(50))) == []


def test_a_stream_in_a_scan():
    def stream(model, y, times):
        def step(state, row):
            return fx.step(model, state, row[0], time=row[1])

        return jax.lax.scan(step, fx.init(model, time=times[0]), (y, times))

    assert hazards(stream, fx.Multiplicative(0.5, 0.2, None, 2), np.ones(5), np.arange(5.0)) == []


def test_many_diffuse_states():
    model = components.Trend(0.3) + components.Seasonal(12, 0.1) + components.Noise(0.5)
    assert hazards(fx.filter, model, np.ones(40)) == []


def test_paths_of_the_multiplicative_filter(float32):
    model = fx.Multiplicative(0.5, 0.2, 1.0, 2)
    assert hazards(lambda model, y: fx.sample_paths(model, y, KEY, 2), model, np.ones(20)) == []


class Rejecting(fx.StateSpace):
    """Its laws are those whose samplers reject."""

    df: jax.Array = fx.parameter("positive")

    def initial_law(self):
        return Normal(0.0, 1.0)

    def transition_law(self, x, t):
        return StudentT(self.df, 0.5 * x, 1.0)

    def observation_law(self, x, t):
        return VonMises(x, self.df)


class Waiting(Rejecting):
    def observation_law(self, x, t):
        return Gamma(self.df, jnp.exp(x))


@pytest.mark.parametrize("family", [Rejecting, Waiting])
def test_simulating_with_rejection_samplers(family, float32):
    def total(model):
        return fx.simulate(model, KEY, 20)[0].sum()

    assert hazards(lambda model: (fx.simulate(model, KEY, 20), jax.grad(total)(model)), family(4.0)) == []


def test_a_monte_carlo_experiment_on_poisson_counts(float32):
    def experiment(model, key):
        return fx.loglik(model, fx.simulate(model, key, LONG)[1], method=fx.Particle(100, key))

    assert hazards(batched(experiment), Counts(0.7, 0.5), jax.random.split(KEY, 4)) == []


@pytest.mark.exhaustive
def test_the_rational_smoother_takes_its_times_in_blocks():
    case = CASES["rational"]
    smooth = jax.jit(lambda model, y: fx.smooth(model, y, method=case.method()).smoothed.mean)
    text = smooth.trace(case.model(), np.ones(301)).lower(lowering_platforms=("cuda",)).as_text()
    assert "tensor<3x101x16x16xcomplex<f64>>" in text


@jax.custom_jvp
def squashed(a, x):
    return jnp.tanh(a @ x)


squashed.defjvp(lambda given, moves: jax.jvp(squashed.fun, given, moves))


class Mixing(fx.StateSpace):
    a: jax.Array = fx.parameter()
    move: object = eqx.field(static=True, default=jnp.matmul)

    def initial_law(self):
        return MultivariateNormal(jnp.zeros(2), jnp.eye(2))

    def transition_law(self, x, t):
        return MultivariateNormal(self.move(self.a, x), jnp.eye(2))

    def observation_law(self, x, t):
        return MultivariateNormal(self.a.T @ x, jnp.eye(2))


class Squared(fx.Parametrised):
    a: jax.Array = fx.parameter()

    def build(self):
        return fx.LinearGaussian(self.a @ self.a, np.eye(2), np.eye(2), np.eye(2), np.zeros(2), np.eye(2))


class Projected(emissions.Emission):
    a: jax.Array = fx.parameter()

    def law(self):
        return MultivariateNormal(self.a @ self.a, jnp.stack([jnp.eye(2)] * 2))


Y = np.ones((5, 2))
# fmt: off
WITH_PRODUCTS = {
    "filter": lambda a: fx.filter(Mixing(a), Y),
    "simulate": lambda a: fx.simulate(Mixing(a), KEY, 5),
    "step": lambda a: fx.step(Mixing(a), fx.init(Mixing(a)), Y[0]),
    "particles": lambda a: fx.loglik(Mixing(a), Y, method=fx.Particle(10, KEY)),
    "a rule traced later": jax.grad(jax.jit(lambda a: fx.loglik(Mixing(a, squashed), Y))),
    "build": lambda a: fx.loglik(Squared(a), Y),
    "emission": jax.grad(jax.jit(lambda a: fx.loglik(fx.HMM(None, TWO, Projected(a)), Y))),
    "fit": lambda a: fx.fit(fx.HMM(None, TWO, Projected(a)), Y).model,
}
# fmt: on


def loose_products(function):
    return [one for one in hazards(function, np.eye(2)) if one.startswith("loose product")]


@pytest.mark.parametrize("name", WITH_PRODUCTS)
def test_a_users_products_have_full_precision(name, float32):
    assert loose_products(WITH_PRODUCTS[name]) == []


@pytest.mark.oldest
def test_a_user_may_ask_for_less(float32):
    hasty = functools.partial(jnp.matmul, precision="default")
    assert loose_products(lambda a: fx.simulate(Mixing(a, hasty), KEY, 5))
    assert not loose_products(WITH_PRODUCTS["simulate"])
    with jax.default_matmul_precision("tensorfloat32"):
        assert loose_products(WITH_PRODUCTS["simulate"])
    assert loose_products(lambda a: fx.simulate(Mixing(a), KEY, 5)[1] @ a), "the setting has leaked out"


def test_the_products_of_a_law_ignore_the_setting(float32):
    def methods(cov):
        law = MultivariateNormal(cov[0], cov)
        return law.log_prob(cov[1]), law.sample(KEY, (3,)), law.quantile(0.3)

    with jax.default_matmul_precision("tensorfloat32"):
        assert [one for one in hazards(methods, np.eye(50)) if one.startswith("loose")] == []
