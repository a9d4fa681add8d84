import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.models.linear.oracle import Joint, random_model
from tests.support import all_finite, check_gradient, close, on_host

KINDS = {
    "plain": {"states": 3, "outputs": 2},
    "varying with inputs": {"states": 2, "outputs": 3, "varying": True, "inputs": 2},
    "singular": {"states": 3, "outputs": 2, "ranks": (2, 1)},
    "diffuse": {"states": 3, "outputs": 2, "diffuse": True},
    "partly diffuse": {"states": 3, "outputs": 1, "diffuse": [True, False, True]},
    "large": {"states": 14, "outputs": 6},
}
LENGTH = 8


def draw(kind, seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng, length=LENGTH + 2, **KINDS[kind])
    y = np.array(fx.simulate(model, jax.random.key(seed), LENGTH)[1])
    y[3:][rng.random(y[3:].shape) < 0.3] = np.nan
    return model, y, Joint(model, LENGTH + 2)


def pair(law):
    return law.mean, law.cov


@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_equals_conditioning_the_joint_gaussian(kind, factored):
    for seed in range(6):
        model, y, joint = draw(kind, seed)
        result = on_host(fx.smooth(model, y, method=fx.Kalman(factored)))
        close(result.loglik, joint.given(y)[2])
        close(pair(result.smoothed), joint.moments(y, joint.x[:LENGTH]))
        for t in range(3 * any(model.diffuse), LENGTH):
            close(pair(result.filtered[t]), joint.moments(y[: t + 1], joint.x[t]))
            close(pair(result.predicted[t]), joint.moments(y[:t], joint.x[t]))


@pytest.mark.parametrize("kind", ["varying with inputs", "diffuse"])
def test_forecast_equals_conditioning(kind):
    model, y, joint = draw(kind, 0)
    ahead = fx.forecast(model, y, 2)
    close(pair(ahead.state), joint.moments(y, joint.x[LENGTH:]))
    close(pair(ahead.observation), joint.moments(y, joint.y[LENGTH:]))


@pytest.mark.parametrize("kind", ["singular", "diffuse"])
def test_paths_have_the_joint_posterior(kind):
    model, y, joint = draw(kind, 1)
    paths = np.reshape(fx.sample_paths(model, y, jax.random.key(0), 40_000), (40_000, -1))
    mean, cov = joint.moments(y, joint.x[:LENGTH].ravel())
    std = np.sqrt(np.diag(cov))
    close((paths.mean(0) - mean) / std, 0.0, 0.025)
    close((np.cov(paths.T) - cov) / np.outer(std, std), 0.0, 0.035)
    close(fx.viterbi(model, y).ravel(), mean)


def test_paths_refuse_a_gradient():
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(
            lambda y: fx.sample_paths(fx.LinearGaussian(0.5, 1, 1, 1, 0, 1), y, jax.random.key(0), 2).sum()
        )(jnp.ones(3))


def test_gradient_through_a_diffuse_start():
    model, y, _ = draw("partly diffuse", 2)
    check_gradient(
        lambda model: fx.loglik(model, y) + fx.smooth(model, y).smoothed.cov.sum(),
        model,
        tolerance=1e-5,
        step=1e-6,
    )


@pytest.mark.parametrize("factored", [False, True])
def test_derivatives_at_a_zero_variance(factored):
    """A square root has no derivative at zero, but the likelihood does."""
    y = np.array([0.3, -0.4, 1.1, 0.6])

    def dense(q, r):
        cov = 1 + q * jnp.minimum(*jnp.meshgrid(jnp.arange(4), jnp.arange(4))) + r * jnp.eye(4)
        return jax.scipy.stats.multivariate_normal.logpdf(y, jnp.zeros(4), cov)

    def ours(q, r):
        return fx.loglik(fx.LinearGaussian(1, q, 1, r, 0, 1), y, method=fx.Kalman(factored))

    both = [
        jax.jit(lambda *at, f=f: (jax.grad(f, (0, 1))(*at), jax.hessian(f, (0, 1))(*at)))
        for f in (ours, dense)
    ]
    for at in ((0.0, 0.5), (0.5, 0.0)):
        close(both[0](*at), both[1](*at))


def test_steady_state_shortcut_changes_nothing():
    for seed, options in enumerate([{"inputs": 1}, {"inputs": 1, "diffuse": True}]):
        model = random_model(np.random.default_rng(seed), 2, 2, 6000, **options)
        y = np.array(fx.simulate(model, jax.random.key(0), 6000)[1])
        y[3500, 0] = np.nan
        close(fx.loglik(model, y), fx.filter(model, y).loglik, 1e-12)


def test_gradient_is_right_where_the_covariance_starts_steady():
    y = np.random.default_rng(0).normal(size=3000)

    def by(verb):
        return jax.grad(lambda q: verb(fx.LinearGaussian(1, q, 1, 1, 0, 0), y))(0.0)

    close(by(fx.loglik), by(lambda *arguments: fx.filter(*arguments).loglik))


