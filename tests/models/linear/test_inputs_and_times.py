"""Inputs as data, stationary starts, diagonal covariances and continuous time, against joint Gaussians."""

import jax
import numpy as np
import pytest
from scipy import integrate, linalg

import filtrax as fx
from filtrax.core.parameters import replace
from filtrax.kalman.discretising import discretised
from tests.models.linear.oracle import Joint, random_cov, random_model
from tests.support import close, never_falls

pytestmark = pytest.mark.slow


def with_gaps(rng, length, outputs):
    y = rng.normal(size=(length, outputs))
    y[3] = y[5, 0] = y[6, -1] = np.nan
    return y


def check(model, y, oracle, **given):
    """`oracle` is a model that holds everything itself, and covers three more times."""
    joint = Joint(oracle, len(y) + 3)
    result = fx.smooth(model, y, **given)
    close(result.loglik, float(joint.given(y)[2]))
    close((result.smoothed.mean, result.smoothed.cov), joint.moments(y, joint.x[: len(y)]))
    ahead = fx.forecast(model, y, 3, **given).observation
    close((ahead.mean, ahead.cov), joint.moments(y, joint.y[len(y) :]))
    law = fx.impute(model, y, **given)
    close((law.mean, law.cov), joint.moments(y, joint.y[: len(y)]))
    last = fx.fitted(model, y, **given)[-1]
    close((last.mean, last.cov), joint.moments(y[:-1], joint.y[len(y) - 1]))


@pytest.mark.parametrize(("varying", "diffuse"), [(False, False), (True, [True, False, True])])
def test_inputs_as_data_equal_the_joint_law(varying, diffuse):
    rng = np.random.default_rng(0)
    held = random_model(rng, 3, 2, 12, varying, inputs=2, diffuse=diffuse)
    y = with_gaps(rng, 9, 2)
    check(replace(held, inputs=None), y, held, inputs=np.asarray(held.inputs))
    other = rng.normal(size=(12, 2))
    check(held, y, replace(held, inputs=other), inputs=other)


def test_a_gap_is_filled_though_two_diffuse_states_are_never_told_apart():
    y = np.array([1.0, np.nan, 3.0, 2.0, np.nan])
    twins = fx.impute(fx.LinearGaussian(np.eye(2), [0.4, 0.6], [1, 1], 1.0, diffuse=True), y)
    one = fx.impute(fx.LinearGaussian.local_level(1.0, 1.0), y)
    close((twins.mean, twins.var), (one.mean, one.var))


@pytest.mark.parametrize("diffuse", [[False] * 3, [True, False, False], [True, True, False]])
def test_the_stationary_start_solves_lyapunovs_equation(diffuse):
    rng = np.random.default_rng(1)
    transition = np.array(
        [[1.0 if diffuse[0] else 0.3, 0.4, 0.1], [0, 0.9, -0.5], [0, 0.4 * (not diffuse[1]), 0.7]]
    )
    cov = random_cov(rng, 3)
    u = rng.normal(size=12)
    rest = ~np.array(diffuse)
    fields = transition, cov, rng.normal(size=(2, 3)), random_cov(rng, 2)
    options = {"transition_offset": [1, 2, 3], "transition_input": [0.5, 0, 1], "diffuse": diffuse}
    block = np.ix_(rest, rest)
    mean = np.zeros(3)
    mean[rest] = np.linalg.solve((np.eye(3) - transition)[block], np.array([1 + u[0] / 2, 2, 3 + u[0]])[rest])
    start = np.zeros((3, 3))
    start[block] = linalg.solve_discrete_lyapunov(transition[block], cov[block])
    oracle = fx.LinearGaussian(*fields, mean, start, inputs=u, **options)
    check(fx.LinearGaussian(*fields, stationary=True, **options), with_gaps(rng, 9, 2), oracle, inputs=u)


def test_a_start_that_is_not_stationary_is_refused():
    with pytest.raises(ValueError, match="eigenvalue of modulus 1,"):
        fx.LinearGaussian([[0, 1], [-1, 0]], np.eye(2), [1, 0], 1, stationary=True)
    with pytest.raises(ValueError, match="diffuse state drives"):
        fx.LinearGaussian([[1, 0], [1, 0.5]], np.eye(2), [1, 0], 1, stationary=True, diffuse=[True, False])
    with pytest.raises(ValueError, match="real part 0,"):
        fx.ContinuousLinear(0, 1, 1, 1, stationary=True)
    turn = np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])
    status = jax.vmap(
        lambda r: fx.filter(fx.LinearGaussian(r * turn, [1, 1], [1, 0], 1, stationary=True), [1.0]).status
    )
    assert status(np.array([0.999999, 1, 1.01])).code.tolist() == [0, 1, 1]


def test_a_diagonal_covariance_stays_so_under_both_fits():
    truth = fx.LinearGaussian([[0.8, 0.1], [0, 0.9]], [1, 2], np.eye(2), [1.5, 3], [0, 0], [1, 1])
    y = np.array(fx.simulate(truth, jax.random.key(0), 300)[1])
    y[::7, 0] = np.nan
    close(
        fx.loglik(truth, y),
        fx.loglik(replace(truth, process_cov=np.diag([1.0, 2]), observation_cov=np.diag([1.5, 3])), y),
    )
    held = ["transition", "observation", "initial_mean", "initial_cov"]
    by_gradient = fx.fit(truth, y, fixed=held)
    by_em = fx.fit(truth, y, fx.EM(), held)
    assert (
        by_gradient.parameters == 4
        and by_gradient.stderr.process_cov.shape == (2,)
        and never_falls(by_em.trace)
    )
    close(by_em.loglik, by_gradient.loglik, 1e-8)


