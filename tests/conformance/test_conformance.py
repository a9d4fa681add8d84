"""What holds for every model and method, on a single series."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from filtrax.core.binding import as_panel
from filtrax.core.model import recursion_for
from filtrax.core.protocols import Decoder, PathSampler
from filtrax.fitting.bijector import origin_of
from filtrax.fitting.held import free_masks
from filtrax.fitting.objective import Objective
from filtrax.fitting.problem import FreeEntries, Problem
from tests.conformance.evaluator import interpreted
from tests.conformance.hazards import hazards, unlisted
from tests.conformance.subject import LENGTH, checks, with_gaps
from tests.support import all_finite, check_gradient, close, no_compilation, on_host


def moments(law, times=...):
    return np.asarray(law.mean)[times], np.asarray(law.var)[times]


@checks("shapes")
def test_verbs_agree_with_each_other(subject):
    result = subject.filter(subject.model, subject.y)
    assert result.status.ok and result.status.message == "ok"
    assert len(result.filtered.mean) == len(result.predicted.mean) == len(result.to_frame()) == LENGTH
    subject.close(result.step_loglik.sum(), result.loglik)
    subject.close(subject.loglik(subject.model, subject.y), result.loglik)
    low, high = result.filtered.quantile([0.1, 0.9])
    assert low.shape == result.filtered.mean.shape and (low <= high).all()


@checks("smooth")
def test_smoother_ends_at_the_filter(subject):
    result = subject.smooth(subject.model, subject.y)
    subject.close(moments(result.smoothed, -1), moments(result.filtered, -1))
    assert all_finite(moments(result.smoothed))


@checks("finite differences")
def test_gradient_matches_finite_differences(subject):
    y = with_gaps(subject.y, [4])
    check_gradient(
        lambda model: subject.loglik(model, y),
        subject.model,
        subject.gradient(subject.model, y),
        max(1e-6, 100 * subject.case.tolerance),
    )


@checks("gradient of laws")
def test_gradient_of_the_laws_matches_finite_differences(subject):
    y = with_gaps(subject.y, [4])
    _, gradient = subject.loss_and_gradient(subject.model, y)
    tolerance = max(1e-6, 100 * subject.case.tolerance)
    check_gradient(lambda model: subject.loss(model, y), subject.model, gradient, tolerance)


@checks("hessian")
def test_second_derivatives_match_finite_differences(subject):
    arrays, rest = eqx.partition(subject.model, eqx.is_inexact_array)
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda leaf: np.asarray(leaf) * rng.normal(size=leaf.shape), arrays)

    def gradient(arrays):
        return subject.gradient(eqx.combine(arrays, rest), subject.y)

    up, down = (
        gradient(jax.tree.map(lambda a, d, h=h: jax.device_put(np.asarray(a) + h * d), arrays, direction))
        for h in (1e-6, -1e-6)
    )
    expected = jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) / 2e-6, up, down)
    second = interpreted(lambda *pair: jax.jvp(gradient, *pair)[1], (arrays,), (direction,))
    close(second((arrays,), (direction,)), expected, 1e-5)


@checks("step")
def test_step_equals_filter(subject):
    y = with_gaps(subject.y, [4])
    whole = subject.filter(subject.model, y)
    state = fx.init(subject.model, method=subject.method)
    rows = []
    for t, y_t in enumerate(y):
        state, row = fx.step(subject.model, state, y_t, **subject.rows(t))
        rows.append((row.filtered, row.predicted, row.step_loglik))
    filtered, predicted, steps = jax.tree.map(lambda *parts: np.stack(parts), *rows)
    subject.close(moments(filtered) + moments(predicted), moments(whole.filtered) + moments(whole.predicted))
    subject.close((steps, state.loglik), (whole.step_loglik, whole.loglik))


@checks("look-ahead")
def test_no_look_ahead(subject):
    changed = np.concatenate([subject.y[:7], subject.other[7:]])
    a = subject.filter(subject.model, subject.y)
    b = subject.filter(subject.model, changed)
    close(
        moments(a.filtered, slice(7)) + moments(a.predicted, slice(8)),
        moments(b.filtered, slice(7)) + moments(b.predicted, slice(8)),
        0,
    )
    assert not np.array_equal(a.step_loglik, b.step_loglik)


@checks("missing")
def test_missing_data_adds_nothing(subject):
    model = subject.model
    y = subject.y
    for times in (slice(None), slice(1), slice(5, 7)):
        result = on_host(subject.filter(model, with_gaps(y, times)))
        subject.close(result.step_loglik[times], 0.0)
        for filtered, predicted in zip(moments(result.filtered), moments(result.predicted), strict=True):
            subject.close(filtered[times], predicted[times])
    subject.close(subject.loglik(model, np.full_like(y, np.nan)), 0.0)


@checks("gradient")
def test_padding_leaves_the_gradient_alone(subject):
    padded = subject.gradient(subject.model, with_gaps(subject.y, slice(8, None)))
    assert all_finite(padded) and all_finite(subject.gradient(subject.model, with_gaps(subject.y, [0])))
    short = subject.model, subject.y[:8]
    close(padded, interpreted(subject.gradient, *short)(*short), 100 * subject.case.tolerance)


@checks("padding")
def test_an_eager_call_is_padded_and_nothing_shows_it(subject):
    """Traced, a call has its true length. The transforms' checks compare the laws in the same way."""
    key = jax.random.key(3)
    recursion = recursion_for(as_panel(subject.model, subject.y, **subject.given)[0], subject.method)
    verbs = [functools.partial(subject.residuals, key=key)] * ("residuals" not in subject.case.lacks)
    if isinstance(recursion, Decoder):
        verbs.append(subject.viterbi)
    if isinstance(recursion, PathSampler):
        verbs.append(functools.partial(subject.sample_paths, key=key, count=3))
    for verb in verbs:
        traced = interpreted(verb, subject.model, subject.y)
        for y in (subject.y, with_gaps(subject.y, [0, 4, -1])):
            subject.close(verb(subject.model, y), traced(subject.model, y), 100)


