"""Missing data, against enumeration. Compiling would be most of the time, so the programs run on NumPy."""

import functools

import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax.core.status import Fault
from tests.conformance.evaluator import interpreted
from tests.conformance.subject import with_gaps
from tests.models.switching.examples import changed, persistent_switching
from tests.models.switching.gap_error import errors
from tests.models.switching.oracle import Enumeration
from tests.support import close, on_host

pytestmark = pytest.mark.slow

LENGTH = 8
ORIGIN = 6
# Of a mean or a standard deviation, in standard deviations; or of a probability or log-likelihood.
LONG_GAP_ERROR = 0.07
SHORT_GAPS = {
    "one row": np.s_[3],
    "alternate rows": np.s_[1::2],
    "three rows": np.s_[2:5],
    "the first rows": np.s_[:3],
    "parts of rows": ([1, 2, 3, 3, 5], [0, 1, 0, 1, 1]),
    "a long tail": np.s_[2:],
    "everything": np.s_[:],
}


def example(seed=0, regimes=2, length=LENGTH):
    rng = np.random.default_rng(seed)
    model = persistent_switching(rng, regimes)
    return model, Enumeration(model, length).draw(rng)


@functools.cache
def program():
    def verbs(model, y):
        return fx.smooth(model, y), fx.forecast(model, y[:ORIGIN], LENGTH - ORIGIN), fx.viterbi(model, y)

    return interpreted(verbs, *example())


def moments(law):
    """By NumPy, which compiles nothing. Unlike the law's own, it hides no NaN in a part with no weight."""
    weights = law.weights
    means = law.components.mean
    covs = law.components.cov
    mean = np.einsum("...k,...ki->...i", weights, means)
    offsets = means - mean[..., None, :]
    spread = np.einsum("...ki,...kj->...kij", weights[..., None] * offsets, offsets)
    return mean, (weights[..., None, None] * covs + spread).sum(-3)


def check_state(law, row, exact, time):
    ours = *(part[row] for part in moments(law)), law.weights[row]
    close(ours, (exact.mean[time, :1], exact.cov[time, :1, :1], exact.regime_probs[time]))


def check_exact(model, y):
    result, ahead, regimes = program()(model, y)
    enumeration = Enumeration(model, LENGTH)
    exact = [enumeration.given(y[:seen]) for seen in range(LENGTH + 1)]
    assert result.status.ok and ahead.status.ok
    close(result.step_loglik, np.diff([one.loglik for one in exact]))
    close(exact[-1].weight_of(regimes), exact[-1].weights.max())
    for t in range(LENGTH):
        check_state(result.predicted, t, exact[t], t)
        check_state(result.filtered, t, exact[t + 1], t)
        check_state(result.smoothed, t, exact[-1], t)
    known = exact[ORIGIN]
    check_state(ahead.state, 1, known, ORIGIN + 1)
    close(moments(ahead.observation), (known.mean[ORIGIN:, 1:], known.cov[ORIGIN:, 1:, 1:]))


@pytest.mark.parametrize("gaps", SHORT_GAPS.values(), ids=SHORT_GAPS)
def test_short_gaps_are_exact(gaps):
    model, y = example()
    check_exact(model, with_gaps(y, gaps))


def test_a_long_gap_is_exact_if_no_observation_depends_on_its_lag():
    model, y = example()
    check_exact(changed(model, observation_transition=np.zeros((2, 2, 2, 2))), with_gaps(y, np.s_[1:7]))


@pytest.mark.parametrize("gaps", [np.s_[1:6], np.s_[:, 0]], ids=["five rows", "a whole column"])
def test_a_long_gap_is_close(gaps):
    for seed in range(3):
        model, y = example(seed)
        y = with_gaps(y, gaps)
        result, _, regimes = program()(model, y)
        found = errors(model, y, result, regimes)
        assert found.pop("viterbi") < 1 and max(found.values()) < LONG_GAP_ERROR, found


@pytest.mark.filterwarnings("error")
def test_an_eager_call_warns_of_just_the_gaps_that_are_not_exact():
    model, y = example()
    for gaps in SHORT_GAPS.values():
        fx.loglik(model, with_gaps(y, gaps))
    with pytest.warns(UserWarning, match="gap of 4 from time 2, .* at most 3") as caught:
        fx.loglik(model, with_gaps(y, np.s_[2:6]))
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="gap of 7 from time 0"):
        fx.loglik(model, with_gaps(y, np.s_[:, 0]))