def exact_step(drift, diffusion, dt):
    def integral(function):
        return integrate.quad_vec(
            lambda s: function(linalg.expm(drift * s)),
            0,
            dt,
            epsabs=0,
            epsrel=1e-12,
            points=dt * np.logspace(-6, -1, 6),
        )[0]

    return linalg.expm(drift * dt), integral(lambda a: a), integral(lambda a: a @ diffusion @ a.T)


@pytest.mark.parametrize(
    "drift",
    [
        np.eye(3, k=1),
        np.diag([-1e4, -1, -1e-4]) + np.eye(3, k=1),
        np.array([[0.1, 3, 0], [-3, 0.1, 0], [1, 0, -2]]),
    ],
)
def test_a_step_equals_quadrature_whether_short_long_or_stiff(drift):
    diffusion = np.diag([0.0, 0.0, 2.0])
    intervals = np.array([1e-7, 0.3, 40.0])
    steps = jax.jit(discretised)(drift, diffusion, intervals)
    for i, dt in enumerate(intervals):
        for ours, theirs in zip(
            (steps.transition, steps.integral, steps.cov), exact_step(drift, diffusion, dt), strict=True
        ):
            assert np.abs(ours[i] - theirs).max() <= 1e-9 * np.abs(theirs).max()
    if not np.diag(drift).any():  # even the entry of order dt ** 5
        close(steps.cov[:, 0, 0] / intervals**5, 2 / 20)


def discrete_twin(model, times, u):
    steps = [
        exact_step(np.asarray(model.drift), np.asarray(model.diffusion), dt) for dt in [*np.diff(times), 1]
    ]
    pushes = model.drift_offset + u @ model.drift_input.T
    transitions, integrals, covs = map(np.array, zip(*steps, strict=True))
    return fx.LinearGaussian(
        transitions,
        covs,
        model.observation,
        model.observation_cov,
        -np.linalg.solve(model.drift, pushes[0]),
        linalg.solve_continuous_lyapunov(model.drift, -model.diffusion),
        transition_offset=np.einsum("tij,tj->ti", integrals, pushes),
        observation_input=model.observation_input,
        inputs=u,
        time_varying=["transition", "process_cov", "transition_offset"],
    )


def test_continuous_time_equals_the_joint_law_for_each_series_own_times():
    rng = np.random.default_rng(2)
    fields = [[-0.5, 1.0], [-2.0, -0.3]], random_cov(rng, 2), rng.normal(size=(2, 2)), random_cov(rng, 2)
    loadings = {name: rng.normal(size=(2, 1)) for name in ("drift_input", "observation_input")}
    model = fx.ContinuousLinear(*fields, drift_offset=[1, -1], stationary=True, **loadings)
    ys, times, inputs, total = [], [], [], 0
    for length in (9, 7):
        ys.append(with_gaps(rng, length, 2))
        times.append(rng.exponential(size=length + 3).cumsum())
        times[-1][2] = times[-1][1]
        inputs.append(rng.normal(size=(length + 3, 1)))
        twin = discrete_twin(model, times[-1], inputs[-1])
        check(model, ys[-1], twin, times=times[-1], inputs=inputs[-1])
        total += Joint(twin, length).given(ys[-1])[2]
    close(fx.fit(model, ys, times=times, inputs=inputs, max_steps=0, tolerance=0).loglik, float(total))


def test_fits_do_not_depend_on_the_units_of_time_or_of_the_inputs():
    rng = np.random.default_rng(3)
    times = rng.exponential(size=200).cumsum()
    u = rng.normal(size=200)

    def model(second, unit):
        options = {"observation_offset": 0.0, "observation_input": 1 / unit, "held": "observation"}
        return fx.ContinuousLinear(-0.5 / second, 1 / second, 1, 0.3, stationary=True, **options)

    y = fx.simulate(model(1, 1), jax.random.key(0), 200, times=times, inputs=u)[1]
    plain = fx.fit(model(1, 1), y, times=times, inputs=u)
    raw = fx.fit(model(86400, 1e6), y + 1e3, times=1.7e9 + 86400 * times, inputs=1e6 * (u + 1e3))
    close(raw.loglik, plain.loglik, 1e-8)
    close(
        (raw.model.drift * 86400, raw.stderr.observation_input * 1e6),
        (plain.model.drift, plain.stderr.observation_input),
        1e-3,
    )
    level = fx.fit(fx.ContinuousLinear.from_data(y, times, inputs=u), y, times=times, inputs=u)
    assert abs(level.model.observation_input[0] - 1) < 3 * level.stderr.observation_input[0]


def test_em_and_gradient_agree_on_series_with_their_own_inputs():
    rng = np.random.default_rng(4)
    truth = fx.LinearGaussian(
        0.7, 1, 1, 0.5, 0, 1, transition_input=1.0, observation_input=-2.0, held="observation"
    )
    inputs = [rng.normal(size=length) for length in (80, 50)]
    ys = [fx.simulate(truth, jax.random.key(i), len(u), inputs=u)[1] for i, u in enumerate(inputs)]
    fits = [
        fx.fit(truth, ys, using, ["initial_mean", "initial_cov"], inputs=inputs) for using in (None, fx.EM())
    ]
    close(fits[0].loglik, fits[1].loglik, 1e-8)
