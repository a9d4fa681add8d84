import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import filtrax as fx
from filtrax.distributions import ChiMixture
from tests import reference
from tests.support import all_finite, close, on_host

pytestmark = pytest.mark.slow

PAPER = fx.Multiplicative(0.5, 0.2, 0.5, 2)
GRID = np.linspace(0, 3, 1501)


def test_reference():
    for arguments, y, expected in reference.cases("multiplicative"):
        reference.assert_matches(fx.smooth(fx.Multiplicative(**arguments), y), expected, 1e-6)


def test_table_one():
    """Each row: y, the filtered scale and weights 2 to 4, the predicted scale and weights 0 to 2."""
    table = np.array([
        [0.007, 0.005, 1, 0, 0, 0.126, 0.998, 0.002, 0],
        [0.059, 0.035, 0.999, 0.001, 0, 0.128, 0.91, 0.088, 0.002],
        [0.028, 0.018, 0.991, 0.009, 0, 0.126, 0.976, 0.024, 0],
        [0.236, 0.096, 0.934, 0.065, 0.001, 0.146, 0.535, 0.39, 0.074],
        [0.109, 0.062, 0.585, 0.384, 0.031, 0.134, 0.715, 0.255, 0.029],
        [0.148, 0.076, 0.615, 0.354, 0.03, 0.139, 0.616, 0.327, 0.054],
        [0.123, 0.067, 0.594, 0.371, 0.034, 0.136, 0.677, 0.284, 0.038],
        [0.032, 0.020, 0.957, 0.042, 0, 0.126, 0.97, 0.03, 0],
        [0.186, 0.086, 0.933, 0.066, 0.001, 0.142, 0.598, 0.348, 0.053],
        [0.024, 0.015, 0.968, 0.032, 0, np.nan, np.nan, np.nan, np.nan],
    ])  # fmt: skip
    result = on_host(fx.filter(PAPER, np.append(table[:, 0], np.nan)))
    now = result.filtered[:-1]
    ahead = result.predicted[1:]
    assert (
        np.nanmax(
            np.abs(np.c_[now.scale, now.weights[:, 2:5], ahead.scale, ahead.weights[:, :3]] - table[:, 1:])
        )
        < 0.003
    )


def quadrature(theta, gaps, start, y, k=3, rate=3.5, sigma=0.25):
    """The log-likelihood, smoothed weights and lag-one products on a grid, from the first state's weights."""
    widths = np.r_[0.5, np.ones(len(GRID) - 2), 0.5] * GRID[1]
    noises = sigma**2 * (gaps if theta == 0 else -np.expm1(-2 * theta * gaps) / (2 * theta))
    kernels = [
        stats.foldnorm.pdf(GRID, np.exp(-theta * gap) * GRID[:, None] / noise**0.5, scale=noise**0.5) * widths
        for gap, noise in zip(gaps, noises, strict=True)
    ]
    densities = [
        stats.gamma.pdf((GRID / v) ** 2, k, scale=1 / rate) * 2 * GRID**2 / v**3 if v == v else 1 for v in y
    ]
    forward = [start * densities[0]]
    backward = [np.ones_like(GRID)]
    for t in range(len(y) - 1):
        forward.append(forward[-1] @ kernels[t] * densities[t + 1])
        backward.insert(0, kernels[-1 - t] @ (backward[0] * densities[-1 - t]))
    total = forward[-1].sum()
    product = (forward[1] * GRID) @ kernels[1] @ (backward[2] * densities[2] * GRID) / total
    return np.log(total), np.array(forward) * backward / total, product


@pytest.mark.parametrize("known", [False, True], ids=["mixture", "point"])
def test_any_drift_start_and_spacing_against_quadrature(known):
    mixture = 0.3 * stats.chi.pdf(GRID, 1, scale=0.2) + 0.7 * stats.chi.pdf(GRID, 5, scale=0.2)
    start = np.eye(len(GRID))[200] if known else mixture * np.r_[0.5, np.ones(1500)] * GRID[1]
    for seed, theta in enumerate([0.7, 0.0, -0.3]):
        rng = np.random.default_rng(seed)
        gaps = rng.uniform(0.2, 1, 4)
        y = np.where(np.arange(5) == 3, np.nan, rng.uniform(0.1, 0.7, 5))
        model = fx.Multiplicative(
            theta, 0.25, gaps, 3, "unit_mode", initial=0.4 if known else ChiMixture([0.3, 0, 0.7], 0.2)
        )
        loglik, weights, product = quadrature(theta, gaps, start, y)
        result = fx.smooth(model, y, method=fx.Exact(48))
        # The mean's integrand has a slope at zero, for which the trapezoid rule needs its end correction.
        close(
            (result.loglik, result.smoothed.mean, result.smoothed.moment(2.5)),
            (loglik, weights @ GRID + weights[:, 0] * GRID[1] / 6, weights @ GRID**2.5),
            1e-7,
        )
    paths = np.asarray(fx.sample_paths(model, y, jax.random.key(0), 40_000, method=fx.Exact(48)))
    close(
        np.r_[paths.mean(0), paths.var(0), np.mean(paths[:, 1] * paths[:, 2])],
        np.r_[result.smoothed.mean, result.smoothed.var, product],
        2e-3,
    )


