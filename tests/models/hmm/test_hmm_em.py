import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax.emissions import Autoregressive, Gaussian
from tests.models.hmm import oracle
from tests.support import all_finite, close, never_falls

TWO = [[0.9, 0.1], [0.2, 0.8]]
BOTH = pytest.mark.parametrize("using", [fx.EM(), fx.LBFGS()], ids=["em", "lbfgs"])


def test_one_step_is_weighted_least_squares_over_all_paths():
    rng = np.random.default_rng(0)
    y = rng.normal(size=13) + 50
    initial, transition = oracle.random_chain(rng, 2)
    emission, densities = oracle.autoregressive(rng, 2, y - 50, lags=3)
    emission = Autoregressive(
        emission.intercept + 50 * (1 - emission.coefficients.sum(1)), emission.coefficients, emission.scale
    )
    paths = oracle.Paths(initial, transition, densities)
    new = fx.fit(fx.HMM(initial, transition, emission), y, fx.EM(), max_steps=1, tolerance=0).model

    jumps = np.zeros((2, 2))
    np.add.at(jumps, (paths.paths[:, :-1], paths.paths[:, 1:]), paths.posterior[:, None])
    close((new.initial, new.transition), (paths.probs(0, 13), jumps / jumps.sum(1, keepdims=True)))
    design = np.c_[np.ones(10), y[2:-1], y[1:-2], y[:-3]]
    for state, weights in enumerate(np.transpose([paths.probs(t, 13) for t in range(3, 13)])):
        solution, squares, *_ = np.linalg.lstsq(design * np.sqrt(weights)[:, None], y[3:] * np.sqrt(weights))
        close(np.r_[new.emission.intercept[state], new.emission.coefficients[state]], solution)
        close(new.emission.scale[state] ** 2, squares[0] / weights.sum())


@pytest.mark.parametrize(
    ("emission", "fixed"),
    [
        (Gaussian([-1, 1], [0.5, 1]), ["emission.mean[0]"]),
        (
            Autoregressive([-1, 1], [[0.5, 0.2], [-0.3, 0.1]], [0.5, 1]),
            ["emission.coefficients[0, 1]", "emission.intercept[1]"],
        ),
    ],
)
def test_em_and_lbfgs_agree_from_a_stationary_start(emission, fixed):
    """Short series make the first state's evidence about the transitions count."""
    model = fx.HMM(None, TWO, emission)
    ys = [
        fx.simulate(model, key, 20)[1][: 10 + i % 10]
        for i, key in enumerate(jax.random.split(jax.random.key(0), 30))
    ]
    by_em, by_gradient = (fx.fit(model, ys, using, fixed) for using in (fx.EM(), fx.LBFGS()))
    assert never_falls(by_em.trace)
    close(by_em.loglik, by_gradient.loglik)
    close(by_em.model, by_gradient.model, 1e-4)


@BOTH
def test_a_collapsing_state_stops_at_the_floor_and_is_named(using):
    y = np.r_[np.zeros(20), np.random.default_rng(0).normal(3, 1, 20)]
    scales = []
    for floor in (1e-8, 1e-4):
        with pytest.warns(fx.FitWarning, match=r"emission.scale\[0\] ended on the variance floor"):
            fit = fx.fit(fx.HMM.from_data(y), y, using, variance_floor=floor)
        scales.append(fit.model.emission.scale[0])
        assert all_finite((fit.model, fit.loglik)) and fit.converged
    close(scales[1] / scales[0], 100.0, 1e-3)
    assert fit.to_frame().note["emission.scale[0]"] == "on the floor" and "variance floor is" in str(fit)


def test_an_unvisited_state_keeps_its_parameters():
    model = fx.HMM(np.ones(3) / 3, np.ones((3, 3)) / 3, Gaussian([0, 1, 1e6], [1, 1, 1]))
    with pytest.warns(fx.FitWarning, match="floor"):
        fitted = fx.fit(model, [0, 1, 0, 1, 0, 1], fx.EM()).model
    assert (fitted.emission.mean[2], fitted.emission.scale[2]) == (1e6, 1)
    close(fitted.transition[2], 1 / 3)
    close(fitted.transition.sum(1), 1.0)


def clustered():
    rng = np.random.default_rng(0)
    return rng.permutation(np.repeat([0.0, 1.0, 10.0], [30, 30, 140])) + 0.1 * rng.normal(size=200)


def test_several_starts_find_all_three_clusters():
    y = clustered()
    fit = fx.fit(fx.HMM.from_data(y, 3), y, fx.EM(), starts=8, key=jax.random.key(1))
    close(np.sort(fit.model.emission.mean), [0, 1, 10], 0.05)
    assert fit.start_logliks[0] < fit.loglik - 10


def test_guesses_list_states_by_mean_whatever_the_order_of_the_data():
    y = clustered()
    means = fx.HMM.from_data(y, 3).emission.mean
    assert (np.diff(means) > 0).all()
    close(fx.HMM.from_data(y[::-1], 3).emission.mean, means)


@BOTH
def test_an_offset_does_not_trouble_an_autoregression(using):
    truth = fx.HMM(None, TWO, Autoregressive([-1, 1], [[0.5], [0.2]], [0.5, 1]))
    _, y = fx.simulate(truth, jax.random.key(0), 300)
    plain, shifted = (fx.fit(fx.HMM.from_data(y + c, lags=1), y + c, using, tolerance=1e-7) for c in (0, 1e6))
    close(shifted.model.emission.coefficients, plain.model.emission.coefficients, 1e-4)


def test_float32_counts_a_long_series(float32):
    def iterate(route):
        return np.asarray(
            fx.fit(
                fx.HMM([0.5, 0.5], TWO, Gaussian([0, 2], 1)), y, fx.EM(route), max_steps=1, tolerance=0
            ).model.transition
        )

    y = np.asarray(fx.simulate(fx.HMM(None, TWO, Gaussian([0, 2], 1)), jax.random.key(0), 10**6)[1])
    single = [iterate(route) for route in ("smoother", "filter")]
    with jax.enable_x64(True):
        close(single, [iterate("smoother")] * 2, 1e-5)


def test_many_states_summed_by_blocks_match_the_forward_only_step():
    rng = np.random.default_rng(0)
    emission = fx.emissions.Autoregressive(np.arange(5.0), rng.uniform(0, 0.5, (5, 1)), np.ones(5))
    model = fx.HMM([0, 0.5, 0.5, 0, 0], rng.dirichlet(np.ones(5), 5), emission)
    y = np.array(fx.simulate(model, jax.random.key(0), 2051)[1])
    y[[7, 1030, -2, -1]] = np.nan
    close(
        *(fx.fit(model, y, fx.EM(route), max_steps=1, tolerance=0).model for route in ("smoother", "filter"))
    )
