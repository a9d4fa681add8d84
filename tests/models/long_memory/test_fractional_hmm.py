import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import filtrax as fx
from filtrax.core.capacity import needs_more_capacity
from filtrax.core.scan import Series
from tests import reference
from tests.models.hmm.oracle import Paths
from tests.models.long_memory.oracle import noise_loglik, operator
from tests.support import close

pytestmark = pytest.mark.slow

INITIAL = np.array([0.3, 0.7])
TRANSITION = np.array([[0.85, 0.15], [0.25, 0.75]])
MEAN = np.array([-1, 1.5])


def model(memory):
    return fx.FractionalHMM(INITIAL, TRANSITION, MEAN, 0.9, memory)


def enumerate_paths(y, memory):
    paths = Paths(INITIAL, TRANSITION, np.zeros((len(y), 2)))
    joint = paths.prior + noise_loglik(y - MEAN[paths.paths], 0.9, memory)
    return np.logaddexp.reduce(joint), softmax(joint), np.eye(2)[paths.paths]


def test_reference():
    for arguments, y, expected in reference.cases("fractional_hmm"):
        result = fx.smooth(fx.FractionalHMM(**arguments), y)
        reference.assert_matches(result, expected, 1e-6)
        assert result.truncation_error == 0


def test_folding_paths_is_reported_and_costs_little():
    y = np.array(fx.simulate(model(0.5), jax.random.key(0), 14)[1])
    y[3] = np.nan
    loglik, posterior, visits = enumerate_paths(y, 0.5)
    result = fx.smooth(model(0.5), y)
    assert 0 < result.truncation_error < 0.1
    close((result.loglik, result.smoothed.probs), (loglik, np.tensordot(posterior, visits, 1)), 1e-3)
    with pytest.raises(fx.FilterError, match="keeps 2 paths"):
        fx.smooth(model(0.5), y, method=fx.Exact(2, 1e-4))


@pytest.mark.parametrize(
    "method", [None, fx.PlugIn(), fx.MaxProduct()], ids=["paths", "plug-in", "max-product"]
)
def test_memory_zero_is_the_hmm_and_em_recovers_the_means(method):
    _, y = fx.simulate(model(0), jax.random.key(0), 300)
    white = fx.HMM(INITIAL, TRANSITION, fx.emissions.Gaussian(MEAN, 0.9))
    ours = fx.smooth(model(0), y, method=method)
    theirs = fx.smooth(white, y, method=method if isinstance(method, fx.MaxProduct) else None)
    close((ours.loglik, ours.filtered, ours.smoothed), (theirs.loglik, theirs.filtered, theirs.smoothed))
    truth = fx.FractionalHMM(None, TRANSITION, 2 * MEAN, 0.9, 0.1)
    _, y = fx.simulate(truth, jax.random.key(0), 300)
    close(fx.fit(fx.FractionalHMM.from_data(y), y, fx.EM(), method=method, tolerance=1e-4).model, truth, 0.12)


def test_one_em_step_is_least_squares_on_differenced_indicators():
    y = np.random.default_rng(0).normal(size=6)
    _, posterior, visits = enumerate_paths(y, 0.4)
    design = operator(-0.4, 6) @ visits
    z = operator(-0.4, 6) @ y
    mean = np.linalg.solve(
        np.einsum("p,pti,ptj->ij", posterior, design, design), np.einsum("p,pti,t->i", posterior, design, z)
    )
    jumps = np.einsum("p,pti,ptj->ij", posterior, visits[:, :-1], visits[:, 1:])
    expected = (
        posterior @ visits[:, 0],
        jumps / jumps.sum(1, keepdims=True),
        mean,
        np.sqrt(posterior @ np.mean((z - design @ mean) ** 2, 1)),
        0.4,
    )
    close(fx.fit(model(0.4), y, fx.EM(), max_steps=1, tolerance=0).model, expected, 1e-6)


