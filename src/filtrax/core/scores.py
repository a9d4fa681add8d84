"""Quantile residuals: observations mapped through their forecast law to a standard normal."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core.distribution import Distribution


def normal_scores(law: Distribution, y: Float[Array, "*shape"], key: PRNGKeyArray) -> Float[Array, "*shape"]:
    """Standard normal if `y` has this law; NaN where `y` is missing."""
    uniform = jax.random.uniform(key, y.shape, y.dtype, minval=jnp.finfo(y.dtype).eps)
    return jnp.where(jnp.isnan(y), jnp.nan, scores_from_tails(*law.score_tails(y, uniform)))


def scores_from_tails(below: Float[Array, "*shape"], above: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    score = normal_quantile(jnp.where(below < above, below, above))
    return jnp.where(below < above, score, -score)


def normal_quantile(log_level: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The normal quantile of a level given by its logarithm, which may be too small to exponentiate."""
    edge = -30.0
    near = ndtri(jnp.exp(jnp.maximum(log_level, edge)))
    target = jnp.minimum(log_level, edge)
    far = -jnp.sqrt(-2 * target - jnp.log(-4 * math.pi * target))
    for _ in range(3):  # Newton's method, with Mills' ratio by its continued fraction
        far += (log_ndtr(far) - target) / (far + 1 / (far + 2 / far))
    return jnp.where(log_level < edge, far, near)