def test_time_variation_is_not_off_by_one():
    model = fx.LinearGaussian([0.5, 2], [1, 3], 1, 1, 0, 1, time_varying=["transition", "process_cov"])
    close(fx.filter(model, [np.nan] * 3).predicted.var, [1, 1.25, 8])
    y = np.array([1.0, -1.0, 2.0])
    joint = Joint(model, 3)
    close(fx.smooth(model, y).smoothed.mean, joint.given(y)[0][joint.x[:, 0]])
    with pytest.raises(ValueError, match=r"4 times are needed.* only 3"):
        fx.forecast(model, y, 1)
    state = fx.init(model)
    with pytest.raises(fx.FilterError, match=r"step 3.*run out"):
        for y_t in range(4):
            state, _ = fx.step(model, state, y_t)


def test_partly_missing_row_with_correlated_noise():
    model = fx.LinearGaussian(1, 1, [1, 1], [[1, 0.5], [0.5, 1]], 0, 1)
    law = fx.filter(model, [[2, None]]).filtered
    close((law.mean[0], law.var[0]), (1.0, 0.5))


def test_float32_covariances_stay_positive(float32):
    def run():
        model = fx.LinearGaussian([[1, 1], [0, 1]], 1e-8 * np.eye(2), [1, 0], 1e-6, [0, 0], 1e6 * np.eye(2))
        result = fx.smooth(model, 1e-3 * np.random.default_rng(0).normal(size=100))
        return np.asarray(result.filtered.cov, float), np.asarray(result.smoothed.cov, float)

    single = run()
    with jax.enable_x64(True):
        double = run()
    for cov, exact in zip(single, double, strict=True):
        assert np.array_equal(cov, cov.mT) and (np.linalg.eigvalsh(cov) > 0).all()
        close(np.diagonal(cov, 0, 1, 2) / np.diagonal(exact, 0, 1, 2), 1.0, 0.02)


def test_smoother_is_accurate_after_a_wide_prior():
    y = np.random.default_rng(0).normal(size=20)
    arguments = [[1, 1], [0, 1]], 1e-2 * np.eye(2), [1, 0], 1
    wide = fx.LinearGaussian(*arguments, [0, 0], 1e10 * np.eye(2))
    flat = fx.LinearGaussian(*arguments, diffuse=True)
    close(pair(fx.smooth(wide, y).smoothed), pair(fx.smooth(flat, y).smoothed), 1e-8)


def test_a_streams_window_is_smoothed_from_where_it_begins():
    """So little noise sends the smoother to its factored form, which filters the window again."""
    model = fx.LinearGaussian([[1, 1], [0, 1]], np.diag([0, 1.0]), [1, 0], 1e-5, [0, 0], np.eye(2))
    y = np.random.default_rng(0).normal(size=8)
    state = fx.init(model, lag=2)
    for y_t in y:
        state, step = fx.step(model, state, y_t)
    joint = Joint(model, 8)
    close(pair(step.smoothed), joint.moments(y, joint.x[5]), 1e-8)


def test_a_prior_that_swamps_the_noise_is_refused():
    model = fx.LinearGaussian(1, 1e-3, 1, 1e-3, 0, 1e16)
    with pytest.raises(fx.FilterError, match="diffuse=True"):
        fx.filter(model, [1.0, 2.0])
    close(fx.filter(model, [1.0, 2.0], method=fx.Kalman(factored=True)).filtered.var[0], 1e-3)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(
    "arguments",
    [(1, 1, 1, 0, 0, 1), ([[0.5, 0.3], [1, 0]], [[1, 0], [0, 0]], [1, 0], 0, [0, 0], np.eye(2))],
    ids=["random walk", "companion form"],
)
def test_noiseless_observations(arguments, double):
    y = np.random.default_rng(0).normal(size=10)
    with jax.enable_x64(double):
        model = fx.LinearGaussian(*arguments)
        tolerance = 1e-12 if double else 1e-5
        result = fx.smooth(model, y)
        paths = fx.sample_paths(model, y, jax.random.key(0), 3)
        for law in (result.filtered, result.smoothed):
            close(np.reshape(law.mean, (10, -1))[:, 0], y, tolerance)
            close(np.reshape(law.var, (10, -1))[:, 0], 0.0, tolerance)
            assert (law.var >= 0).all()
        close(np.reshape(paths, (3, 10, -1))[1, :, 0], y, tolerance)
        assert all_finite((result, paths))


def test_moving_average_smooths_stably():
    """The classical backward gain would amplify rounding here by 2 ** 80."""
    shock = np.array([1, 0.5])
    model = fx.LinearGaussian(
        [[0, 1], [0, 0]], np.outer(shock, shock), [1, 0], 0, [0, 0], [[1.25, 0.5], [0.5, 0.25]]
    )
    y = np.random.default_rng(0).normal(size=80)
    joint = Joint(model, 80)
    close(pair(fx.smooth(model, y).smoothed), joint.moments(y, joint.x))


