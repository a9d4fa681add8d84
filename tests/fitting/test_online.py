import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax.emissions import Autoregressive, Categorical, Gaussian
from tests.support import close, no_compilation, on_host

TWO = [[0.9, 0.1], [0.2, 0.8]]
VAGUE = [[0.6, 0.4], [0.4, 0.6]]


def learn(learner, model, chunks, **options):
    state = learner.init(model, **options)
    for chunk in chunks:
        state, path = learner.update(state, chunk)
    return state, on_host(path)


def test_learns_from_a_poor_start_however_the_stream_is_cut():
    truth = fx.HMM(None, TWO, Autoregressive([-1, 1], [[0.5], [0.2]], [0.5, 1]))
    y = np.array(fx.simulate(truth, jax.random.key(0), 100_000)[1])
    y[::97] = np.nan
    start = fx.HMM(None, VAGUE, Autoregressive([-0.3, 0.3], [[0], [0]], [2, 2]))
    whole, path = learn(fx.OnlineEM(), start, [y])
    close(whole.model, truth, 0.04)
    assert (path.model.transition[:100] == VAGUE).all() and path.filtered.probs.shape == (100_000, 2)
    state, _ = learn(fx.OnlineEM(), start, [y[:25_000]])
    with no_compilation():
        for chunk in y[25_000:].reshape(3, -1):
            state, _ = fx.OnlineEM().update(state, chunk)
    close((state.model, state.loglik), (whole.model, whole.loglik))


def test_the_first_update_is_an_em_step():
    model = fx.HMM([0.5, 0.5], TWO, Gaussian([0, 1], [1, 1]))
    y = np.random.default_rng(0).normal(size=50)
    state, _ = learn(fx.OnlineEM(burn_in=49, decay=1), model, [y])
    batch = fx.fit(model, y, fx.EM(), ["initial"], max_steps=1, tolerance=0).model
    close(
        (state.model.emission, state.model.transition),
        (batch.emission, (49 * batch.transition + np.array(TWO)) / 50),
    )


def test_forgetting_follows_a_change_and_held_entries_stay():
    before, after = (fx.HMM(None, TWO, Gaussian([0, mean], 1)) for mean in (4, 7))
    y = np.concatenate([fx.simulate(model, jax.random.key(0), 5000)[1] for model in (before, after)])
    _, path = learn(fx.OnlineEM(decay=1, forgetting=0.002), before, [y], fixed=["emission.mean[0]"])
    close(path.model.emission.mean[[4999, 9999], 1], [4, 7], 0.03)
    assert (path.model.emission.mean[:, 0] == 0).all()


def test_a_symbol_first_seen_late_is_still_possible():
    model = fx.HMM(None, TWO, Categorical([[0.6, 0.3, 0.1], [0.1, 0.6, 0.3]]))
    y = np.arange(3000.0) % 2
    y[-1] = 2
    state, _ = learn(fx.OnlineEM(), model, [y])
    assert np.isfinite(state.loglik)
    with pytest.raises(ValueError, match=r"y\[1\] is 7"):
        fx.OnlineEM().update(state, np.where(np.arange(3000) == 1, 7, y))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"decay is 0\.3"):
        fx.OnlineEM(decay=0.3)
    with pytest.raises(ValueError, match="needs an HMM"):
        fx.OnlineEM().init(fx.LinearGaussian.local_level(1, 1))
    with pytest.raises(ValueError, match="no forward-only E-step"):
        fx.fit(fx.LinearGaussian.local_level(1, 1), [1.0, 2.0], fx.EM("filter"))


def test_a_state_long_unvisited_is_not_lost():
    truth = fx.HMM([1, 0], [[0.998, 0.002], [0.002, 0.998]], Gaussian([0, 5], [1, 1]))
    for seed in range(6):
        _, y = fx.simulate(truth, jax.random.key(seed), 20_000)
        state, _ = learn(fx.OnlineEM(), truth, [y])
        assert state.loglik > fx.loglik(truth, y) - 200
