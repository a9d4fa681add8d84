import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import filtrax as fx
from filtrax.core.arrays import quick_log
from filtrax.core.parameters import replace
from tests.methods.examples import Boxed
from tests.support import close

pytestmark = pytest.mark.oldest

WALK = fx.LinearGaussian(1, 1, 1, 1, 0, 1)
CHAIN = fx.HMM(None, [[0.9, 0.1], [0.2, 0.8]], fx.emissions.Gaussian([0, 1], [1, 1]))


def test_import_is_light_and_changes_no_global():
    script = (
        "import sys, os, jax; before = dict(jax.config.values), dict(os.environ); import filtrax as fx\n"
        "assert before == ({k: jax.config.values[k] for k in before[0]}, dict(os.environ))\n"
        "assert not {'pandas', 'matplotlib', 'pydantic', 'typer'} & set(sys.modules)\n"
        "print(fx.filter(fx.LinearGaussian(1, 1, 1, 1, 0, 1), [2]).filtered.mean)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[1.]\n"


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        np.ma.masked_array([1, 99, 3], [0, 1, 0]),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.DataFrame({"y": pd.array([1, None, 3], dtype="Float64")}),
        jnp.array([[1], [jnp.nan], [3]]),
    ],
    ids=["list", "masked", "series", "frame", "column"],
)
def test_every_way_of_saying_missing(y):
    assert fx.loglik(WALK, y) == fx.loglik(WALK, np.array([1, np.nan, 3]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fx.filter(WALK, np.ones((3, 2))), r"y has shape \(3, 2\).*\(time,\)"),
        (lambda: fx.filter(WALK, []), "at least one time"),
        (lambda: fx.filter(WALK, ["a", "b"]), "y must be a rectangular array of real numbers"),
        (lambda: fx.filter(WALK, [1j]), "real numbers"),
        (lambda: fx.filter([1.0], WALK), "model is a list"),
        (lambda: fx.filter(CHAIN, [1.0], method=fx.Kalman(True)), r"does not suit this HMM; use None"),
        (lambda: fx.forecast(WALK, [1.0], 0), "steps is 0"),
        (lambda: fx.simulate(WALK, 0, 5), "key is 0"),
        (lambda: fx.step(WALK, fx.init(WALK), [1.0, 2.0]), r"y_t has shape \(2,\)"),
        (lambda: fx.filter(replace(WALK, process_cov=jnp.array(-0.1)), [1.0]), "process_cov is -0.1"),
        (lambda: fx.filter(WALK, [1.0]).filtered.quantile(95), "q is 95"),
        (lambda: fx.filter(WALK, [1.0]).to_frame([1, 2]), "index has 2 entries"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_failure_under_a_transform_is_data():
    def run(variance, y):
        model = fx.LinearGaussian(1, variance, 1, 1, 0, 1)
        return fx.filter(model, y).status, jax.value_and_grad(fx.loglik)(model, y), fx.viterbi(model, y)

    ys = jnp.ones((3, 4)).at[2, 1].set(jnp.inf)
    status, (loglik, gradient), paths = jax.jit(jax.vmap(run))(jnp.array([1, -0.01, 1]), ys)
    assert status.ok.tolist() == [True, False, False] and status.step.tolist() == [-1, 0, 1]
    for values in (loglik, gradient.transition, paths[:, 0]):
        assert np.isnan(values).tolist() == [False, True, True]
    assert status.message.startswith("2 of 3 trajectories failed; in [1], at step 0, the model's parameters")


def test_an_eager_failure_keeps_its_result():
    with pytest.raises(fx.FilterError) as failure:
        fx.filter(fx.LinearGaussian(1, 0, 1, 0, 0, 1), [1.0, 2.0])
    assert failure.value.result.loglik == -np.inf and failure.value.result.filtered.mean[0] == 1


def test_a_fault_is_located_in_a_later_block():
    y = np.ones(5000)
    y[3777] = 1e200
    with pytest.raises(fx.FilterError, match="at step 3777"):
        fx.filter(CHAIN, y)
    assert fx.loglik(CHAIN, y) == -np.inf


def test_to_frame():
    index = pd.period_range("2000-01", periods=2, freq="M")
    frame = fx.smooth(CHAIN, [0.0, 1.0]).to_frame(index)
    assert frame.index.equals(index)
    close(frame["smoothed_prob_0"].to_numpy() + frame["smoothed_prob_1"].to_numpy(), 1.0)


def test_float32_arrays_stay_float32_when_float64_is_on():
    for model in (WALK, CHAIN):
        single = jax.tree.map(lambda leaf: leaf.astype(np.float32), model)
        assert fx.smooth(single, np.ones(3, np.float32)).smoothed.mean.dtype == np.float32
        assert fx.filter(single, np.ones(3)).loglik.dtype == np.float64


def test_data_that_float32_would_flatten_gets_a_warning(float32):
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        fx.loglik(fx.LinearGaussian.local_level(1, 1), 1e8 + np.arange(5.0))


def test_a_model_prints_its_values():
    assert "transition=[[0.9, 0.1], [0.2, 0.8]]" in repr(CHAIN)


def test_quick_log_is_the_logarithm():
    x = np.r_[np.exp(np.random.default_rng(0).uniform(-700, 700, 10_000)), 1 + np.linspace(-0.4, 0.5, 10_001)]
    np.testing.assert_allclose(quick_log(x), np.log(x), rtol=5e-16, atol=0)
    close(quick_log(np.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf, np.nan, np.nan])


def test_a_simulation_that_overflows_gives_its_step():
    with pytest.raises(fx.FilterError, match="at step 4, the recursion overflowed") as caught:
        fx.simulate(fx.LinearGaussian(1e100, 0, 1, 1, 1, 0), jax.random.key(0), 6)
    close(caught.value.result[0][:4], [1, 1e100, 1e200, 1e300])


def test_plain_numbers_take_the_default_precision():
    model = Boxed(0.5)
    assert fx.simulate(model, jax.random.key(0), 2)[0].dtype == fx.init(model).loglik.dtype == np.float64
    close(fx.distributions.Normal(0, 1).quantile(0.975), 1.959963984540054, 1e-14)
