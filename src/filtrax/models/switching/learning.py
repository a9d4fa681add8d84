"""Learning a switching model from a sample of states and observations (the paper's Algorithm 2).

Everything is done on standardised variables, and the result is scaled back.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import control, linalg
from filtrax.core.arrays import as_float, cast, float_type, is_concrete
from filtrax.core.compiling import jit
from filtrax.core.constraints import require
from filtrax.core.indexing import sums_at
from filtrax.core.inference import Plan, infer
from filtrax.core.model import Model, Origin
from filtrax.core.parameters import replace, require_count
from filtrax.core.scan import Series
from filtrax.core.shell import require_key
from filtrax.core.verbs import simulate
from filtrax.models.hmm import HMM
from filtrax.models.hmm.emissions import MultivariateGaussian
from filtrax.models.switching.refining import refined

_EM_STEPS = 100
_VARIANCE_FLOOR = 1e-6
_REFINING_SAMPLE = 20


def approximate(
    cls: Any, source: Any, regimes: int, key: Any, steps: int, feedback: bool, refine: int
) -> Any:
    regimes = require_count("regimes", regimes)
    refine = require_count("refine", refine, 0)
    needs_key = isinstance(source, Model) or refine
    sample_key, refine_key = jax.random.split(require_key(key) if needs_key else jax.random.key(0))
    if isinstance(source, Model):
        # Refining has many more parameters to pin down, and simulation is cheap.
        x, y = simulate(
            source, sample_key, require_count("steps", steps) * (_REFINING_SAMPLE if refine else 1)
        )
    elif isinstance(source, tuple | list) and len(source) == 2:
        x, y = source
        steps = len(x)
    else:
        raise ValueError(
            f"model is a {type(source).__name__}, but it must be a model, or a pair (states, observations)"
        )
    x = _checked_sample("states", x)
    y = _checked_sample("observations", y)
    if len(x) != len(y) or steps < 10 * regimes:
        raise ValueError(
            f"there are {len(x)} states and {len(y)} observations, "
            "but they must be as many, and ten or more for each regime"
        )
    x, y = cast((x, y), float_type((x, y)))
    return _learn(cls, x, y, regimes, steps, bool(feedback), refine, refine_key)


def _checked_sample(name: str, values: Any) -> Float[Array, "time ..."]:
    sample = as_float(values, name)
    if sample.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {sample.shape}, but it must be (time,) or (time, components)")
    if is_concrete(sample):
        require(
            np.isfinite(sample), name, np.asarray(sample), "a training sample must be finite and complete"
        )
    return sample


@jit
def _learn(
    cls: Any, x: Array, y: Array, regimes: int, steps: int, feedback: bool, refine: int, key: PRNGKeyArray
) -> Any:
    z = jnp.concatenate([x.reshape(len(x), -1), y.reshape(len(y), -1)], 1)
    n = math.prod(x.shape[1:])
    centre = z.mean(0)
    scale = jnp.where(z.std(0) > 0, z.std(0), 1)
    z = (z - centre) / scale
    hmm, labels = _segment(z[:steps], regimes)
    model = cls(**_regress(hmm, labels, z[:steps], n, feedback))
    if refine:
        model = refined(model, z[:, :n], z[:, n:], refine, key)

    matrix = scale[:, None] * model.recursion().moves.matrix / scale
    pair = model.transition.shape
    x_shape = x.shape[1:]
    y_shape = y.shape[1:]
    return replace(
        model,
        initial_mean=centre + scale * model.initial_mean,
        initial_cov=linalg.outer(scale, scale) * model.initial_cov,
        state_transition=matrix[..., :n, :n].reshape(pair + x_shape * 2),
        observation_transition=matrix[..., n:, n:].reshape(pair + y_shape * 2),
        offset=centre + scale * model.offset - linalg.matvec(matrix, centre),
        cov=linalg.outer(scale, scale) * model.cov,
        feedback=matrix[..., :n, n:].reshape(pair + x_shape + y_shape) if feedback else None,
    )


def _segment(z: Float[Array, "time d"], regimes: int) -> tuple[Any, Array]:
    """A Gaussian HMM by EM, started at quantiles of the first state; and each time's likeliest regime."""
    size = z.shape[1]
    groups = jax.nn.one_hot(
        z[:, 0].argsort().argsort() // math.ceil(len(z) / regimes), regimes, dtype=z.dtype
    )
    shares = groups / jnp.maximum(groups.sum(0), 1)
    mean = linalg.matmul(shares.T, z)
    cov = jax.vmap(lambda share, mean: linalg.gram((z - mean).T * jnp.sqrt(share)))(shares.T, mean)
    jumps = linalg.matmul(groups[:-1].T, groups[1:]) + 1
    emission = MultivariateGaussian(mean, cov + 1e-3 * jnp.eye(size, dtype=z.dtype))
    start = HMM(groups.mean(0), jumps / jumps.sum(1, keepdims=True), emission)
    free = replace(jax.tree.map(lambda _: True, start), initial=False)
    zeros = jnp.zeros(size, z.dtype)

    def iterate(_: Array, hmm: HMM) -> HMM:
        origin = Origin(hmm, zeros)
        statistics = infer(Plan.of(hmm, None), Series(z), functools.partial(hmm.expect, origin=origin)).value
        hmm = hmm.maximise(
            statistics, free, origin, zeros + max(_VARIANCE_FLOOR, 1e3 * jnp.finfo(z.dtype).eps)
        )
        # No move is ruled out for being absent from the sample.
        jumps = statistics.jumps + 0.01
        return replace(hmm, transition=jumps / jumps.sum(1, keepdims=True))

    hmm = control.fori_loop(0, _EM_STEPS, iterate, start)
    smoothed = infer(
        Plan.of(hmm, None), Series(z), lambda recursion, forward: recursion.smoothed_probs(forward)
    )
    return hmm, smoothed.value.argmax(1)