def test_the_mixture_law():
    law = ChiMixture([0.2, 0, 0.8], 1.5)
    parts = [stats.chi(df, scale=1.5) for df in (1, 5)]

    def expect(function):
        return integrate.quad(
            lambda x: function(x) * (0.2 * parts[0].pdf(x) + 0.8 * parts[1].pdf(x)),
            0,
            40,
            epsabs=1e-12,
            limit=200,
        )[0]

    close(
        [np.exp(law.log_prob(2)), law.cdf(2)],
        [0.2 * f(parts[0]) + 0.8 * f(parts[1]) for f in (lambda p: p.pdf(2), lambda p: p.cdf(2))],
    )
    close(law.cdf(law.quantile([1e-6, 0.7])), [1e-6, 0.7], 1e-12)
    close(
        [law.moment(-0.5), law.var],
        [expect(lambda x: x**-0.5), expect(lambda x: (x - expect(lambda x: x)) ** 2)],
        1e-7,
    )
    close([law.log_moment(n) for n in (1, 3)], [expect(lambda x, n=n: np.log(x) ** n) for n in (1, 3)], 1e-7)
    assert law.moment(-1) == np.inf and np.isfinite(ChiMixture([0, 1], 1).moment(-2.5))
    assert stats.kstest(law.sample(jax.random.key(0), (2000,)), law.cdf).pvalue > 0.01


def test_forecast_and_the_rates_calibration():
    ahead = fx.forecast(PAPER, [0.3], 60)
    close(ahead.state[-1].mean, 0.2 * np.sqrt(2 / np.pi))
    close(ahead.observation.mean, ahead.state.mean)
    close(fx.forecast(fx.Multiplicative(0.5, 0.2, 1.5, 2), [0.3], 60).state[0].var, ahead.state[2].var)
    close(ahead.observation[0].cdf(ahead.observation[0].quantile(0.99)), 0.99)


def test_only_sigma_squared_times_rate_matters():
    y = [0.1, 0.3, 0.05]
    close(fx.loglik(fx.Multiplicative(0.5, 0.1, 0.5, 2, 4 * PAPER.rate), y), fx.loglik(PAPER, y))


@pytest.mark.parametrize("k", [2, 20])
def test_extreme_observations_stay_finite(k):
    model = fx.Multiplicative(0.5, 0.2, 0.5, k)

    def summary(model, y):
        result = fx.smooth(model, y)
        return result.loglik + result.smoothed.mean.sum() + result.filtered.var.sum(), result.status

    run = jax.jit(jax.value_and_grad(summary, has_aux=True))
    for size in (0, 1e-12, 1e-3, 1e3, 1e12):
        (value, status), gradient = run(model, jnp.array([0.1, 0.15 * size, 0.2, 0.1]))
        assert status.ok and all_finite((value, gradient))
    zero, nearly = (fx.smooth(model, [0.1, small, 0.2, 0.1]) for small in (0, 1e-13))
    close((zero.loglik, zero.smoothed.mean), (nearly.loglik, nearly.smoothed.mean))


def test_weights_that_underflow_fail_the_status():
    """From a known start the predicted weights are Poisson, and with a mean over 708 the first underflows."""

    def second_step(start, y):
        model = fx.Multiplicative(0.5, 0.2, 0.5, 2, initial=start)
        return fx.filter(model, [start, y], method=fx.Exact(1026)).step_loglik[1]

    x = np.linspace(0, 0.02, 2001)[1:]
    noise = np.sqrt(0.04 * -np.expm1(-0.5))
    logs = np.logaddexp(*(stats.norm.logpdf(side, 5.5 * np.exp(-0.25), noise) for side in (x, -x)))
    logs += stats.gamma.logpdf((x / 1e-3) ** 2, 2, scale=1 / float(PAPER.rate)) + np.log(2 * x**2 / 1e-9)
    close(second_step(5.5, 1e-3), special.logsumexp(logs) + np.log(1e-5))
    for y in (1e-3, 0.0):
        with pytest.raises(fx.FilterError, match=r"step 1.*underflowed"):
            second_step(6.3, y)


