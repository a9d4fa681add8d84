import jax
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from filtrax.core.parameters import replace
from tests import reference
from tests.support import close

pytestmark = pytest.mark.slow

cauchy = fx.RationalDensity.cauchy
student_t = fx.RationalDensity.student_t
ORDER = fx.Exact(24)


@pytest.mark.parametrize("case", range(4))
def test_reference(case):
    arguments, y, expected = reference.cases("rational")[case]
    model = fx.Rational(
        **{name: student_t(*value) if isinstance(value, list) else value for name, value in arguments.items()}
    )
    result = fx.filter(model, y)
    assert abs(result.loglik - expected["loglik"]) < 1e-7
    found = result.filtered.mean, result.filtered.var, jax.grad(fx.loglik)(model, y).transition
    close(
        found,
        tuple(np.array(expected[key]) for key in ("filtered_mean", "filtered_var", "d_loglik_d_transition")),
        1e-6,
    )


def quadrature(transitions, observations, scales, y):
    """The log-likelihood and smoothed moments, by the midpoint rule in the angle of `x = 2 tan(angle)`."""
    angles = (np.arange(1500) + 0.5) / 1500 * np.pi - np.pi / 2
    x = 2 * np.tan(angles)
    widths = 2 * np.pi / 1500 / np.cos(angles) ** 2
    kernels = [
        stats.cauchy.pdf(x, a * x[:, None] + 0.2, s) * widths
        for a, s in zip(transitions, scales, strict=True)
    ]
    densities = [
        stats.t.pdf(v, 3, h * x - 0.1, 0.6) if v == v else 1 for h, v in zip(observations, y, strict=True)
    ]
    forward = [stats.cauchy.pdf(x, 0.3, 1.2) * widths * densities[0]]
    backward = [np.ones_like(x)]
    for t in range(len(y) - 1):
        forward.append(forward[-1] @ kernels[t] * densities[t + 1])
        backward.insert(0, kernels[-1 - t] @ (backward[0] * densities[-1 - t]))
    weights = np.array(forward) * backward / forward[-1].sum()
    return np.log(forward[-1].sum()), weights @ x, weights @ x**2 - (weights @ x) ** 2


