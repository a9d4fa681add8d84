"""Each peer's filter and smoother, as a function of our model and `y` that gives the means."""

import cuthbert
import jax.numpy as jnp
import numpy as np
import simdkalman
from cuthbert import discrete
from cuthbert.gaussian import kalman

from benchmarks import hmm


def cuthbert_kalman(model, y, parallel=False):
    """It predicts before the first observation, so its first step is made the identity."""
    size = len(model.transition)
    outputs = y.shape[1]
    process, noise, start = map(
        jnp.linalg.cholesky, (model.process_cov, model.observation_cov, model.initial_cov)
    )

    def dynamics(t):
        return (
            jnp.where(t == 0, jnp.eye(size), model.transition),
            jnp.zeros(size),
            jnp.where(t == 0, 0, process),
        )

    forward = kalman.build_filter(
        model.initial_mean, start, dynamics, lambda t: (model.observation, jnp.zeros(outputs), noise, y[t])
    )
    return _run(forward, kalman.build_smoother(dynamics), len(y), parallel)


def cuthbert_hmm(model, y, parallel=False):
    initial, transition, densities = hmm.for_dynamax(model, y)

    def moves(t):
        return jnp.where(t == 0, jnp.eye(len(initial)), transition)

    return _run(
        discrete.build_filter(initial, moves, lambda t: densities[t]),
        discrete.build_smoother(moves),
        len(y),
        parallel,
    )


def _run(forward, backward, length, parallel):
    filtered = cuthbert.filter(forward, jnp.arange(length), forward.init_prepare(), parallel=parallel)
    return filtered, cuthbert.smoother(backward, filtered, parallel=parallel)


def simd_kalman(model, y, law):
    peer = simdkalman.KalmanFilter(
        *map(np.asarray, (model.transition, model.process_cov, model.observation, model.observation_cov))
    )
    start = {
        "initial_value": np.asarray(model.initial_mean),
        "initial_covariance": np.asarray(model.initial_cov),
    }
    result = peer.compute(
        np.asarray(y)[None],
        0,
        **start,
        filtered=law == "filtered",
        smoothed=law == "smoothed",
        observations=False,
    )
    return getattr(result, law).states.mean, getattr(result, law).states.cov
