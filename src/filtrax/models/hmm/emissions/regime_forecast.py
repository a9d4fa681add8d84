"""Forecasts of a switching autoregression.

The law `h` steps ahead is a mixture with one Gaussian for each path of `h` states. This keeps one for
each history of the last few states, merging by moments those that differ only further back. The mean
and variance are exact at every step, and the whole law is until the histories run out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core import control, linalg
from filtrax.core.arrays import ratio
from filtrax.distributions.mixture import Mixture
from filtrax.distributions.normal import MultivariateNormal, gaussian

_MOST_COMPONENTS = 256


class Regimes(NamedTuple):
    """`z[t] = intercepts[t] + coefficients @ lags of z + noise`, and `y[t] = levels[t] + z[t]`."""

    intercepts: Float[Array, "steps k p"]
    coefficients: Float[Array, "k p lags*p"]
    cov: Float[Array, "k p p"]
    levels: Float[Array, "steps k p"]


def regimes_of(emission: Any, states: int, u: Float[Array, "steps m"] | None) -> Regimes:
    """An autoregressive emission's regimes. What does not vary has one step."""
    lines = emission._lines(states)
    size = lines.shape[1]
    width = 1 + emission.lags * size
    intercepts = lines[None, ..., 0]
    if u is not None:
        intercepts += linalg.matvec(lines[..., width:], u[:, None, None])
    cov = jnp.broadcast_to(emission._covariances(), (states, size, size))
    return Regimes(intercepts, lines[..., 1:width], cov, jnp.zeros_like(intercepts[:1]))


def forecast_lagged(emission: Any, probs: Array, transitions: Array, past: Array, u: Array | None) -> Mixture:
    """For an autoregressive emission, whose lags are known whatever the earlier states were."""
    states = len(probs)
    regimes = regimes_of(emission, states, u)
    intercepts = jnp.broadcast_to(regimes.intercepts, (len(transitions), *regimes.intercepts.shape[1:]))
    regimes = regimes._replace(intercepts=intercepts, levels=jnp.zeros_like(intercepts))
    return forecast_regimes(probs, jnp.tile(past.ravel(), (states, 1)), transitions, regimes, past.shape[1:])


def forecast_regimes(
    probs: Float[Array, " histories"],
    pasts: Float[Array, "histories lags*p"],
    transitions: Float[Array, "steps k k"],
    regimes: Regimes,
    shape: tuple[int, ...],
) -> Mixture:
    """A history's index counts in base `k`, the latest state last. `pasts` are its lags of `z`."""
    states, size, width = regimes.coefficients.shape
    count = max(states**2, len(probs))
    while count < len(probs) * states ** (len(transitions) - 1) and count * states <= _MOST_COMPONENTS:
        count *= states
    latest = jnp.arange(count) % states
    older = width - size

    def emit(state: Array, intercept: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
        companion = jnp.eye(width, k=-size, dtype=mean.dtype).at[:size].set(regimes.coefficients[state])
        noise = jnp.pad(regimes.cov[state], (0, older))
        return linalg.matvec(companion, mean) + jnp.pad(intercept, (0, older)), linalg.congruence(
            companion, cov
        ) + noise

    def advance(state: tuple[Array, Array, Array], given: Any) -> tuple[tuple[Array, Array, Array], Mixture]:
        transition, intercepts, levels = given
        weights, mean, cov = state
        mean, cov = jax.vmap(emit)(latest, intercepts[latest], mean, cov)
        law = Mixture(weights, gaussian(levels[latest] + mean[:, :size], cov[:, :size, :size], shape))
        shares, mean, cov = (
            part.reshape(states, -1, *part.shape[1:]).swapaxes(0, 1) for part in (weights, mean, cov)
        )
        totals = shares.sum(1, keepdims=True)
        merged = Mixture(ratio(shares, totals, 1 / states), MultivariateNormal(mean, cov))
        weights = (totals * transition[latest[: len(totals)]]).ravel()
        return (weights, merged.mean.repeat(states, 0), merged.cov.repeat(states, 0)), law

    weights = jnp.pad(probs, (0, count - len(probs)))
    known = jnp.tile(pasts, (count // len(probs), 1)), jnp.zeros((count, width, width), pasts.dtype)
    return control.scan(advance, (weights, *known), (transitions, regimes.intercepts, regimes.levels))[1]
