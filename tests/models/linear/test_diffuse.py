"""Diffuse starts whose first observations are all but collinear, against generalised least squares."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import filtrax as fx
from tests.models.linear.oracle import Regression
from tests.support import close, on_host

STATES = 6
LENGTH = 400
KINDS = ["day", "weeks", "year", "noiseless", "polynomial", "collinear", "ramp"]


class Problem(NamedTuple):
    transition: np.ndarray
    process_var: np.ndarray
    rows: np.ndarray
    noise_var: float
    y: np.ndarray

    def model(self):
        structure = {"diffuse": True, "time_varying": "observation", "held": ["transition"]}
        return fx.LinearGaussian(
            self.transition, self.process_var * np.eye(len(self.transition)), *self[2:4], **structure
        )

    def until(self, t):
        return Regression(*self._replace(rows=self.rows[:t], y=self.y[:t]))


def turn(angle):
    return [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


def draw(kind, seed):
    """All kinds have one shape, and so share their programs."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    t = np.arange(LENGTH)
    if kind in KINDS[:4]:
        period = {"day": 24, "weeks": 52.18, "year": 365.25, "noiseless": rng.uniform(30, 365)}[kind]
        transition = block_diag([[1, 1], [0, 1]], *[turn(2 * np.pi * j / period) for j in (1, 2)])
        rows = np.tile([1.0, 0], (LENGTH, 3))
        process_var = 10 ** rng.uniform(-3, -1, STATES) * [1, 1e-4, *[1e-2] * 4] * (seed % 3 > 0)
        process_var[0] += 0.01 * (kind == "noiseless")
        x = rng.normal(size=STATES) * [10, 0.01, 1, 1, 1, 1]
    else:
        common = rng.normal(size=LENGTH)
        columns = {
            "polynomial": [t**power for power in range(1, 5)] + [common],
            "collinear": [1990 + t / 12, *(1e3 * common + 10 * rng.normal(size=(3, LENGTH))), 1e-6 * t**0.5],
            "ramp": [1 / (1 + np.exp((200 - t) / 6)), t > 250, np.maximum(t - 100, 0), t == 30, common],
        }[kind]
        transition = np.eye(STATES)
        rows = np.array([t**0, *columns], float).T
        process_var = 0.01 * np.eye(STATES)[0] * (seed % 2)
        x = rng.normal(size=STATES) / np.abs(rows).max(0)
    noise_var = 0.0 if kind == "noiseless" else rng.uniform(0.05, 0.5)
    y = np.sqrt(noise_var) * rng.normal(size=LENGTH)
    for i in t:
        y[i] += rows[i] @ x
        x = transition @ x + np.sqrt(process_var) * rng.normal(size=STATES)
    y[(rng.random(LENGTH) < 0.15 * (seed > 0)) & (t != 30)] = np.nan
    y[: 2 * seed] = np.nan
    return Problem(transition, process_var, rows, noise_var, y)


def agrees(law, moments, tolerance):
    """In standard deviations, since the states' units differ by many powers of ten."""
    mean, cov = moments
    std = np.sqrt(np.diag(cov))
    close((law.mean - mean) / std, 0.0, tolerance)
    close((law.cov - cov) / np.outer(std, std), 0.0, tolerance)


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-7), (False, 2e-2)])
@pytest.mark.parametrize("kind", KINDS)
def test_filter_and_smoother_are_least_squares(kind, double, tolerance):
    for seed in range(3):
        problem = draw(kind, seed)
        with jax.enable_x64(double):
            result = on_host(fx.smooth(problem.model(), problem.y))
        whole = problem.until(LENGTH)
        close(result.loglik - whole.loglik, 0.0, tolerance)
        for t in (0, 9, 200, LENGTH - 1):
            agrees(result.smoothed[t], whole.state(t), tolerance)
        part = problem.until(300)
        agrees(result.filtered[299], part.state(299), tolerance)
        close(result.step_loglik[:300].sum() - part.loglik, 0.0, tolerance)


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-5), (False, 2e-2)])
def test_gradient_is_that_of_least_squares(double, tolerance):
    def scaled(problem, logs):
        factors = jax.numpy.exp(logs) if isinstance(logs, jax.Array) else np.exp(logs)
        return problem._replace(
            process_var=problem.process_var * factors[0],
            noise_var=problem.noise_var * factors[1],
            rows=problem.rows + (factors[2] - 1) * problem.rows * np.cos(np.arange(LENGTH))[:, None] / 100,
        )

    ours = jax.jit(jax.grad(lambda logs, problem: fx.loglik(scaled(problem, logs).model(), problem.y)))
    for kind in KINDS:
        problem = draw(kind, 1)
        up, down = (
            np.array([Regression(*scaled(problem, step)).loglik for step in sign * 1e-4 * np.eye(3)])
            for sign in (1, -1)
        )
        with jax.enable_x64(double):
            close(ours(np.zeros(3), problem), (up - down) / 2e-4, tolerance)