@pytest.mark.parametrize(
    ("method", "reduce"), [(fx.PlugIn(), np.sum), (fx.MaxProduct(), np.max)], ids=["5.6", "5.7"]
)
def test_the_thesis_filters_as_printed(method, reduce):
    y = np.random.default_rng(0).normal(size=20)
    differencing = operator(-0.6, 20)
    probs = np.zeros((20, 2))
    for t in range(20):
        prior = reduce(probs[t - 1, :, None] * TRANSITION, 0) if t else INITIAL
        joint = prior * stats.norm.pdf(differencing[t] @ (y - probs @ MEAN) - MEAN, scale=0.9)
        probs[t] = joint / joint.sum()
    close(fx.filter(model(0.6), y, method=method).filtered.probs, probs, 1e-6)


@pytest.mark.optimised
def test_gradient_fit_recovers_the_memory():
    truth = fx.FractionalHMM(None, TRANSITION, 2 * MEAN, 0.9, 0.35)
    _, y = fx.simulate(truth, jax.random.key(0), 400)
    fit = fx.fit(fx.FractionalHMM.from_data(y), y, method=fx.Exact(16, 0.1))
    assert fit.converged and fit.loglik > fx.loglik(truth, y) and abs(fit.model.memory - 0.35) < 0.1


def test_max_product_forecasts_keep_their_mass():
    ahead = fx.forecast(model(0), [-1, 0.3, 0.2], 8, method=fx.MaxProduct())
    close(ahead.observation.weights.sum(-1), 1.0)
    close(ahead.observation.mean, ahead.state.probs @ MEAN)


def test_the_likeliest_and_sampled_paths_are_those_of_enumeration():
    for seed, memory in enumerate((0, 0, -0.4, 0.6, 0.6, 0.6)):
        y = np.where(np.arange(8) == 2, np.nan, np.random.default_rng(seed).normal(size=8))
        _, posterior, visits = enumerate_paths(y, memory)
        assert fx.viterbi(model(memory), y).tolist() == visits[posterior.argmax(), :, 1].tolist()
    paths = np.asarray(fx.sample_paths(model(0.6), y, jax.random.key(0), 10_000))
    close((paths[:, None] == visits[..., 1]).all(-1).mean(0), posterior, 0.01)
    with pytest.raises(
        NotImplementedError, match=r"FractionalHMM has no law on paths.* under MaxProduct; use the default"
    ):
        fx.sample_paths(model(0.6), y, jax.random.key(0), 1, method=fx.MaxProduct())


def test_the_alarm_bounds_the_error_of_the_filter():
    traced = jax.jit(lambda model, y: fx.filter(model, y, method=fx.Exact(4)))
    errors = {True: [], False: []}
    for memory in (-0.8, 0.4, 0.7):
        for y in np.random.default_rng(0).normal(size=(12, 10)) * 1.5:
            result = traced(model(memory), y)
            _, posterior, visits = enumerate_paths(y, memory)
            error = abs(np.asarray(result.filtered.probs)[-1, 1] - posterior @ visits[:, -1, 1])
            errors[bool(result.status.ok)].append(error)
    assert len(errors[True]) > 12 and max(errors[True]) < 0.03 < max(errors[False])


def test_a_fit_is_cramped_by_what_fails_the_status():
    y = Series(np.random.default_rng(0).normal(size=(1, 10)) * 1.5)
    method = fx.Exact(4, 1e-3)
    assert needs_more_capacity(model(0.7), y, method, fx.Exact(5)) and not needs_more_capacity(
        model(0.7), y, method, method
    )
    # Just as much mass is folded at memory zero, but it does no harm.
    assert not needs_more_capacity(model(0), y, method, fx.Exact(5))


def test_probabilities_sum_to_one_after_an_outlier():
    result = fx.filter(model(0.35), [0.2, -1, 1e18, 0.5, 1])
    close((result.filtered.probs.sum(1), result.predicted.probs.sum(1)), (1.0, 1.0))


def test_a_gap_has_the_moments_of_the_likelihood():
    y = np.array([-0.5, 2.0, 0.0, 1.1, -1.4])
    grid = np.linspace(-9, 9, 73)
    weights = softmax([enumerate_paths(np.where(np.arange(5) == 2, value, y), 0.5)[0] for value in grid])
    law = fx.impute(model(0.5), np.where(np.arange(5) == 2, np.nan, y))
    close(law.mean[2], float(weights @ grid), 1e-6)
    close(law.var[2], float(weights @ grid**2 - (weights @ grid) ** 2), 0.05)
