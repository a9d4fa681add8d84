"""Forecasts of a switching autoregression.

The law `h` steps ahead is a mixture with one Gaussian for each path of `h` states. This keeps one for
each history of the last few states, merging by moments those that differ only further back. The mean
and variance are exact at every step, and the whole law is until the histories run out.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core import control, linalg
from filtrax.core.arrays import ratio
from filtrax.distributions.mixture import Mixture
from filtrax.distributions.normal import MultivariateNormal, Normal

_MOST_COMPONENTS = 256


def forecast_regimes(
    probs: Float[Array, " k"],
    transitions: Float[Array, "steps k k"],
    past: Float[Array, " lags"],
    intercept: Float[Array, " k"],
    coefficients: Float[Array, "k lags"],
    scale: Float[Array, " k"],
) -> Mixture:
    states, lags = coefficients.shape
    depth = 2
    while depth < len(transitions) and 1 < states ** (depth + 1) <= _MOST_COMPONENTS:
        depth += 1
    # A history's index counts in base `states`, the latest state last.
    latest = jnp.arange(states**depth) % states
    first = jnp.eye(lags, dtype=past.dtype)[0]

    def emit(state: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
        companion = jnp.eye(lags, k=-1, dtype=past.dtype).at[0].set(coefficients[state])
        noise = scale[state] ** 2 * linalg.outer(first, first)
        return linalg.matvec(companion, mean) + intercept[state] * first, linalg.congruence(
            companion, cov
        ) + noise

    def advance(
        state: tuple[Array, Array, Array], transition: Array
    ) -> tuple[tuple[Array, Array, Array], Mixture]:
        weights, mean, cov = state
        mean, cov = jax.vmap(emit)(latest, mean, cov)
        law = Mixture(weights, Normal(mean[:, 0], cov[:, 0, 0]))
        shares, mean, cov = (
            part.reshape(states, -1, *part.shape[1:]).swapaxes(0, 1) for part in (weights, mean, cov)
        )
        totals = shares.sum(1, keepdims=True)
        merged = Mixture(ratio(shares, totals, 1 / states), MultivariateNormal(mean, cov))
        weights = (totals * transition[latest[: len(totals)]]).ravel()
        return (weights, merged.mean.repeat(states, 0), merged.cov.repeat(states, 0)), law

    weights = jnp.pad(probs, (0, len(latest) - states))
    known = jnp.tile(past, (len(latest), 1)), jnp.zeros((len(latest), lags, lags), past.dtype)
    return control.scan(advance, (weights, *known), transitions)[1]
