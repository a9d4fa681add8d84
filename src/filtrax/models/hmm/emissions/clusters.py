"""Splitting observations among states, for a starting guess."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import control, linalg
from filtrax.core.arrays import namespace, ratio
from filtrax.core.numpy_or_jax import while_loop
from filtrax.distributions.categorical import draw_label

_LLOYD_ROUNDS = 10


def memberships(
    y: Float[Array, "time ..."], states: int, key: PRNGKeyArray | None
) -> Float[Array, "time states"]:
    """Each row's cluster, one-hot, by k-means; zeros for a missing row.

    With no key the centres start at quantiles of the first component. With one, they are drawn far
    apart (k-means++) and barely refined, so that different keys give different guesses.
    """
    xp = namespace(y)
    table = y.reshape(len(y), -1)
    present = ~xp.isnan(table).all(1)
    table = xp.nan_to_num(ratio(table - xp.nanmean(table, 0), xp.nanstd(table, 0)))

    def assign(centres: Array) -> Array:
        nearest = ((table[:, None] - centres) ** 2).sum(-1).argmin(1)
        return ((nearest[:, None] == xp.arange(states)) & present[:, None]).astype(y.dtype)

    def refine(state: tuple[Any, Array]) -> tuple[Any, Array]:
        left, centres = state
        return left - 1, weighted_mean(table, assign(centres), centres)

    def draw(distance: Array, uniform: Array) -> tuple[Array, Array]:
        centre = table[draw_label(xp.where(present, xp.where(xp.isinf(distance), 1, distance), 0), uniform)]
        return xp.minimum(distance, ((table - centre) ** 2).sum(1)), centre

    if key is None:
        order = xp.argsort(xp.where(present, table[:, 0], xp.inf), stable=True)
        centres = table[order[((xp.arange(states) + 0.5) / states * present.sum()).astype(int)]]
    else:
        uniforms = jax.random.uniform(key, (states,), y.dtype)
        _, centres = control.scan(draw, xp.full(len(y), xp.inf, y.dtype), uniforms)
    _, centres = while_loop(
        lambda state: state[0] > 0, refine, (_LLOYD_ROUNDS if key is None else 1, centres)
    )
    return assign(centres[xp.argsort(centres[:, 0], stable=True)])


def random_spells(clusters: Float[Array, "time states"], key: PRNGKeyArray) -> Float[Array, "time states"]:
    """Usually in place of `clusters`: spells of time, each given to a state at random."""
    length, states = clusters.shape
    choice_key, break_key, state_key = jax.random.split(jax.random.fold_in(key, 1), 3)
    choice, pace = jax.random.uniform(choice_key, (2,))
    spells = (jax.random.uniform(break_key, (length,)) < 0.5 * 0.05**pace).cumsum()
    drawn = jax.nn.one_hot(
        jax.random.randint(state_key, (length + 1,), 0, states)[spells], states, dtype=clusters.dtype
    )
    return jnp.where(choice < 0.75, drawn, clusters)


def weighted_mean(
    values: Float[Array, "time ..."], weights: Float[Array, "time states"], otherwise: Array
) -> Float[Array, "states ..."]:
    """Each state's mean of the values that are not NaN, or `otherwise` if it has none."""
    xp = namespace(values)
    values = values[:, None]
    weights = xp.where(xp.isnan(values), 0, weights.reshape(weights.shape + (1,) * (values.ndim - 2)))
    return ratio((weights * xp.nan_to_num(values)).sum(0), weights.sum(0), otherwise)


def means_and_variances(
    y: Float[Array, "time ..."], states: int, key: PRNGKeyArray | None, least: Array
) -> tuple[Float[Array, "states ..."], Float[Array, "states ..."]]:
    """Each cluster's moments, in order of mean. `least` is the variance to use for constant data."""
    xp = namespace(y)
    weights = memberships(y, states, key)
    overall = xp.nanvar(y, 0)
    overall = xp.where(overall > 0, overall, least)
    # Empty clusters are spread out, or their states would stay identical for ever.
    spread = xp.linspace(-1, 1, states, dtype=y.dtype).reshape(-1, *[1] * (y.ndim - 1))
    means = weighted_mean(y, weights, xp.nanmean(y, 0) + spread * xp.sqrt(overall))
    squares = (y - linalg.matmul(weights, means.reshape(states, -1)).reshape(y.shape)) ** 2
    within = xp.nanmean(squares, 0)
    variances = (weighted_mean(squares, weights, within) + xp.where(within > 0, within, overall / 10)) / 2
    order = xp.argsort(means.reshape(states, -1)[:, 0], stable=True)
    return means[order], variances[order]