def test_a_known_observation_adds_nothing_unless_it_is_wrong():
    model = fx.LinearGaussian(1, 0, 0.3, 0, 0, 1.7)
    close(fx.loglik(model, [0.7, 0.7, 0.7]), fx.loglik(model, [0.7, np.nan, np.nan]))
    assert fx.loglik(model, [0.7, 0.7, 0.8]) == -np.inf
    with pytest.raises(fx.FilterError, match=r"step 2.*probability zero"):
        fx.filter(model, [0.7, 0.7, 0.8])


def test_diffuse_level_ignores_an_offset():
    model = fx.LinearGaussian.local_level(0.5, 2.0)
    y = np.random.default_rng(0).normal(size=50)
    close(fx.loglik(model, y + 1e8), fx.loglik(model, y), 1e-8)


def test_what_the_data_never_reaches_stays_diffuse():
    model = fx.LinearGaussian.local_level(np.eye(2), np.eye(2))
    result = fx.smooth(model, [[np.nan, np.nan], [1.0, np.nan]])
    close(result.filtered.var, [[np.inf, np.inf], [1, np.inf]])
    close(result.smoothed.var, [[2, np.inf], [1, np.inf]])
    assert np.isnan(fx.residuals(model, [[1.0, 2.0], [1.0, 2.0]])[0]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"process_cov": [[1, 2], [2, 1]]}, r"process_cov\[0, 1\] is 2"),
        ({"process_cov": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"observation_cov": -1}, "observation_cov is -1"),
        ({"observation": [1, 0, 0]}, r"observation has shape \(3,\)"),
        ({"process_cov": np.ones((5, 2, 2))}, "time_varying"),
        ({"time_varying": ["initial_cov"]}, "time_varying is"),
        ({"initial_mean": [0, np.nan]}, r"initial_mean\[1\] is nan"),
        ({"initial_cov": None}, "diffuse=True"),
        ({"diffuse": [True]}, "diffuse is"),
        ({"inputs": np.ones(5)}, "go together"),
        ({"transition": [[1, 0], [1]]}, "transition must be a rectangular array"),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {"transition": np.eye(2), "process_cov": np.eye(2), "observation": [1, 0], "observation_cov": 1}
    with pytest.raises(ValueError, match=message):
        fx.LinearGaussian(**good | {"initial_mean": [0, 0], "initial_cov": np.eye(2)} | change)


@pytest.mark.parametrize(("double", "size"), [(True, 1e11), (False, 1e5)])
def test_a_diffuse_regression_is_the_same_in_any_units(double, size):
    rng = np.random.default_rng(0)
    x = 1 + 0.2 * rng.normal(size=50)
    y = 3 + 2 * x + 0.1 * rng.normal(size=50)
    design = np.c_[np.ones(50), x]
    solution, squares, *_ = np.linalg.lstsq(design, y)
    loglik = (
        -(48 * np.log(2 * np.pi * 0.01) + squares[0] / 0.01 + np.linalg.slogdet(design.T @ design)[1]) / 2
    )
    with jax.enable_x64(double):
        model = fx.LinearGaussian(
            np.eye(2), np.zeros((2, 2)), design * [1, size], 0.01, diffuse=True, time_varying="observation"
        )
        result = on_host(fx.filter(model, y))
    close(
        (result.filtered.mean[-1] * [1, size], result.loglik + np.log(size)),
        (solution, loglik),
        1e-9 if double else 1e-3,
    )


def test_a_gradient_that_float32_would_spoil_is_refused(float32):
    model = fx.LinearGaussian([[1, 1], [0, 1]], 1e-4 * np.eye(2), [1, 0], 0.01, [0, 0], 1e6 * np.eye(2))
    with pytest.raises(fx.FilterError, match="float64"):
        jax.grad(fx.loglik)(model, np.zeros(5))


def test_a_batch_that_shares_its_model_shares_its_gains():
    model = random_model(np.random.default_rng(0), 2, 2, 40, varying=True, inputs=1)
    ys = np.random.default_rng(1).normal(size=(3, 40, 2))
    batch = jax.jit(jax.vmap(fx.loglik, (None, 0)))
    for data in (ys, np.where(ys > 2, np.nan, ys)):
        close(batch(model, data), [fx.filter(model, y).loglik for y in data], 1e-12)
    close(
        jax.grad(lambda model: batch(model, ys).sum())(model),
        jax.grad(lambda model: sum(fx.loglik(model, y) for y in ys))(model),
    )


def test_a_long_gradient_needs_little_memory():
    model = random_model(np.random.default_rng(0), 4, 2, 0)
    compiled = jax.jit(jax.grad(fx.loglik)).lower(model, jax.ShapeDtypeStruct((10**6, 2), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 5e7
