"""What an eager call does to compile less: padded sizes, and fallbacks left out until they are needed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from filtrax.core.padding import padded_size
from filtrax.core.partial_scan import scan_first, scan_first_for_gradient
from filtrax.emissions import Gaussian
from tests.support import close, compilations, no_compilation

pytestmark = pytest.mark.oldest

Y = np.cumsum(np.random.default_rng(0).normal(size=1300)) + np.random.default_rng(1).normal(size=1300)
LEVEL = fx.LinearGaussian.local_level(1.0, 1.0)


def test_any_hundred_lengths_take_three_sizes_and_long_ones_waste_an_eighth():
    lengths = np.arange(1, 20_000)
    sizes = np.array([padded_size(int(length)) for length in lengths])
    assert (sizes >= lengths).all() and (sizes <= 1.125 * lengths)[1024:].all()
    assert max(len(set(sizes[i : i + 100])) for i in range(len(sizes))) == 3


def test_a_hundred_lengths_compile_for_two():
    compiled = []
    for length in range(100, 200):
        before = compilations()
        y = Y[:length]
        fit = fx.fit(fx.LinearGaussian.from_data(y), y)
        fx.forecast(fit.model, y, 5).observation.quantile([0.05, 0.95])
        compiled += [length] * (compilations() > before)
    assert set(compiled) <= {100, 129}


@pytest.mark.parametrize("length", [1, 2, 64, 1025])
def test_a_diffuse_start_at_the_edges_of_the_sizes(length):
    """The differences of a local level are a moving average."""
    y = Y[:length]
    cov = 3 * np.eye(length - 1) - np.eye(length - 1, k=1) - np.eye(length - 1, k=-1)
    expected = stats.multivariate_normal(cov=cov).logpdf(np.diff(y)) if length > 1 else 0.0
    result = fx.smooth(LEVEL, y)
    steps = np.diff(np.eye(length), axis=0)
    level = np.linalg.solve(np.eye(length) + steps.T @ steps, y)
    close((result.loglik, fx.loglik(LEVEL, y), result.smoothed.mean), (expected, expected, level))
    close(fx.forecast(LEVEL, y, 2).state.mean, float(level[-1]))


def test_a_failure_has_its_true_step_and_a_result_of_the_true_length():
    model = fx.HMM([1, 0], np.eye(2), fx.emissions.Categorical([[1, 0], [0, 1]]))
    with pytest.raises(fx.FilterError) as caught:
        fx.filter(model, [0, 0, 0, 1, 0])
    assert caught.value.status.step == 3 and caught.value.result.step_loglik.shape == (5,)


def test_results_are_jax_arrays_free_to_move():
    result = fx.smooth(LEVEL, Y[:10])
    arrays = [*jax.tree.leaves(result), result.smoothed.quantile(0.1), fx.fit(LEVEL, Y[:10]).loglik]
    assert all(isinstance(array, jax.Array) and not array.committed for array in arrays)


def test_a_key_whose_draws_depend_on_their_count_is_not_padded():
    def paths(y):
        return fx.sample_paths(chain, y, jax.random.key(0, impl="rbg"), 4)

    chain = fx.HMM(None, [[0.9, 0.1], [0.2, 0.8]], Gaussian([0, 1], 1))
    close(paths(Y[:9]), jax.jit(paths)(Y[:9]), 0)


def test_a_fallback_compiles_only_when_the_data_needs_it():
    def chain(far):
        return fx.HMM([1, 0], [[0.9, 0.1], [0.2, 0.8]], Gaussian([far, 0.0], [1.0, 1.0]))

    jax.clear_caches()
    fx.loglik(chain(1.0), [0.0])
    before = compilations()
    close(fx.loglik(chain(50.0), [0.0]), float(stats.norm.logpdf(50)))
    assert compilations() == before + 1
    with no_compilation():
        close(fx.loglik(chain(60.0), [0.0]), float(stats.norm.logpdf(60)))


def step(weight, carry, row):
    level, count = carry
    return (jnp.sin(weight * level + row), count + 1), level * row


@pytest.mark.parametrize("count", [0, 1, 4, 6])
def test_a_partial_scan_equals_the_scan_of_its_rows(count):
    def loss(scan, weight, start, rows):
        (final, _), outputs = scan(lambda *given: step(weight, *given), (start, 0), rows)
        return final + (outputs**2).sum()

    def whole(step, carry, rows):
        return jax.lax.scan(step, carry, rows[:count])

    def derivatives(kind, scan):
        return jax.jit(kind(lambda *given: loss(scan, *given), (0, 1, 2)))(0.7, 0.2, rows)

    rows = np.where(np.arange(6) < count, Y[:6], np.nan)
    expected = derivatives(jax.grad, whole)
    close(derivatives(jax.grad, lambda *given: scan_first_for_gradient(count, *given)), expected)
    close(derivatives(jax.jacfwd, lambda *given: scan_first(count, *given)), expected)


def test_a_partial_scan_has_a_hessian_through_a_users_own_reverse_rule():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, slope: (3 * x**2 * slope,))

    def ninth_power(x):
        return scan_first_for_gradient(2, lambda x, _: (cube(x), None), x, np.zeros(5))[0]

    close(jax.jit(jax.jacfwd(jax.grad(ninth_power)))(1.1), 72 * 1.1**7)