def test_the_smoother_is_stable_through_a_very_long_gap():
    """Regimes that last, with levels far apart, leave a missing observation furthest from Gaussian."""
    model = on_host(persistent_switching(np.random.default_rng(0), 4, 1))
    lags = model.observation_transition / 2
    model = changed(
        model, transition=0.8 * np.eye(4) + 0.05, observation_transition=lags, offset=20 * model.offset
    )
    y = np.full((100, 1), np.nan)
    y[:2] = y[-2:] = Enumeration(model, 2).draw(np.random.default_rng(0))
    result = interpreted(fx.smooth, model, y)(model, y)
    # In 80 steps the model forgets all but 1e-7, so the last data says nothing of the first times.
    mean, cov = (part[1:18].ravel() for part in moments(result.smoothed))
    exact_mean, exact_cov = (part[1:18].ravel() for part in moments(result.filtered))
    assert (np.abs(mean - exact_mean) < LONG_GAP_ERROR * np.sqrt(exact_cov)).all()
    assert (np.abs(np.sqrt(cov / exact_cov) - 1) < LONG_GAP_ERROR).all()


def test_a_stream_and_its_fixed_lag_smoother_use_the_observation_after_a_gap():
    model, y = example(regimes=4, length=5)
    y = with_gaps(y, ([1, 1, 3], [0, 1, 1]))
    enumeration = Enumeration(model, len(y))
    state = interpreted(functools.partial(fx.init, lag=2), model)(model)
    step = interpreted(fx.step, model, state, y[0])
    for t, y_t in enumerate(y):
        state, row = step(model, state, y_t)
        exact = enumeration.given(y[: t + 1])
        close(state.loglik, exact.loglik)
        check_state(row.filtered, ..., exact, t)
        check_state(row.smoothed, ..., exact, max(t - 2, 0))


@pytest.mark.parametrize("gaps", [np.s_[:0], np.s_[1::2]], ids=["complete", "alternate rows"])
def test_a_move_that_cannot_occur_needs_no_density(gaps):
    model, y = example()
    cov = np.array(model.cov)
    cov[1, 0] = 0
    model = changed(model, initial=[1.0, 0.0], transition=[[0.7, 0.3], [0.0, 1.0]], cov=cov)
    check_exact(model, with_gaps(y, gaps))


def test_a_state_that_the_data_fixes_has_no_negative_variance():
    model, y = example()
    copy = np.array([[0, 0.3, 0.7], [0, 1, 0], [0, 0, 1]])
    host = on_host(model)
    covs = {name: copy @ getattr(host, name) @ copy.T for name in ("cov", "initial_cov")}
    model = changed(model, state_transition=0 * host.state_transition, **covs)
    for series in (y, with_gaps(y, [3])):
        result = program()(model, series)[0]
        assert result.status.ok
        for law in (result.filtered, result.smoothed):
            close(law.components.cov[0], 0.0)
            assert (law.components.cov >= 0).all()


@pytest.mark.parametrize("gaps", [np.s_[:0], np.s_[1:5]], ids=["complete", "a long gap"])
def test_an_overflow_is_a_fault_and_never_a_quiet_nan(gaps):
    model, y = example()
    y = with_gaps(y, gaps)
    growing = [changed(model, state_transition=np.full((2, 2, 1, 1), 10.0**power)) for power in (9, 25, 40)]
    outlying = [y + 10.0**power * np.eye(LENGTH, 1, -5) for power in (10, 153, 154, 155)]
    codes = []
    for given in [(one, y) for one in growing] + [(model, one) for one in outlying]:
        result, ahead, _ = program()(*given)
        codes.append((result.status.code, ahead.status.code))
        laws = [result.predicted, result.filtered, result.smoothed] * bool(result.status.ok)
        laws += [ahead.state, ahead.observation] * bool(ahead.status.ok)
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(laws))
    # The second state overflows only after the forecast's origin, so the forecast must check for itself.
    assert codes[:4] == [(0, 0), (Fault.NOT_FINITE,) * 2, (Fault.NOT_FINITE,) * 2, (0, 0)]


def test_an_imputed_value_has_the_moments_of_the_likelihood():
    model = persistent_switching(np.random.default_rng(0), outputs=1)
    y = np.array(fx.simulate(model, jax.random.key(0), 8)[1])
    grid = y[3, 0] + np.linspace(-20, 20, 401)
    logliks = np.asarray(
        jax.vmap(lambda value: fx.loglik(model, jax.numpy.asarray(y).at[3].set(value)))(grid)
    )
    weights = np.exp(logliks) / np.exp(logliks).sum()
    law = fx.impute(model, with_gaps(y, [3]))
    close((law.mean[3, 0], law.var[3, 0]), (weights @ grid, weights @ grid**2 - (weights @ grid) ** 2))
