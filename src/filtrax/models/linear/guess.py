"""Starting values for the linear model, from the data's moments."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core import linalg
from filtrax.core.series import typical_variance


def level_and_noise(y: Float[Array, "time ..."]) -> tuple[Array, Array]:
    """A local level's steps have variance `level + 2 * noise` and lag-one covariance `-noise`."""
    steps = jnp.diff(y, axis=0)
    total = jnp.nanmean(steps**2, 0)
    total = jnp.where(total > 0, total, typical_variance(y))
    # Kept off both boundaries, where a fit could not move.
    noise = jnp.clip(-jnp.nan_to_num(jnp.nanmean(steps[1:] * steps[:-1], 0)), 0.05 * total, 0.475 * total)
    level = total - 2 * noise
    return (jnp.diag(level), jnp.diag(noise)) if y.ndim == 2 else (level, noise)


def stationary(y: Float[Array, "time ..."], states: int) -> dict[str, Any]:
    """Unit-variance AR(1) states of differing persistence, loaded on the principal components."""
    table = y.reshape(len(y), -1)
    outputs = table.shape[1]
    centre = jnp.nanmean(table, 0)
    variance = jnp.nanvar(table, 0)
    scale = jnp.sqrt(jnp.where(variance > 0, variance, typical_variance(table)))
    standard = jnp.nan_to_num((table - centre) / scale)
    values, vectors = jnp.linalg.eigh(linalg.gram(standard.T) / len(table))
    vectors *= jnp.where(vectors[jnp.abs(vectors).argmax(0), jnp.arange(outputs)] < 0, -1, 1)
    component = outputs - 1 - jnp.arange(states) % outputs
    share = 0.75 * jnp.maximum(values[component], 0.01) / -(-states // outputs)
    loadings = scale[:, None] * vectors[:, component] * jnp.sqrt(share)
    noise = jnp.diag(jnp.maximum(scale**2 - (loadings**2).sum(1), scale**2 / 10))
    persistence = jnp.linspace(0.9, 0.3, states, dtype=y.dtype)
    return {
        "transition": jnp.diag(persistence),
        "process_cov": jnp.diag(1 - persistence**2),
        "observation": loadings.reshape(*y.shape[1:], states),
        "observation_cov": noise.reshape(y.shape[1:] * 2),
        "initial_mean": jnp.zeros(states, y.dtype),
        "initial_cov": jnp.eye(states, dtype=y.dtype),
        "observation_offset": centre.reshape(y.shape[1:]),
    }
