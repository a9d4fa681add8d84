import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.models.hmm import oracle
from tests.models.hmm.oracle import Paths
from tests.support import close, on_host

pytestmark = pytest.mark.slow

TWO = [[0.9, 0.1], [0.2, 0.8]]


def powers(y):
    return jnp.stack([y, y**2])


@pytest.mark.parametrize("smoothed", [False, True])
def test_running_statistics_equal_enumeration(smoothed):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        y = np.where(np.arange(6) == 2, np.nan, rng.normal(size=6))
        initial, transition = oracle.random_chain(rng, 3, seed % 2)
        emission, densities = oracle.gaussian(rng, 3, y)
        paths = Paths(initial, transition, densities)
        found = on_host(
            fx.running_statistics(fx.HMM(initial, transition, emission), y, powers, smoothed=smoothed)
        )
        visits = np.eye(3)[paths.paths]
        values = np.nan_to_num(np.c_[y, y**2])
        for t in range(6):
            weights = np.exp(paths.prior + paths.evidence[:, : 6 if smoothed else t + 1].sum(1))
            weights /= weights.sum()
            close(found.jumps[t], np.einsum("p,pti,ptj->ij", weights, visits[:, :t], visits[:, 1 : t + 1]))
            close(found.occupation[t], np.einsum("p,pti->i", weights, visits[:, : t + 1]))
            close(found.sums[t], np.einsum("p,pti,tf->if", weights, visits[:, : t + 1], values[: t + 1]))


def test_iterates_agree_for_order_three_and_unequal_series():
    emission, _ = oracle.autoregressive(np.random.default_rng(0), 2, np.zeros(1), lags=3)
    model = fx.HMM(None, TWO, emission)
    y = np.asarray(fx.simulate(model, jax.random.key(0), 2000)[1])
    fits = [
        fx.fit(model, [y[:1301], y[1301:]], fx.EM(route), max_steps=8, tolerance=0)
        for route in ("smoother", "filter")
    ]
    close(fits[1].model, fits[0].model)
    close(fits[1].trace, fits[0].trace)


def test_forward_only_em_needs_no_more_memory_for_more_data():
    model = fx.HMM(None, TWO, fx.emissions.Gaussian([0, 1], [1, 1]))
    fit = jax.jit(lambda y: fx.fit(model, y, fx.EM("filter"), max_steps=3).model)
    working = (
        fit.lower(jax.ShapeDtypeStruct((10**7 + 19,), float)).compile().memory_analysis().temp_size_in_bytes
    )
    assert working < 10**6


def thesis_recursions(a, c, q, symbols, reduce):
    """Chapter 4 as printed, with column-stochastic matrices: `q`, then N, J and G summed over the state."""
    size = len(a)
    n = np.zeros((size, size, size))
    j = np.zeros((size, size))
    g = np.zeros((len(c), size, size))
    for symbol in symbols:
        step = a * c[symbol]
        n, j, g = (reduce(step * part[..., None, :], -1) for part in (n, j, g))
        for i in range(size):
            n[:, i] += np.diag(q[i] * step[:, i])
            j[i] += q[i] * step[:, i]
            g[symbol, i] += q[i] * step[:, i]
        q = reduce(step * q, -1)
    return q / q.sum(), *(part.sum(-1) / q.sum() for part in (n, j, g))


@pytest.mark.parametrize(
    ("method", "reduce"), [(None, np.sum), (fx.MaxProduct(), np.max)], ids=["sum", "max"]
)
def test_the_delayed_recursions_of_chapter_four(method, reduce):
    rng = np.random.default_rng(0)
    initial, transition = oracle.random_chain(rng, 3)
    probs = rng.dirichlet(np.ones(4), 3)
    model = fx.HMM(initial, transition, fx.emissions.Categorical(probs))
    symbols = rng.integers(4, size=25)
    q, jumps, occupation, _ = thesis_recursions(transition.T, probs.T, initial, symbols, reduce)
    y = np.r_[symbols, np.nan]
    close(fx.filter(model, y, method=method).predicted.probs[-1], q)
    running = on_host(fx.running_statistics(model, y, method=method))
    close((running.jumps[-1], running.occupation[-1] - q), (jumps.T, occupation))

    # A last symbol that every state emits alike makes the fit see the same totals.
    wider = fx.HMM(initial, transition, fx.emissions.Categorical(np.c_[probs / 2, [0.5] * 3]))
    new = fx.fit(
        wider, np.r_[symbols, 4], fx.EM(), ["emission.probs[:, 4]"], method=method, max_steps=1, tolerance=0
    ).model
    sums = thesis_recursions(transition.T, probs.T, initial, symbols, reduce)[3]
    close((new.transition, 2 * new.emission.probs[:, :4]), ((jumps / jumps.sum(0)).T, (sums / sums.sum(0)).T))


def test_max_product_smoother_gives_the_best_path_through_each_state():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=6)
        initial, transition = oracle.random_chain(rng, 3, seed % 2)
        emission, densities = oracle.gaussian(rng, 3, y)
        paths = Paths(initial, transition, densities)
        best = np.max(paths.posterior[:, None, None] * np.eye(3)[paths.paths], 0)
        result = fx.smooth(fx.HMM(initial, transition, emission), y, method=fx.MaxProduct())
        close(result.smoothed.probs, best / best.sum(1, keepdims=True))


def test_max_product_recovers_well_separated_states():
    truth = fx.HMM([0.5, 0.5], TWO, fx.emissions.Gaussian([-3, 3], [1, 1]))
    _, y = fx.simulate(truth, jax.random.key(0), 2000)
    fit = fx.fit(fx.HMM.from_data(y), y, fx.EM(), method=fx.MaxProduct())
    close((fit.model.transition, fit.model.emission), (truth.transition, truth.emission), 0.06)


@pytest.mark.parametrize(
    "model",
    [
        fx.HMM(None, TWO, fx.emissions.Autoregressive([0, 1], [[0.5], [0.1]], 1)),
        fx.LinearGaussian(np.linspace(0.2, 0.9, 8), 1, 1, 1, 0, 1, time_varying="transition"),
    ],
    ids=["hmm", "kalman"],
)
def test_fixed_lag_smoothing(model):
    y = np.random.default_rng(0).normal(size=9)
    state = fx.init(model, lag=3)
    for t, y_t in enumerate(y):
        state, row = fx.step(model, state, y_t)
        whole = on_host(fx.smooth(model, np.where(np.arange(9) <= t, y, np.nan)))
        close(row.smoothed, whole.smoothed[max(t - 3, 0)])