@pytest.mark.parametrize("kind", ["year", "noiseless", "polynomial", "ramp"])
def test_residuals_are_the_recursive_ones(kind):
    problem = draw(kind, 1)
    residuals = np.asarray(fx.residuals(problem.model(), problem.y))
    for t in 300 + np.flatnonzero(~np.isnan(problem.y[300:]))[:3]:
        before = problem._replace(y=np.where(np.arange(LENGTH) < t, problem.y, np.nan)).until(t + 1)
        mean, cov = before.state(t)
        row = problem.rows[t]
        close(residuals[t], (problem.y[t] - row @ mean) / np.sqrt(row @ cov @ row + problem.noise_var), 1e-6)


@pytest.mark.parametrize("kind", ["year", "collinear"])
def test_paths_have_the_smoothed_law(kind):
    problem = draw(kind, 1)
    paths = np.asarray(fx.sample_paths(problem.model(), problem.y, jax.random.key(0), 4000))
    whole = problem.until(LENGTH)
    for t in (0, 250):
        agrees(
            fx.distributions.MultivariateNormal(paths[:, t].mean(0), np.cov(paths[:, t].T)),
            whole.state(t),
            0.08,
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["year", "polynomial"])
def test_a_step_of_em_follows_the_likelihood_of_least_squares(kind):
    """By Fisher's identity, the step in a variance `v` is `2 v² / count` times the likelihood's slope."""
    problem = draw(kind, 1)
    up, down = (
        Regression(*problem._replace(noise_var=problem.noise_var + step)).loglik for step in (1e-5, -1e-5)
    )
    expected = 2 * problem.noise_var**2 / np.isfinite(problem.y).sum() * (up - down) / 2e-5
    fit = fx.fit(problem.model(), problem.y, fx.EM(), fixed=["process_cov"], max_steps=1, tolerance=0)
    close(fit.model.observation_cov - problem.noise_var, expected, 1e-7)


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-7), (False, 2e-2)])
def test_an_exactly_redundant_regressor_stays_unknown_and_spoils_nothing(double, tolerance):
    for seed in range(4):
        problem = draw("ramp", seed)
        rows = problem.rows.copy()
        rows[:, 4] = 1 - rows[:, 2]  # the trap of a dummy for every class, beside a constant
        kept = [0, 1, 2, 3, 5]
        whole = Regression(np.eye(5), problem.process_var[kept], rows[:, kept], *problem[3:])
        with jax.enable_x64(double):
            result = on_host(fx.smooth(problem._replace(rows=rows).model(), problem.y))
        assert np.isinf(result.smoothed.var[:, [0, 2, 4]]).all()
        mean, cov = whole.state(0)
        std = np.sqrt(np.diag(cov))[[1, 3, 4]]
        close((result.smoothed.mean[0, [1, 3, 5]] - mean[[1, 3, 4]]) / std, 0.0, tolerance)
        close(np.sqrt(result.smoothed.var[0, [1, 3, 5]]) / std, 1.0, tolerance)
        # The redundant column is (1, -1) in the others, which stretches their prior by 1 + 1 + 1.
        close(result.loglik - whole.loglik, -np.log(3) / 2, tolerance)


def test_a_long_series_in_float32_does_not_resolve_a_redundant_regressor(float32):
    rng = np.random.default_rng(0)
    dummy = rng.random(50_000) < 0.3
    rows = np.stack([np.ones_like(dummy), dummy, ~dummy, rng.normal(size=len(dummy))], 1)
    y = rows @ [1, 2, 0, 0.5] + rng.normal(size=len(dummy))
    model = fx.LinearGaussian(
        np.eye(4), np.zeros((4, 4)), rows, 1, diffuse=True, time_varying=["observation"]
    )
    last = on_host(fx.filter(model, y).filtered[-1])
    assert np.isinf(last.var[:3]).all()
    design = rows[:, 1:]
    close(last.mean[3], np.linalg.lstsq(design, y)[0][2], 1e-4)
    close(last.var[3] / np.linalg.inv(design.T @ design)[2, 2], 1.0, 1e-4)


def test_a_harmonic_at_the_highest_frequency_has_one_state_that_is_never_seen():
    y = np.random.default_rng(0).normal(size=40)
    both = fx.LinearGaussian(turn(np.pi), 0.1 * np.eye(2), [1, 0], 1, diffuse=True)
    close(fx.loglik(both, y), Regression(-np.eye(1), np.array([0.1]), np.ones((40, 1)), 1, y).loglik)


def test_a_design_too_collinear_for_float32_is_refused(float32):
    problem = draw("collinear", 0)
    rows = problem.rows.copy()
    rows[:, 1] = 1e5 + np.arange(LENGTH) / LENGTH
    with pytest.raises(fx.FilterError, match=r"collinear.*float64"):
        fx.loglik(problem._replace(rows=rows).model(), problem.y)


@pytest.mark.slow
def test_a_stream_is_least_squares_too():
    problem = draw("weeks", 1)
    model = problem.model()
    state = fx.init(model, lag=3)
    for y in problem.y[:80]:
        state, step = fx.step(model, state, y)
    part = problem.until(80)
    agrees(step.filtered, part.state(79), 1e-7)
    agrees(step.smoothed, part.state(76), 1e-7)
    close(state.loglik, part.loglik)
