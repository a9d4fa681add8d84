"""EM for 4 Gaussian states at T = 1,000,000. Each time is of ten iterations."""

import os
import time
from pathlib import Path

import jax
import numpy as np
from dynamax.hidden_markov_model import GaussianHMM

import filtrax as fx
from benchmarks.harness import OURS, Case, bound
from benchmarks.hmm import example, for_hmmlearn

ITERATIONS = 10


def dynamax_em(model, y):
    """Its own E- and M-steps under one `jit`, since `fit_em` compiles afresh on every call."""
    peer = GaussianHMM(model.states, 1)
    parameters, properties = peer.initialize(
        initial_probs=model.initial,
        transition_matrix=model.transition,
        emission_means=model.emission.mean[:, None],
        emission_covariances=model.emission.scale[:, None, None] ** 2,
    )
    memory = peer.initialize_m_step_state(parameters, properties)

    def iterate(_, parameters):
        statistics, _ = jax.vmap(lambda series: peer.e_step(parameters, series))(y[None, :, None])
        return peer.m_step(parameters, properties, statistics, memory)[0]

    parameters = jax.lax.fori_loop(0, ITERATIONS, iterate, parameters)
    return parameters.emissions.means, parameters.transitions.transition_matrix


def cases():
    truth = example()
    _, y = fx.simulate(truth, jax.random.key(1), 1_000_000)
    model = fx.HMM(
        truth.initial,
        np.full((4, 4), 0.05) + 0.8 * np.eye(4),
        fx.emissions.Gaussian([0.5, 1, 3, 5], [1.0] * 4),
    )

    def ours(route):
        fitted = fx.fit(model, y, fx.EM(route), max_steps=ITERATIONS, tolerance=0).model
        return fitted.emission.mean, fitted.transition

    def hmmlearn():
        peer = for_hmmlearn(model, n_iter=ITERATIONS, tol=-np.inf).fit(np.asarray(y)[:, None])
        return peer.means_, peer.transmat_

    contenders = {
        OURS: lambda: ours("smoother"),
        f"{OURS}, forward only": lambda: ours("filter"),
        "hmmlearn": hmmlearn,
        "dynamax": bound(dynamax_em, model, y),
    }
    # dynamax's M-step always has a weak prior.
    yield Case("ten EM iterations", contenders, 1e-4)


def resident_megabytes():
    statm = Path("/proc/self/statm")
    return int(statm.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6 if statm.exists() else np.nan


def extras():
    truth = example()
    learner = fx.OnlineEM()
    state = learner.init(
        fx.HMM(truth.initial, truth.transition, fx.emissions.Gaussian([0.5, 1, 3, 5], [1.0] * 4))
    )
    print("\n| online EM, in chunks of 100,000 | seconds | resident memory, MB | largest error in a mean |")
    print("|--:|--:|--:|--:|")
    began = time.perf_counter()
    for chunk in range(1, 101):
        state, _ = learner.update(state, fx.simulate(truth, jax.random.key(chunk), 100_000)[1])
        if chunk in (10, 50, 100):
            error = np.abs(state.model.emission.mean - truth.emission.mean).max()
            seconds = time.perf_counter() - began
            print(f"| {chunk * 100_000:,} | {seconds:.1f} | {resident_megabytes():.0f} | {error:.4f} |")
