"""`inputs=` and `times=`: what is refused, what does not matter, and that streams and batches agree."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import filtrax as fx
from filtrax import emissions
from tests.methods.examples import Dosed
from tests.support import all_finite, close, no_compilation

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
Y = RNG.normal(size=8)
U = RNG.normal(size=(10, 2))
TIMES = RNG.uniform(0.5, 2, 10).cumsum()
DATES = pd.date_range("2020-01-01", periods=10)
TWO = [[0.9, 0.1], [0.2, 0.8]]
SEEN = fx.LinearGaussian(0.5, 1, 1, 1, 0, 1, observation_input=[1, -1])
MOVED = fx.LinearGaussian(0.5, 1, 1, 1, 0, 1, transition_input=[1, -1])
DRIFTING = fx.ContinuousLinear(-0.5, 1, 1, 1, stationary=True)
CHAIN = fx.HMM(None, TWO, emissions.Autoregressive([0, 1], [[0.5]], 1, slopes=[[1, -1]]))
BOTH = fx.HMM(None, TWO, CHAIN.emission, transition_slopes=[[[0], [1]], [[-1], [0]]])


def changed(values, index, value=np.nan):
    values = np.array(values)
    values[index] = value
    return values


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fx.filter(SEEN, Y), "needs inputs; pass them as inputs="),
        (lambda: fx.filter(DRIFTING, Y), "continuous time; pass times="),
        (lambda: fx.filter(DRIFTING, Y, inputs=U, times=TIMES), "no coefficients for inputs"),
        (lambda: fx.filter(SEEN, Y, inputs=U, times=TIMES), "moves in equal steps"),
        (lambda: fx.filter(SEEN, Y, inputs=U[:7]), "inputs has 7 rows, but 8 times need 8"),
        (lambda: fx.forecast(SEEN, Y, 3, inputs=U), "10 rows, but 8 observations and 3 steps ahead need 11"),
        (lambda: fx.forecast(DRIFTING, Y, 3, times=TIMES), "times has 10 rows"),
        (lambda: fx.filter(SEEN, Y, inputs=U[:, 0]), r"shape \(10,\).*need \(time, 2\)"),
        (lambda: fx.filter(SEEN, Y, inputs={"a": U}), "takes one array or frame"),
        (lambda: fx.filter(SEEN, Y, inputs=[["a", "b"]] * 8), "real numbers"),
        (lambda: fx.filter(BOTH, Y, inputs=U), "dict that says where each goes"),
        (lambda: fx.filter(BOTH, Y, inputs={"emission": U}), "needs inputs for its transition"),
        (lambda: fx.filter(CHAIN, Y, inputs={"emision": U}), "key 'emision'"),
        (
            lambda: fx.filter(CHAIN, Y, inputs={"emission": U, "labels": [0] * 7 + [2]}),
            r"\['labels'\]\[7\] is 2",
        ),
        (lambda: fx.loglik(SEEN, Y, inputs=changed(U, (3, 1))), r"inputs\[3, 1\] is nan"),
        (
            lambda: fx.loglik(MOVED, changed(Y, 3), inputs=changed(U, (3, 0), np.inf)),
            r"inputs\[3, 0\] is inf",
        ),
        (lambda: fx.impute(SEEN, changed(Y, 3), inputs=changed(U, 3)), r"inputs\[3, 0\] is nan"),
        (lambda: fx.forecast(SEEN, Y, 2, inputs=changed(U, 9)), r"inputs\[9, 0\] is nan"),
        (
            lambda: fx.loglik(DRIFTING, Y, times=changed(TIMES, 4, 0)),
            r"times\[4\] is earlier than times\[3\]",
        ),
        (lambda: fx.loglik(DRIFTING, Y, times=np.float32(1.7e9 + TIMES)), "too large for float32"),
        (lambda: fx.loglik(DRIFTING, Y, times=DATES.astype(str)), "holds text"),
        (lambda: fx.loglik(DRIFTING, Y, times=changed(TIMES, 0)), r"times\[0\] is nan"),
        (lambda: fx.loglik(fx.Multiplicative(1, 1), [1, 2], times=[3, 3]), "the same as.*must increase"),
        (
            lambda: fx.loglik(SEEN, pd.Series(Y[1:], DATES[1:8]), inputs=pd.DataFrame(U, DATES)),
            "row 0 of inputs.*01-01",
        ),
        (
            lambda: fx.HMM.from_data(pd.Series(Y), inputs={"transition": pd.Series(Y)[::-1]}),
            "row 0 of inputs",
        ),
        (lambda: fx.fit(SEEN, [Y, Y], inputs=U), "y is a list of 2 series, and each needs its own"),
        (lambda: fx.fit(SEEN, [Y, Y], inputs=[U, changed(U, 2)]), r"inputs\[1\]\[2, 0\] is nan"),
        (lambda: fx.fit(DRIFTING, [Y, Y], times=[TIMES, TIMES[::-1]]), r"times\[1\]\[1\] is earlier"),
        (lambda: fx.select({0: DRIFTING}, Y, times=TIMES, inputs=U), "no coefficients for inputs"),
    ],
)
def test_bad_inputs_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_what_does_not_matter_may_be_missing_and_other_values_do_not_recompile():
    y = changed(Y, 3)
    expected = fx.loglik(SEEN, y, inputs=U)
    with no_compilation():
        close(fx.loglik(SEEN, y, inputs=changed(U, [3, 9])), expected, 0)
        close(fx.loglik(SEEN, pd.Series(y, DATES[:8]), inputs=pd.DataFrame(U, DATES)), expected, 0)
        assert float(fx.loglik(SEEN, y[:6], inputs=2 * U)) != float(expected)


@slow
def test_rows_without_evidence_leave_no_nan_in_a_gradient():
    for model, y, rows in ((CHAIN, changed(Y, 3), [0, 3, 4]), (MOVED, changed(Y, 7), [6, 7])):
        found, expected = (
            jax.grad(lambda m, u=u, y=y: fx.loglik(m, y, inputs=u))(model) for u in (changed(U, rows), U)
        )
        assert all_finite(found)
        close(found, expected)


@slow
def test_dates_count_in_days_and_timestamps_survive_float32():
    expected = float(fx.loglik(DRIFTING, Y, times=TIMES))
    spans = pd.to_timedelta(TIMES, "D")
    dates = pd.Timestamp("2024-03-28", tz="Europe/London") + spans
    for times in (spans, dates, list(dates), dates.tz_convert(None).to_numpy(), pd.Series(dates)):
        close(fx.loglik(DRIFTING, Y, times=times), expected)
    with jax.enable_x64(False):
        model = fx.ContinuousLinear(-0.5, 1, 1, 1, stationary=True)
        state = fx.init(model)
        for y, time in zip(Y, 1.7e9 + TIMES, strict=False):
            state, _ = fx.step(model, state, y, time=time)
        close((fx.loglik(model, Y, times=1.7e9 + TIMES), state.loglik), (expected, expected), 1e-5)
        assert "too large" in jax.jit(fx.step)(model, fx.init(model), 1.0, time=1.7e9)[0].status.message
        traced = jax.jit(lambda times: fx.loglik(model, Y, times=times))
        assert np.isnan(traced(1.7e9 + TIMES)) and np.isfinite(traced(1e6 + np.arange(10.0)))


@slow
@pytest.mark.oldest
def test_inputs_and_times_vmap_and_differentiate():
    model = Dosed(0.5, 0.4).linear()

    def loglik(u, times):
        return fx.loglik(model, Y, inputs=u, times=times)

    batch = (
        np.stack([U[:, 0], U[:, 1], changed(U[:, 0], 2), U[:, 0]]),
        np.stack([TIMES, 2 * TIMES, TIMES, -TIMES]),
    )
    status = jax.vmap(lambda u, times: fx.filter(model, Y, inputs=u, times=times).status)(*batch)
    assert status.step.tolist() == [-1, -1, 2, 1] and "an input" in status.message
    close(jax.vmap(loglik)(*batch), [loglik(U[:, 0], TIMES), loglik(U[:, 1], 2 * TIMES), np.nan, np.nan])
    slopes = jax.grad(loglik, (0, 1))(U[:, 0], TIMES)
    moves = RNG.normal(size=(2, 10))
    up, down = (loglik(U[:, 0] + h * moves[0], TIMES + h * moves[1]) for h in (1e-6, -1e-6))
    close(np.sum(np.array(slopes) * moves), float(up - down) / 2e-6, 1e-7)
    fits = jax.vmap(
        lambda u: (
            fx.fit(
                SEEN,
                Y,
                fixed=[
                    "transition",
                    "observation",
                    "process_cov",
                    "initial_mean",
                    "initial_cov",
                    "observation_cov",
                ],
                inputs=u,
            ).loglik
        )
    )
    close(*fits(np.stack([U, 3 * U])), 1e-8)


LABELS = changed(np.full(10, np.nan), [1, 5], [1, 0])
STREAMS = {
    "own schedule": (
        fx.LinearGaussian(U[:, 0] / 3, 1, 1, 1, 0, 1, transition_input=1, time_varying="transition"),
        U[:, 1],
        None,
        None,
    ),
    "diffuse tracker": (
        fx.ContinuousLinear([[0, 1], [0, 0]], [0, 1], [1, 0], 1, diffuse=True),
        None,
        TIMES,
        None,
    ),
    "driven chain": (BOTH, {"emission": U, "transition": U[:, 0], "labels": LABELS}, None, None),
    "patient": (
        fx.ContinuousTimeHMM(None, [[-1, 1], [2, -2]], emissions.Gaussian([0, 1], 1)),
        {"labels": LABELS},
        TIMES,
        None,
    ),
    "hamilton": (
        fx.MarkovAutoregression(None, TWO, [0, 1], [[0.5, 0.2]], 1, slopes=[[1, -1]]),
        U,
        None,
        None,
    ),
    "multiplicative": (fx.Multiplicative(0.5, 1, 1.0, 2), None, TIMES, None),
    "unscented": (Dosed(0.5, 0.4), U[:, 0], TIMES, fx.Unscented()),
}


@slow
@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_smooths_as_the_series_so_far_does(name):
    model, inputs, times, method = STREAMS[name]
    y = np.abs(Y)
    state = fx.init(model, lag=2, method=method)
    for t in range(len(y)):
        row = jax.tree.map(lambda leaf, t=t: leaf[t], {"inputs": inputs, "time": times})
        state, found = fx.step(model, state, y[t], **row)
        whole = fx.smooth(model, y[: t + 1], inputs=inputs, times=times, method=method)
        for ours, theirs in (
            (found.filtered, whole.filtered[t]),
            (found.smoothed, whole.smoothed[max(t - 2, 0)]),
        ):
            close((ours.var, found.loglik), (theirs.var, whole.loglik), 1e-8)
            close(jnp.where(jnp.isinf(theirs.var), 0, ours.mean - theirs.mean), 0.0, 1e-8)


@slow
def test_a_stream_names_a_bad_row():
    state, _ = fx.step(DRIFTING, fx.init(DRIFTING), 1.0, time=5.0)
    with pytest.raises(fx.FilterError, match=r"at step 1, the time is out of order"):
        fx.step(DRIFTING, state, 1.0, time=4.0)
    state, _ = fx.step(SEEN, fx.init(SEEN), np.nan, inputs=[np.nan, 1])
    with pytest.raises(fx.FilterError, match="at step 1, an input"):
        fx.step(SEEN, state, 1.0, inputs=[np.nan, 1])
    model = fx.Multiplicative(0.5, 1, 1.0, 2)
    with pytest.raises(ValueError, match="differs from what this stream began with"):
        fx.step(model, fx.step(model, fx.init(model), 1.0)[0], 1.0, time=1.0)


@slow
def test_online_em_learns_a_regression_however_the_stream_is_cut():
    rng = np.random.default_rng(1)
    u = 50 + rng.normal(size=4000)
    times = rng.exponential(size=4000).cumsum()
    generator = [[-0.1, 0.1], [0.1, -0.1]]
    truth = fx.ContinuousTimeHMM(None, generator, emissions.Gaussian([-52, 52], 0.5, slopes=[[1], [-1]]))
    start = fx.ContinuousTimeHMM(None, generator, emissions.Gaussian([-1, 1], 1, slopes=[[0], [0]]))
    y = np.asarray(fx.simulate(truth, jax.random.key(0), 4000, inputs=u, times=times)[1])
    learner = fx.OnlineEM()
    whole, path = learner.update(learner.init(start, ["generator"]), y, inputs=u, times=times)
    state = learner.init(start, ["generator"])
    for part in np.split(np.arange(4000), 4):
        state, _ = learner.update(state, y[part], inputs=u[part], times=times[part])
    close((state.model, state.loglik), (whole.model, whole.loglik), 1e-7)
    close(whole.model.emission.slopes, truth.emission.slopes, 0.1)
    close(path.step_loglik[:100], fx.filter(start, y[:100], inputs=u, times=times).step_loglik)


@slow
def test_select_compares_candidates_with_and_without_inputs():
    rng = np.random.default_rng(2)
    u = rng.normal(size=100)
    y = rng.normal(size=100).cumsum() + rng.normal(size=100) + 3 * u
    candidates = {"level": fx.LinearGaussian.from_data(y), "driven": fx.LinearGaussian.from_data(y, inputs=u)}
    assert fx.select(candidates, y, inputs=u).label == "driven"


def test_a_model_shows_no_field_but_its_own():
    assert fx.LinearGaussian(**vars(jax.tree.map(lambda leaf: leaf, SEEN))) == SEEN
