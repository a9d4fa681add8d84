import jax
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from tests import reference
from tests.models.long_memory.oracle import operator
from tests.support import close, never_falls

pytestmark = pytest.mark.slow

A = 0.7
B = 0.5
C = 1.3
D = 0.8
MEAN = 0.4
VAR = 1.5
Y = np.random.default_rng(0).normal(size=30)
GAPPY = np.where(np.isin(np.arange(30), [0, 7, 8]), np.nan, Y)


def model(memory):
    return fx.FractionalLinear(A, B, C, D, memory, MEAN, VAR)


def state_prior(length):
    loading = (
        np.tril(A ** np.subtract.outer(np.arange(length), np.arange(length)).clip(0))
        * np.r_[VAR**0.5, np.full(length - 1, B)]
    )
    return MEAN * A ** np.arange(length), loading @ loading.T


def condition(y, noise_cov):
    mean, cov = state_prior(len(y))
    seen = ~np.isnan(y)
    total = (C**2 * cov + noise_cov)[np.ix_(seen, seen)]
    gain = np.linalg.solve(total, C * cov[seen]).T
    return (
        stats.multivariate_normal(C * mean[seen], total).logpdf(y[seen]),
        mean + gain @ (y - C * mean)[seen],
        cov - C * gain @ cov[seen],
    )


def test_reference():
    for arguments, y, expected in reference.cases("fractional_linear"):
        reference.assert_matches(fx.smooth(fx.FractionalLinear(**arguments), y), expected, 1e-5)


def test_gaps_and_forecasts_equal_conditioning():
    for memory in (-0.95, 0.45, 0.95):
        noise = D * operator(memory, 32)
        loglik, mean, cov = condition(np.r_[GAPPY, np.nan, np.nan], noise @ noise.T)
        result = fx.smooth(model(memory), GAPPY)
        ahead = fx.forecast(model(memory), GAPPY, 2)
        close(
            (result.loglik, result.smoothed.mean, result.smoothed.var),
            (loglik, mean[:30], np.diag(cov)[:30]),
            1e-6,
        )
        close((ahead.state.mean, ahead.state.var), (mean[30:], np.diag(cov)[30:]), 1e-6)


def test_memory_zero_is_kalman_and_smooth_in_the_memory():
    white = fx.smooth(fx.LinearGaussian(A, B**2, C, D**2, MEAN, VAR), GAPPY)
    for method in (None, fx.PlugIn()):
        result = fx.smooth(model(0), GAPPY, method=method)
        close(
            (result.loglik, result.filtered, result.smoothed), (white.loglik, white.filtered, white.smoothed)
        )
    close(
        jax.grad(fx.loglik)(model(0), GAPPY).memory,
        (fx.loglik(model(1e-5), GAPPY) - fx.loglik(model(-1e-5), GAPPY)) / 2e-5,
        1e-7,
    )


def test_plug_in_is_theorem_six_three_and_its_em_step_the_corrected_one():
    differencing = operator(-0.4, 30)
    means = np.zeros(30)
    var = VAR
    mean = MEAN
    z = differencing @ Y
    past = np.zeros(30)
    for t in range(30):
        past[t] = differencing[t, :t] @ means[:t]
        gain = C * var / (C**2 * var + D**2)
        means[t] = mean + gain * (z[t] - C * (past[t] + mean))
        mean = A * means[t]
        var = A**2 * var * (1 - gain * C) + B**2
    close(fx.filter(model(0.4), Y, method=fx.PlugIn()).filtered.mean, means, 1e-6)

    _, mean, cov = condition(z - C * past, D**2 * np.eye(30))
    second = cov + np.outer(mean, mean)
    signal = mean + past
    lagged = np.trace(second, 1)
    earlier = np.trace(second[:-1, :-1])
    later = np.trace(second[1:, 1:])
    u = z @ signal
    t = signal @ signal + np.trace(cov)
    expected = (
        lagged / earlier,
        (later - lagged**2 / earlier) / 29,
        u / t,
        (z @ z - u**2 / t) / 30,
        mean[0],
        cov[0, 0],
    )
    new = fx.fit(model(0.4), Y, fx.EM("filter"), [], method=fx.PlugIn(), max_steps=1, tolerance=0).model
    close(
        (
            new.transition,
            new.process_scale**2,
            new.observation,
            new.noise_scale**2,
            new.initial_mean,
            new.initial_var,
        ),
        expected,
        1e-6,
    )