def test_underflow_in_either_pass_reaches_the_smoother_and_a_stream(float32):
    model = fx.Multiplicative(0.005, 0.2, 1.0, 20)
    method = fx.Exact(276)
    # The answers are those of float64, in which nothing here underflows.
    close(fx.smooth(model, [5.0] * 32, method=method).loglik, -20.655053, 2e-5)
    close(fx.smooth(model, [0.0] + [5.0] * 31, method=method).loglik, -125.202968, 2e-5)
    rising = [1e-3] + [5.0] * 31
    for y, step in (([5.0] * 30 + [1e-3, 5.0], 30), ([5.0] * 20 + [0.2] * 12, 20), (rising, 0)):
        with pytest.raises(fx.FilterError, match=rf"step {step},.*underflowed"):
            fx.smooth(model, y, method=method)
    state = fx.init(model, lag=15, method=method)
    with pytest.raises(fx.FilterError, match="underflowed"):
        for value in rising[:16]:
            state, _ = fx.step(model, state, value)


@pytest.mark.optimised
def test_a_million_steps():
    _, y = fx.simulate(PAPER, jax.random.key(0), 10**6)
    value, gradient = jax.value_and_grad(fx.loglik)(PAPER, y, method=fx.Exact(24))
    assert np.isfinite(value) and abs(gradient.theta) < 5e3 and abs(gradient.sigma) < 3e4


def test_an_eager_call_finds_its_capacity_and_a_traced_one_says_what_it_lacks():
    model = fx.Multiplicative(0.002, 0.2, 1.0, 6)
    y = np.full(60, 12.0)
    result = fx.filter(model, y)
    assert result.filtered.weights.shape[1] > 70 and 0 < result.truncation_error < 1e-11
    status = jax.jit(lambda y: fx.filter(model, y).status)(y)
    assert not status.ok and "capacity is 70; raise it with method=Exact" in status.message


def test_fit_and_choice_of_k():
    _, y = fx.simulate(fx.Multiplicative(0.5, 0.2, 0.5, 3), jax.random.key(0), 2000)
    chosen = fx.select({k: fx.Multiplicative.from_data(y, k, 0.5) for k in (1, 3)}, y, method=fx.Exact(32))
    fit = chosen.best
    assert chosen.label == 3 and fit.parameters == 2 and "chosen: 3" in str(chosen)
    assert (
        abs(fit.model.theta - 0.5) < 3 * fit.stderr.theta
        and abs(fit.model.sigma - 0.2) < 3 * fit.stderr.sigma
    )


def test_general_methods_agree():
    y = [0.1, 0.3, np.nan, 0.05]
    close(fx.loglik(PAPER, y, method=fx.Grid()), fx.loglik(PAPER, y), 1e-7)
    close(fx.loglik(PAPER, y, method=fx.Particle(20_000, jax.random.key(0))), fx.loglik(PAPER, y), 0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fx.filter(PAPER, [0.1, 0.2, -0.3]), r"y\[2\] is -0.3"),
        (lambda: fx.Multiplicative(0, 0.2, 0.5, 2), "theta is 0.*give initial"),
        (lambda: fx.Multiplicative(0.5, 0.2, 0.5, 1.5), "k is 1.5"),
        (lambda: fx.Multiplicative(0.5, 0.2, [0.5, 0], 2), r"dt\[1\] is 0"),
        (lambda: fx.Multiplicative(0.5, 0.2, 0.5, 2, "mean"), "unit_mean"),
        (lambda: fx.Multiplicative(0.5, 0.2, 0.5, 2, initial=-1), "initial_point is -1"),
        (lambda: ChiMixture([1.0], -1), "scale is -1"),
        (lambda: ChiMixture([1, 1], 1), "weights sums to 2"),
        (lambda: ChiMixture([2, -1], 1), r"weights\[1\] is -1"),
        (lambda: fx.filter(PAPER, [0.1], method=fx.Exact(2)), "capacity is 2"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
