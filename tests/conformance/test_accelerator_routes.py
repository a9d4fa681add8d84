"""The routes that only an accelerator takes, run on the CPU, beyond those that the cases meet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import filtrax as fx
from filtrax import components
from filtrax.core.indexing import rows_at, sums_at
from filtrax.core.inference import Plan, likelihood
from filtrax.core.linalg import triangularise
from filtrax.core.scan import Series
from filtrax.distributions import VonMises
from filtrax.distributions.gamma_draws import draw_gamma, draw_student_t
from tests.conformance.cases import CASES
from tests.conformance.evaluator import interpreted
from tests.support import as_accelerator, close

KEY = jax.random.key(0)


def on_both(function):
    """What it gives on an accelerator's route, and on the CPU's."""
    with as_accelerator():
        found = function()
    return found, function()


@pytest.mark.parametrize("tracked", [0, 5])
@pytest.mark.parametrize("triangular", [False, True])
def test_reflections_equal_lapack_sign_for_sign(tracked, triangular):
    factor = np.random.default_rng(0).normal(size=(10, 14))
    if triangular:
        factor = np.tril(factor)
        factor[3] = 0
    close(*on_both(lambda: jax.jit(triangularise, static_argnums=1)(factor, tracked)), 1e-12)


def test_rows_and_sums_at_repeated_indices():
    table = np.array([[1.0, -np.inf], [2.0, 3.0], [np.nan, 5.0]])
    index = np.array([[1, 0], [1, 1]])
    values = np.arange(8.0).reshape(2, 2, 2)

    def results():
        slope = jax.grad(lambda table: (rows_at(table, index) * values).sum())(table)
        return rows_at(table, index), sums_at(values, index, 3), slope

    sums = np.array([[2.0, 3.0], [10.0, 13.0], [0.0, 0.0]])
    for found in on_both(jax.jit(results)):
        close(found, (table[index], sums, sums), 0)


@pytest.mark.oldest
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_a_key_draws_what_jax_draws(dtype, tolerance):
    """At a shape of one, a trial is rejected most often."""
    alpha = np.array([0.3, 1.0, 1.0, 1.0, 40.0, np.nan], dtype)
    given = KEY, alpha, (300, 6), dtype
    with as_accelerator():
        found = jax.jit(lambda: draw_gamma(*given))()
    close(found, jax.random.gamma(*given), tolerance)


@pytest.mark.slow
def test_a_key_draws_the_t_that_jax_draws():
    given = KEY, np.array([1.0, 7.0]), (3, 2), np.float64
    close(jax.jit(lambda: draw_student_t(*given))(), jax.random.t(*given), 1e-12)


def test_a_gamma_draw_moves_with_its_shape_as_its_quantile_does():
    alpha = np.repeat([0.05, 0.5, 1.0, 3.0, 50.0, 1e4], 200)
    with as_accelerator():
        x, slope = jax.jit(
            lambda: jax.jvp(lambda alpha: draw_gamma(KEY, alpha, alpha.shape, float), (alpha,), (alpha,))
        )()
    level = special.gammainc(alpha, np.asarray(x))
    up, down = (np.log(stats.gamma.ppf(level, alpha * factor)) for factor in (1 + 1e-5, 1 - 1e-5))
    close(slope / x, (up - down) / 2e-5, 1e-7)


def test_a_key_draws_the_same_angles():
    close(*on_both(jax.jit(lambda: VonMises(1.0, jnp.array([0, 1, 1e4])).sample(KEY, (2000,)))), 1e-12)


@pytest.mark.slow
def test_many_diffuse_states():
    model = components.Trend(0.3) + components.Seasonal(10, 0.1) + components.Noise(0.5)
    y = np.random.default_rng(0).normal(size=16)

    def results(model, y):
        result = fx.filter(model, y)
        return result.filtered.mean, result.filtered.var, result.step_loglik

    close(*on_both(lambda: interpreted(results, model, y)(model, y)))


@pytest.mark.slow
def test_padding_is_stepped_through_and_discarded():
    model = CASES["kalman"].model()
    y = np.random.default_rng(0).normal(size=(9, 2))

    def loglik(model, series):
        return likelihood(Plan.of(model, None), series).loglik

    padded = Series(np.pad(y, ((0, 3), (0, 0)), constant_values=np.nan), np.int32(9))
    with as_accelerator():
        found = fx.smooth(model, y), interpreted(jax.grad(loglik), model, padded)(model, padded)
    expected = fx.smooth(model, y), interpreted(jax.grad(fx.loglik), model, y)(model, y)
    close(found, expected)


@pytest.mark.slow
def test_a_fault_in_a_late_block_is_placed():
    model = CASES["hmm-categorical"].model()
    model = fx.HMM([1, 0], np.eye(2), model.emission)
    y = np.zeros(2111)
    y[1500] = 2
    with as_accelerator():
        status = jax.jit(lambda y: fx.forecast(model, y, 1).status)(y)
    assert status.step == 1500 and "probability zero" in status.message


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_rational_smoother_in_uneven_blocks(monkeypatch):
    monkeypatch.setattr("filtrax.models.rational.recursion._TIMES_AT_ONCE", 4)
    monkeypatch.setattr("filtrax.distributions.rational.density._LAWS_AT_ONCE", 4)
    case = CASES["rational"]
    model = case.model()
    y = np.array([0.3, -1.0, np.nan, 2.0, 0.1, -0.4, np.nan])

    def results(model, y):
        result = fx.smooth(model, y, method=case.method())
        return result.smoothed.mean, result.smoothed.cdf(0.5), result.status.code

    close(*on_both(lambda: interpreted(results, model, y)(model, y)), case.tolerance)
