import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from filtrax.emissions import Autoregressive, Gaussian
from filtrax.models.hmm import chain
from tests.models.hmm import oracle
from tests.models.hmm.oracle import Paths, random_chain
from tests.support import all_finite, check_gradient, close

pytestmark = pytest.mark.oldest

TWO = [[0.9, 0.1], [0.2, 0.8]]
LEFT_TO_RIGHT = [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]


def draw(seed, emission, states=3, length=7):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=length) * 1.5
    y[rng.integers(length)] = np.nan
    initial, transition = random_chain(rng, states, sparse=seed % 2)
    emission, densities = emission(rng, states, y)
    return fx.HMM(initial, transition, emission), y, Paths(initial, transition, densities)


@pytest.mark.parametrize(
    ("emission", "states", "length"),
    [(oracle.gaussian, 3, 7), (oracle.autoregressive, 3, 7), (oracle.gaussian, 10, 4)],
)
def test_equals_path_enumeration(emission, states, length):
    for seed in range(10):
        model, y, paths = draw(seed, emission, states, length)
        result = fx.smooth(model, y)
        close((result.loglik, fx.loglik(model, y)), (paths.loglik, paths.loglik))
        close(result.predicted.probs, [paths.probs(t, t) for t in range(length)])
        close(result.filtered.probs, [paths.probs(t, t + 1) for t in range(length)])
        close(result.smoothed.probs, [paths.probs(t, length) for t in range(length)])
        best = np.ravel_multi_index(np.asarray(fx.viterbi(model, y)), [states] * length)
        close(paths.joint[best], paths.joint.max())


@pytest.mark.parametrize("seed", [0, 1])
def test_sampled_paths_have_the_posterior(seed):
    model, y, paths = draw(seed, oracle.gaussian, length=4)
    drawn = np.ravel_multi_index(np.asarray(fx.sample_paths(model, y, jax.random.key(0), 50_000)).T, [3] * 4)
    shares = np.bincount(drawn, minlength=81) / 50_000
    assert (np.abs(shares - paths.posterior) <= 5 * np.sqrt(paths.posterior / 50_000)).all()


def test_hessian_through_the_adjoint_equals_that_through_the_scan():
    for seed in (0, 1):
        model, y, _ = draw(seed, oracle.gaussian)
        close(
            jax.hessian(fx.loglik)(model, y),
            jax.hessian(lambda model, y=y: fx.filter(model, y).loglik)(model),
        )
    close(jax.grad(fx.loglik, 1)(model, y), jax.grad(lambda y: fx.filter(model, y).loglik)(y))


def test_forecast_from_a_known_state():
    model = fx.HMM([1, 0], TWO, Gaussian([0, 1], [1, 1]))
    mean = fx.forecast(model, [0.0], 80).observation.mean
    close(mean[np.array([0, 1, -1])], [0.1, 0.17, 1 / 3])


