"""What a long series costs `Parallel()`: in dependent steps, in memory and in digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import filtrax as fx
from tests.conformance.hazards import hazards
from tests.support import close

pytestmark = pytest.mark.slow

MODELS = {
    "kalman": lambda: fx.LinearGaussian.local_level(0.01, 1.0),
    "hmm": lambda: fx.HMM(None, [[0.99, 0.01], [0.02, 0.98]], fx.emissions.Gaussian([-1, 1], [1, 2])),
}


def everything(model, y, method):
    result = fx.smooth(model, y, method=method)
    path = fx.viterbi(model, y, method=method) if isinstance(model, fx.HMM) else None
    return result, path, jax.grad(fx.loglik)(model, y, method=method)


def depth(jaxpr):
    """As though each operation waited for the one before, and every branch ran."""
    total = 0
    for equation in jaxpr.eqns:
        turns = equation.params["length"] if equation.primitive.name == "scan" else 1
        total += turns * max(sum(map(depth, jaxprs_in_params(equation.params))), 1)
    return total


@pytest.mark.parametrize("name", MODELS)
def test_depth_grows_as_the_logarithm_of_the_length(name):
    model = MODELS[name]()

    def at(length, method):
        return depth(jax.make_jaxpr(lambda y: everything(model, y, method))(jnp.zeros(length)).jaxpr)

    long = at(2**20, fx.Parallel())
    assert long < 2.5 * at(2**10, fx.Parallel()) and at(2**20, None) > 1000 * long / 2
    assert hazards(everything, model, np.zeros(2**10), fx.Parallel()) == []


def test_memory_stops_growing_once_a_block_is_full():
    model = MODELS["hmm"]()

    def bytes_at(length):
        program = jax.jit(lambda y: fx.loglik(model, y, method=fx.Parallel()))
        return (
            program.lower(jax.ShapeDtypeStruct((length,), float))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    # Of each time it keeps a few numbers, as the series itself does.
    assert (bytes_at(2**25) - bytes_at(2**24)) / 2**24 < 4 * 8


@pytest.mark.optimised
@pytest.mark.parametrize("name", MODELS)
def test_a_million_steps_in_float32(name):
    y = np.array(fx.simulate(MODELS[name](), jax.random.key(0), 10**6)[1], np.float32)
    y[400_000:410_000] = np.nan
    expected = fx.smooth(MODELS[name](), y.astype(float))
    with jax.enable_x64(False):
        found = fx.smooth(MODELS[name](), y, method=fx.Parallel())
        moments = np.asarray(found.smoothed.mean), np.asarray(found.smoothed.std)
    std = np.asarray(expected.smoothed.std) if name == "kalman" else 1
    close(found.loglik, float(expected.loglik), 1e-6)
    close((moments[0] - np.asarray(expected.smoothed.mean)) / std, 0.0, 1e-3)
    close((moments[1] - np.asarray(expected.smoothed.std)) / std, 0.0, 1e-3)
