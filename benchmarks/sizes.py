"""Filter, smoother and gradient by the number of states, beside every peer that has them."""

import jax
import numpy as np
from dynamax.hidden_markov_model import hmm_filter, hmm_smoother
from dynamax.linear_gaussian_ssm import lgssm_filter, lgssm_smoother

import filtrax as fx
from benchmarks import hmm, kalman, peers
from benchmarks.harness import OURS, Case, bound

VERBS = {"filtered": fx.filter, "smoothed": fx.smooth}


def gradients(logliks, read, model, y):
    return {
        name: bound(lambda model, y, f=f: read(jax.grad(f)(model, y)), model, y)
        for name, f in logliks.items()
    }


def numpy_peers(model, y, law):
    peer = kalman.for_statsmodels(model, y)

    def statsmodels():
        found = peer.filter() if law == "filtered" else peer.smooth()
        return getattr(found, f"{law}_state").T, getattr(found, f"{law}_state_cov").T

    return {"statsmodels": statsmodels, "simdkalman": lambda: peers.simd_kalman(model, y, law)}


def kalman_cases(states, length):
    model = kalman.random_model(jax.random.key(0), states, min(states, 2))
    _, y = fx.simulate(model, jax.random.key(1), length)
    name = f"Kalman, {states} states, T = {length:,}"
    for law, verb in VERBS.items():

        def ours(model, y, law=law, verb=verb):
            found = getattr(verb(model, y), law)
            return found.mean, found.cov

        def dynamax(model, y, law=law):
            found = (lgssm_filter if law == "filtered" else lgssm_smoother)(kalman.for_dynamax(model), y)
            return getattr(found, f"{law}_means"), getattr(found, f"{law}_covariances")

        def cuthbert(model, y, law=law):
            found = peers.cuthbert_kalman(model, y)[law == "smoothed"]
            return found.mean[1:], found.chol_cov[1:] @ found.chol_cov[1:].mT

        jitted = {
            who: bound(f, model, y)
            for who, f in {OURS: ours, "dynamax": dynamax, "cuthbert": cuthbert}.items()
        }
        yield Case(f"{name}: {verb.__name__}", jitted | numpy_peers(model, y, law))
        gappy = y.at[::20].set(np.nan)
        yield Case(
            f"{name}: {verb.__name__}, 5% missing",
            {OURS: bound(ours, model, gappy)} | numpy_peers(model, gappy, law),
        )
    logliks = {OURS: fx.loglik, "dynamax": kalman.dynamax_loglik}
    logliks["cuthbert"] = lambda model, y: peers.cuthbert_kalman(model, y)[0].log_normalizing_constant[-1]
    yield Case(f"{name}: gradient", gradients(logliks, kalman.symmetrised, model, y), 1e-5)


def hmm_cases(states, length):
    model = hmm.example(states)
    _, y = fx.simulate(model, jax.random.key(1), length)
    peer = hmm.for_hmmlearn(model)
    column = np.array(y)[:, None]
    name = f"HMM, {states} states, T = {length:,}"
    for law, verb in VERBS.items():
        functions = {
            OURS: lambda model, y, law=law, verb=verb: getattr(verb(model, y), law).probs,
            "dynamax": lambda model, y, law=law: getattr(
                (hmm_filter if law == "filtered" else hmm_smoother)(*hmm.for_dynamax(model, y)),
                f"{law}_probs",
            ),
            "cuthbert": lambda model, y, law=law: peers.cuthbert_hmm(model, y)[law == "smoothed"].dist[1:],
        }
        others = {"hmmlearn": lambda: peer.predict_proba(column)} if law == "smoothed" else {}
        yield Case(
            f"{name}: {verb.__name__}", {who: bound(f, model, y) for who, f in functions.items()} | others
        )
    logliks = {OURS: fx.loglik, "dynamax": hmm.dynamax_loglik}
    logliks["cuthbert"] = lambda model, y: peers.cuthbert_hmm(model, y)[0].log_normalizing_constant[-1]
    yield Case(f"{name}: gradient", gradients(logliks, hmm.on_simplex, model, y))


def cases():
    for states, length in ((1, 10_000), (4, 10_000), (16, 2000), (64, 1000)):
        yield from kalman_cases(states, length)
    for states, length in ((2, 100_000), (8, 20_000), (64, 2000)):
        yield from hmm_cases(states, length)