def _regress(hmm: Any, labels: Array, z: Float[Array, "time d"], n: int, feedback: bool) -> dict[str, Any]:
    """One regression for each pair of regimes.

    Each is also given a few imagined cases in which `z` and `z'` are independent draws from their regimes'
    Gaussians. A pair that is rare or absent thus falls back on the arriving regime's own law.
    """
    regimes = hmm.states
    size = z.shape[1]
    mean = hmm.emission.mean
    cov = hmm.emission.cov
    rows = jnp.concatenate([jnp.ones_like(z[1:, :1]), z[:-1], z[1:]], 1)
    products = sums_at(linalg.outer(rows, rows), labels[:-1] * regimes + labels[1:], regimes**2)
    before = np.arange(1, size + 1)
    after = np.arange(size + 1, 2 * size + 1)
    equations = (after[:n], np.r_[0, before if feedback else before[:n]]), (after[n:], np.r_[0, before[n:]])

    def solve(products: Array, i: Array, j: Array) -> tuple[Array, Array]:
        centre = jnp.concatenate([jnp.ones(1, z.dtype), mean[i], mean[j]])
        spread = jax.scipy.linalg.block_diag(jnp.zeros((1, 1), z.dtype), cov[i], cov[j])
        products += (size + 2) * (linalg.outer(centre, centre) + spread)
        weights = jnp.zeros((size, size + 1), z.dtype)
        for responses, regressors in equations:
            found = linalg.solve_psd(
                products[np.ix_(regressors, regressors)], products[np.ix_(regressors, responses)]
            )
            weights = weights.at[np.ix_(responses - size - 1, regressors)].set(found.T)
        residual = jnp.concatenate([-weights, jnp.eye(size, dtype=z.dtype)], 1)
        return weights, linalg.symmetric(linalg.congruence(residual, products)) / products[0, 0]

    solved = jax.vmap(solve)(products, *jnp.divmod(jnp.arange(regimes**2), regimes))
    weights, noise = (part.reshape(regimes, regimes, *part.shape[1:]) for part in solved)
    visits = jnp.bincount(labels, length=regimes).astype(z.dtype) + 1
    return {
        "initial": visits / visits.sum(),
        "transition": hmm.transition,
        "initial_mean": mean,
        "initial_cov": cov,
        "state_transition": weights[..., :n, 1 : n + 1],
        "observation_transition": weights[..., n:, n + 1 :],
        "offset": weights[..., 0],
        "cov": noise,
        "feedback": weights[..., :n, n + 1 :] if feedback else None,
    }
