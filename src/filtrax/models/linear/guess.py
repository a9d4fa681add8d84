"""Starting values for the linear model, from the data's moments."""

from typing import Any

from jaxtyping import Array, Float

from filtrax.core import linalg
from filtrax.core.arrays import namespace
from filtrax.core.guessing import weighted_regression
from filtrax.core.numpy_or_jax import eigh, numpy_or_jit
from filtrax.core.series import typical_variance


@numpy_or_jit
def less_regression(
    y: Float[Array, "time ..."], u: Float[Array, "time k"], wanders: bool
) -> tuple[Float[Array, "time ..."], Float[Array, "... k"]]:
    """`y` without the inputs' effect, and their slopes: from the changes, if its level `wanders`."""
    xp = namespace(y)
    table = y.reshape(len(y), -1)
    changes, z = (xp.diff(part, axis=0) if wanders else part for part in (table, u))
    ones = xp.ones_like(changes[:, 0])
    slopes = xp.concatenate([weighted_regression(column[:, None], z, ones)[1] for column in changes.T])
    return (table - linalg.matmul(u, slopes.T)).reshape(y.shape), slopes.reshape(*y.shape[1:], -1)


@numpy_or_jit
def level_and_noise(y: Float[Array, "time ..."]) -> tuple[Array, Array]:
    """A local level's steps have variance `level + 2 * noise` and lag-one covariance `-noise`."""
    xp = namespace(y)
    steps = xp.diff(y, axis=0)
    total = xp.nanmean(steps**2, 0)
    total = xp.where(total > 0, total, typical_variance(y))
    # Kept off both boundaries, where a fit could not move.
    noise = xp.clip(-xp.nan_to_num(xp.nanmean(steps[1:] * steps[:-1], 0)), 0.05 * total, 0.475 * total)
    level = total - 2 * noise
    return (xp.diag(level), xp.diag(noise)) if y.ndim == 2 else (level, noise)


@numpy_or_jit
def stationary(y: Float[Array, "time ..."], states: int) -> dict[str, Any]:
    """Unit-variance AR(1) states of differing persistence, loaded on the principal components."""
    xp = namespace(y)
    table = y.reshape(len(y), -1)
    outputs = table.shape[1]
    centre = xp.nanmean(table, 0)
    variance = xp.nanvar(table, 0)
    scale = xp.sqrt(xp.where(variance > 0, variance, typical_variance(table)))
    standard = xp.nan_to_num((table - centre) / scale)
    values, vectors = eigh(linalg.gram(standard.T) / len(table))
    # The first of the largest entries is positive. Two columns always tie, and rounding must not choose.
    largest = (xp.abs(vectors) > 0.999 * xp.abs(vectors).max(0)).argmax(0)
    vectors *= xp.where(vectors[largest, xp.arange(outputs)] < 0, -1, 1)
    component = outputs - 1 - xp.arange(states) % outputs
    share = 0.75 * xp.maximum(values[component], 0.01) / -(-states // outputs)
    loadings = scale[:, None] * vectors[:, component] * xp.sqrt(share)
    noise = xp.diag(xp.maximum(scale**2 - (loadings**2).sum(1), scale**2 / 10))
    persistence = xp.linspace(0.9, 0.3, states, dtype=y.dtype)
    return {
        "transition": xp.diag(persistence),
        "process_cov": xp.diag(1 - persistence**2),
        "observation": loadings.reshape(*y.shape[1:], states),
        "observation_cov": noise.reshape(y.shape[1:] * 2),
        "initial_mean": xp.zeros(states, y.dtype),
        "initial_cov": xp.eye(states, dtype=y.dtype),
        "observation_offset": centre.reshape(y.shape[1:]),
    }