def test_smoother_against_quadrature():
    """Varying coefficients of either sign, a zero transition, a gap, and equal observations."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        transitions, observations = (rng.uniform(0.5, 1.2, n) * rng.choice([-1, 1], n) for n in (6, 7))
        scales = rng.uniform(0.4, 1, 6)
        y = 2 * rng.normal(size=7)
        transitions[4] = 0
        y[1] = y[0] + seed * 1e-9
        y[2] = np.nan
        observations[1] = observations[0]
        varying = ["transition", "observation", "process_noise"]
        model = fx.Rational(
            transitions,
            observations,
            cauchy(0.3, 1.2),
            cauchy(0.2, scales),
            student_t(3, -0.1, 0.6),
            time_varying=varying,
        )
        result = fx.smooth(model, y, method=ORDER)
        close(
            (result.loglik, result.smoothed.mean, result.smoothed.var),
            quadrature(transitions, observations, scales, y),
            1e-6,
        )


def test_the_smoother_keeps_a_far_mode_that_carries_the_variance():
    """The mode has weight 1e-15. The answers are from quadrature on panels that double in width."""
    model = fx.Rational(0.9, 1, cauchy(), cauchy(), cauchy())
    result = fx.smooth(model, [0.2, 1e8, -0.3], method=ORDER)
    close((result.smoothed.mean[1], result.smoothed.var[1]), (-0.0642873, 10.24966), 1e-5)


def built(values):
    a, h, *rest = values
    return fx.Rational(a, h, cauchy(*rest[:2]), cauchy(*rest[2:4]), student_t(3, *rest[4:]))


def test_every_gradient_against_finite_differences():
    function = jax.jit(lambda values, y: fx.loglik(built(values), y, method=ORDER))
    gradient = jax.jit(jax.grad(function))
    gappy = np.array([np.nan, 0.5, 0.5, -1.2, 40.0, np.nan, 0.3, 1.0, np.nan])
    # A state with no mean puts a corner in the likelihood at a zero transition, so that case has no gaps.
    for transition, y in ((-0.7, gappy), (0.0, np.nan_to_num(gappy))):
        at = np.array([transition, 1.3, 0.2, 1.1, 0.1, 0.4, -0.3, 0.7])
        close(
            gradient(at, y),
            [(function(at + step, y) - function(at - step, y)) / 2e-5 for step in 1e-5 * np.eye(8)],
            1e-5,
        )
    # A nearly known start still has a slope in its place, whether or not it is observed.
    for y in (np.nan_to_num(gappy), gappy):
        at = np.array([0.9, 1.3, 0.2, 1e-10, 0.1, 0.4, -0.3, 0.7])
        step = 1e-5 * np.eye(8)[2]
        close(gradient(at, y)[2], (function(at + step, y) - function(at - step, y)) / 2e-5, 1e-5)


def test_other_derivatives_raise():
    model = built([0.7, 1, 0, 1, 0, 1, 0, 1])
    y = np.array([0.1, 0.2])
    with pytest.raises(NotImplementedError, match="only loglik"):
        jax.grad(lambda a: fx.filter(replace(model, transition=a), y).filtered.mean.sum())(0.7)
    with pytest.raises(NotImplementedError, match="only a first"):
        jax.hessian(lambda a: fx.loglik(replace(model, transition=a), y))(0.7)


def test_a_long_series_is_settled_in_the_order_and_ignores_an_offset():
    def walk(start):
        return fx.Rational(1, 1, cauchy(start, 1), cauchy(0, 0.3), cauchy(0, 1))

    y = np.round(np.asarray(fx.simulate(walk(0), jax.random.key(0), 600)[1]) * 2**20) / 2**20
    value = fx.loglik(walk(0), y, method=ORDER)
    assert np.abs(np.diff(y)).max() > 100
    assert abs(fx.loglik(walk(0), y, method=fx.Exact(48)) - value) < 1e-6
    assert abs(fx.loglik(walk(1e6), y + 1e6, method=ORDER) - value) < 1e-6


LIGHT = fx.Rational(1, 1, student_t(7), student_t(7, 0, 0.3), student_t(3))


def test_a_change_of_level_is_right_or_fails():
    def on_a_grid(y):
        x = np.arange(-20, 30, 0.1)
        total = 0
        kernel = stats.t.pdf(x, 7, x[:, None], 0.3) * 0.1
        weights = stats.t.pdf(x, 7) * 0.1
        for value in y:
            weights = weights * (stats.t.pdf(value - x, 3) if value == value else 1)
            total = total + np.log(weights.sum())
            weights = weights / weights.sum() @ kernel
        return total

    for y in ([0] * 3 + [8] * 9, np.asarray(fx.simulate(LIGHT, jax.random.key(0), 12)[1])):
        assert abs(fx.filter(LIGHT, y, method=ORDER).loglik - on_a_grid(y)) < 1e-6
    assert fx.filter(LIGHT, [0] * 3 + [100] + [0] * 8, method=ORDER).status.ok
    # Neither a gap nor a stray value may hide the error as it grows.
    for later in ([100] * 9, [100, np.nan] * 4 + [100], [100, -150] * 4 + [100]):
        with pytest.raises(fx.FilterError, match="change of level"):
            fx.filter(LIGHT, [0] * 3 + later, method=ORDER)


def test_losses_reach_the_status():
    with pytest.raises(fx.FilterError, match=r"step 2.*light tail"):
        fx.filter(LIGHT, [0.0, 0.3, 1e5] + [0.0] * 9, method=ORDER)
    with pytest.raises(fx.FilterError, match="the order is 2"):
        fx.filter(built([1, 1, 0, 1, 0, 0.1, 0, 1]), [0.0, 1.0, -1.0], method=fx.Exact(2))


def test_fit_gives_standard_errors():
    truth = fx.Rational(0.8, 1, cauchy(0, 1), cauchy(0, 0.8), cauchy(5, 0.5))
    _, y = fx.simulate(truth, jax.random.key(0), 60)
    fit = fx.fit(fx.Rational.from_data(y), y, method=fx.Exact(14), tolerance=1e-4)
    table = fit.to_frame().loc[
        ["transition", "process_noise.scale", "observation_noise.loc", "observation_noise.scale"]
    ]
    assert fit.parameters == 4 and (np.abs(table.estimate - [0.8, 0.8, 5, 0.5]) < 3 * table.stderr).all()
    assert (table.stderr < [0.1, 0.5, 2, 0.5]).all()