def test_autoregressive_forecast_against_every_path():
    """Three states allow five steps of history; beyond them only the moments are exact."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=6)
    emission, _ = oracle.autoregressive(rng, 3, y)
    model = fx.HMM(*random_chain(rng, 3), emission)
    ahead = fx.forecast(model, y, 7)
    intercept, coefficients, scale = map(np.asarray, jax.tree.leaves(emission))
    paths = np.array(list(itertools.product(range(3), repeat=7)))
    weights = np.asarray(ahead.state.probs)[0, paths[:, 0]] * np.asarray(model.transition)[
        paths[:, :-1], paths[:, 1:]
    ].prod(1)
    # Each future value as a constant followed by its loadings on the seven shocks.
    older, newer = (np.eye(8)[0] * value + np.zeros((len(paths), 1)) for value in y[-2:])
    for h, state in enumerate(paths.T):
        fresh = np.outer(intercept[state], np.eye(8)[0]) + np.outer(scale[state], np.eye(8)[h + 1])
        older, newer = newer, coefficients[state, :1] * newer + coefficients[state, 1:] * older + fresh
        means = newer[:, 0]
        variances = (newer[:, 1:] ** 2).sum(1)
        law = ahead.observation[h]
        close((law.mean, law.var), (weights @ means, weights @ (variances + (means - weights @ means) ** 2)))
        level = weights @ stats.norm.cdf(law.quantile(0.9), means, np.sqrt(variances))
        close(level, 0.9, 1e-9 if h < 5 else 1e-3)


def test_autoregressive_forecast_needs_its_lags():
    model = fx.HMM(None, TWO, Autoregressive([0, 1], [[0.5], [0.2]], 1))
    with pytest.raises(fx.FilterError, match="lags"):
        fx.forecast(model, [1.0, np.nan], 2)


def test_only_the_far_state_is_reachable():
    initial = [1, 0, 0]
    means = np.array([0, 1, 1000])
    y = np.array([0.0, 1000, 0])
    model = fx.HMM(initial, LEFT_TO_RIGHT, Gaussian(means, 1))
    paths = Paths(initial, np.array(LEFT_TO_RIGHT), stats.norm.logpdf(y[:, None], means))
    close(fx.loglik(model, y), paths.loglik, 1e-12)
    assert all_finite(jax.grad(fx.loglik)(model, y))
    fitted = fx.fit(model, y, fx.EM(), ["emission.scale"], max_steps=3, tolerance=0).model
    assert (np.asarray(fitted.transition)[np.array(LEFT_TO_RIGHT) == 0] == 0).all() and all_finite(fitted)


def test_a_state_written_off_can_return():
    """Its probability underflows after the first step, and the later data then proves it."""
    y = np.array([60.0, 0, 0, 0])
    means = np.array([0, 60])
    model = fx.HMM([0.5, 0.5], [[0.5, 0.5], [0, 1]], Gaussian(means, 1))
    paths = Paths([0.5, 0.5], np.asarray(model.transition), stats.norm.logpdf(y[:, None], means))
    result = fx.smooth(model, y)
    close(result.loglik, paths.loglik)
    close(result.smoothed.probs[:, 0], 1.0)


def test_a_start_far_from_the_first_observation():
    model = fx.HMM([1, 0], TWO, Gaussian([0, 1000], 1))
    close(fx.loglik(model, [1000.0]), stats.norm.logpdf(1000))


def test_stationary_law():
    for seed, states in itertools.product(range(4), (3, 6)):
        _, transition = random_chain(np.random.default_rng(seed), states, sparse=seed % 2)
        close(chain.stationary(transition), np.linalg.matrix_power(transition, 4096)[0])
    assert chain.stationary(np.array(LEFT_TO_RIGHT)).tolist() == [0, 0, 1]
    close(chain.stationary(np.array([[1, 1e-30], [3e-30, 1]])), [0.75, 0.25])


def test_simulation_follows_the_chain():
    states, y = fx.simulate(fx.HMM(None, TWO, Gaussian([0, 3], [1, 2])), jax.random.key(0), 50_000)
    states = np.asarray(states)
    y = np.asarray(y)
    close([states[1:][states[:-1] == i].mean() for i in (0, 1)], [0.1, 0.8], 0.01)
    close([y[states == 1].mean(), y[states == 1].std()], [3, 2], 0.02)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fx.HMM(None, [[0.9, 0.1], [0.3, 0.8]], Gaussian([0, 1], 1)), r"transition\[1\] sums to 1.1"),
        (lambda: fx.HMM([1.5, -0.5], TWO, Gaussian([0, 1], 1)), r"initial\[1\] is -0.5"),
        (lambda: fx.HMM(None, np.eye(2), Gaussian([0, 1], 1)), "several stationary laws"),
        (lambda: fx.HMM(None, [[0.5, 0.5]], Gaussian([0, 1], 1)), r"transition has shape \(1, 2\)"),
        (lambda: fx.HMM(None, TWO, Gaussian([0, 1, 2], 1)), r"mean has shape \(3,\).* 2 states"),
        (lambda: fx.HMM(None, TWO, "gaussian"), "emission is a str"),
        (lambda: Gaussian([0, 1], [1, 0]), r"scale\[1\] is 0"),
        (lambda: Gaussian([0, 1], [1, 1, 1]), r"scale has shape \(3,\)"),
        (lambda: Autoregressive([0, 1], [0.5, 0.5], 1), r"coefficients has shape \(2,\)"),
        (lambda: fx.HMM.from_data([1.0, 2.0], emission="gauss"), "emission is 'gauss'"),
        (lambda: fx.HMM.from_data([np.nan] * 3), "no observations"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_many_states_take_their_own_route_to_the_same_answers():
    rng = np.random.default_rng(0)
    initial = rng.dirichlet(np.ones(20))
    transition = rng.dirichlet(np.ones(20), 20)
    means = rng.normal(size=20)
    model = fx.HMM(initial, transition, fx.emissions.Gaussian(means, 1))
    y = np.array([0.3, -1, 2, np.nan])
    first, second, third = np.exp(-((y[:3, None] - means) ** 2) / 2)
    paths = np.einsum(
        "i,ij,jk,kl->ijkl", initial * first, transition * second, transition * third, transition
    )
    expected = [np.einsum(f"ijkl->{axis}", paths) / paths.sum() for axis in "ijkl"]
    close(fx.smooth(model, y).smoothed.probs, np.array(expected))
    check_gradient(lambda model: fx.loglik(model, y), model, None, 1e-6)