@pytest.mark.optimised
def test_exact_em_climbs_to_the_maximum_and_gradients_recover_the_memory():
    y = np.array(fx.simulate(model(-0.4), jax.random.key(0), 400)[1])
    y[::13] = np.nan
    by_em = fx.fit(model(-0.4), y, fx.EM(), ["initial_var"], tolerance=1e-7)
    assert never_falls(by_em.trace) and by_em.model.memory == -0.4 and by_em.parameters == 4
    close(by_em.loglik, fx.fit(model(-0.4), y, fixed=["initial_var", "memory"]).loglik, 1e-8)
    noise = 3 * fx.fractional.noise(jax.random.key(1), 400, 0.35)
    fit = fx.fit(fx.FractionalLinear.from_data(noise, signal=False), noise)
    close(fit.stderr.memory, np.sqrt(6 / 400) / np.pi, 0.005)
    assert abs(fit.model.memory - 0.35) < 3 * fit.stderr.memory


def by_precisions(model, y):
    """The states' mean and covariance, by a route in which no wide prior cancels."""
    a, b, c, d, memory, _, var = map(float, jax.tree.leaves(model))
    steps = np.eye(len(y)) - a * np.eye(len(y), k=-1)
    seen = ~np.isnan(y)
    noise = d * operator(memory, len(y))
    loading = c * np.eye(len(y))[seen]
    precision = np.linalg.inv(noise[seen] @ noise[seen].T)
    prior = steps.T / np.r_[var, np.full(len(y) - 1, b**2)] @ steps
    cov = np.linalg.inv(prior + loading.T @ precision @ loading)
    return cov @ loading.T @ precision @ y[seen], cov


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_a_wide_prior_or_state_costs_no_accuracy(dtype, tolerance):
    for gap, shock, scale, var in (
        (2, 0.5, 1, 1e12),
        (2, 0.5, 1, 1e4),
        (0, 0.005, 0.01, 1e4),
        (5, 1e4, 1, 1),
    ):
        y = np.where(np.arange(30) < gap, np.nan, scale * Y).astype(dtype)
        wide = fx.FractionalLinear(*np.array([0.9, shock, 1, scale, 0.3, 0, var], dtype))
        result = fx.smooth(wide, y)
        mean, cov = by_precisions(wide, y)
        assert result.loglik.dtype == dtype
        close(result.smoothed.mean / scale, mean / scale, tolerance)
        close(result.smoothed.var / np.diag(cov), 1.0, tolerance)
        close(result.filtered.var[gap] / by_precisions(wide, y[: gap + 1])[1][-1, -1], 1.0, tolerance)


def test_precision_lost_in_a_gap_is_reported():
    y = np.where(np.arange(30) < 25, np.nan, Y)
    for dtype in (np.float32, np.float64):
        explosive = fx.FractionalLinear(*np.array([3, B, C, D, 0.6, 0, VAR], dtype))
        for verb in (fx.smooth, fx.viterbi, lambda *given: fx.sample_paths(*given, jax.random.key(0), 2)):
            with pytest.raises(fx.FilterError, match="too uncertain in a gap"):
                verb(explosive, y.astype(dtype))


@pytest.mark.parametrize(("method", "memory"), [(None, 0.7), (fx.PlugIn(), 0)], ids=["exact", "plug-in"])
def test_sampled_paths_have_the_joint_posterior(method, memory):
    noise = D * operator(memory, 30)
    _, mean, cov = condition(GAPPY, noise @ noise.T)
    paths = np.asarray(fx.sample_paths(model(memory), GAPPY, jax.random.key(0), 20_000, method=method))
    white = np.linalg.solve(np.linalg.cholesky(cov), (paths - mean).T)
    close((white.mean(1), np.cov(white)), (0, np.eye(30)), 0.035)


@pytest.mark.parametrize("method", [None, fx.PlugIn()])
def test_a_mean_only_shifts_the_data(method):
    shifted = fx.FractionalLinear(A, B, C, D, 0.3, MEAN, VAR, mean=1000.0)
    ours, plain = (
        fx.smooth(*given, method=method) for given in ((shifted, GAPPY + 1000), (model(0.3), GAPPY))
    )
    close((ours.loglik, ours.smoothed.mean), (plain.loglik, plain.smoothed.mean))
    close(
        fx.fitted(shifted, GAPPY + 1000, method=method).mean - 1000,
        fx.fitted(model(0.3), GAPPY, method=method).mean,
    )


def test_the_fitted_mean_is_the_generalised_least_squares_one():
    y = 1000 + 70 * np.asarray(fx.fractional.noise(jax.random.key(0), 300, 0.4))
    fit = fx.fit(fx.FractionalLinear.from_data(y, signal=False), y)
    ones, whitened = np.linalg.solve(operator(float(fit.model.memory), 300), np.c_[np.ones(300), y]).T
    close(fit.model.mean, float(ones @ whitened / (ones @ ones)), 1e-5)
    assert abs(fit.model.memory - 0.4) < 3 * fit.stderr.memory
    assert fx.FractionalLinear.from_data(y - y.mean()).mean is None