@checks("gradient")
def test_an_eager_fit_has_the_gradient_of_the_true_length(subject):
    def evaluated(model, y):
        free = FreeEntries.of(free_masks(model, None, ()))
        _, panel, inputs = as_panel(model, y, **subject.given)
        problem = Problem.of(model, panel, free, subject.method, jnp.asarray(1e-8), inputs)
        objective = Objective(problem, model, problem.first_route(model))
        return objective(origin_of(model, problem))[:2], problem.y.shape[1]

    y = with_gaps(subject.y, [4])
    padded, size = evaluated(subject.model, y)
    traced = interpreted(lambda *given: evaluated(*given)[0], subject.model, y)
    assert size > LENGTH
    subject.close(padded, traced(subject.model, y), 100)


@checks("forecast")
def test_forecast_is_filtering_without_evidence(subject):
    ahead = subject.forecast(subject.model, subject.y[:9], 3)
    result = subject.filter(subject.model, with_gaps(subject.y, slice(9, None)))
    subject.close(moments(ahead.state), moments(result.predicted, slice(9, None)))
    next_step = subject.filter(subject.model, subject.y).step_loglik[9]
    subject.close(ahead.observation[0].log_prob(subject.y[9]), next_step)
    assert len(ahead.to_frame()) == 3


@checks("fitted")
def test_fitted_is_the_law_that_scores_each_step(subject):
    y = with_gaps(subject.y, [4])
    steps = np.asarray(subject.filter(subject.model, y).step_loglik)
    subject.close(np.asarray(subject.fitted(subject.model, y).log_prob(subject.y))[7:], steps[7:], 100)


@checks("impute")
def test_a_gap_has_the_density_that_filling_it_adds(subject):
    gaps = with_gaps(subject.y, [4, 5, 9])
    law = subject.impute(subject.model, gaps)
    for t in (4, 5, 9):
        filled = gaps.copy()
        filled[t] = subject.y[t]
        added = subject.loglik(subject.model, filled) - subject.loglik(subject.model, gaps)
        subject.close(law.log_prob(subject.y)[t], added, 100)
    present = ~np.isnan(gaps)
    close((np.asarray(law.mean)[present], np.asarray(law.var)[present]), (gaps[present], 0.0), 0)


@checks("float32")
def test_float32(subject):
    expected = subject.filter(subject.model, subject.y)
    with jax.enable_x64(False):
        model = subject.case.model()
        method = subject.case.method()
        result = fx.filter(model, subject.y, method=method, **subject.given)
        assert result.loglik.dtype == result.filtered.mean.dtype == np.float32
        actual = np.asarray(result.loglik), np.asarray(result.filtered.mean)
        if "gradient" not in subject.case.lacks:
            gradient = eqx.filter_grad(
                lambda model: fx.loglik(model, subject.y, method=method, **subject.given)
            )
            assert all_finite(interpreted(gradient, model)(model))
    if "float32 values" not in subject.case.lacks:
        close(actual, (expected.loglik, expected.filtered.mean), 1e-3)


@checks("retrace")
def test_other_values_and_a_near_length_do_not_recompile(subject):
    subject.filter(subject.model, subject.y), subject.loglik(subject.model, subject.y)
    model = subject.case.model()
    y = subject.long[100 : 100 + LENGTH + 5]
    # Their loops for gaps compile when the first is met.
    if not isinstance(model, fx.Switching | fx.ARIMA | fx.Structural):
        y = with_gaps(y, [2])
    with no_compilation():
        subject.filter(model, y), subject.loglik(model, y)


@checks("export")
def test_exports_for_cuda(subject):
    def everything(model, y):
        result = (subject.filter if "smooth" in subject.case.lacks else subject.smooth)(model, y)
        gradient = None if "gradient" in subject.case.lacks else subject.gradient(model, y)
        simulated = fx.simulate(model, jax.random.key(0), len(y), **subject.given)
        return result, subject.loglik(model, y), gradient, simulated

    found = hazards(everything, subject.model, subject.y)
    assert unlisted(found, subject.model, subject.method) == []


@checks("long")
def test_long_likelihood_equals_the_filter(subject):
    """The likelihood alone goes block by block; a prime length makes it pad the last."""
    y = with_gaps(subject.long, [748, 750])
    subject.close(subject.loglik(subject.model, y), subject.filter(subject.model, y).loglik)


@checks("residuals")
def test_residuals_are_standard_normal(subject):
    scores = np.asarray(subject.residuals(subject.model, subject.long))[5:].ravel()
    assert stats.kstest(scores, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(scores[1:], scores[:-1])[0, 1]) < 4 / np.sqrt(len(scores))


@checks("bad data")
def test_infinite_data_is_named(subject):
    y = subject.y.copy()
    y[3] = np.inf
    with pytest.raises(ValueError, match=r"y\[3.* is inf"):
        subject.filter(subject.model, y)
