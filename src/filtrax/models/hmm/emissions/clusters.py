"""Splitting observations among states, for a starting guess."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import control
from filtrax.core.arrays import ratio
from filtrax.distributions.categorical import draw_label

_LLOYD_ROUNDS = 10


def memberships(
    y: Float[Array, "time ..."], states: int, key: PRNGKeyArray | None
) -> Float[Array, "time states"]:
    """Each row's cluster, one-hot, by k-means; zeros for a missing row.

    With no key the centres start at quantiles of the first component. With one, they are drawn far
    apart (k-means++) and barely refined, so that different keys give different guesses.
    """
    table = y.reshape(len(y), -1)
    present = ~jnp.isnan(table).all(1)
    table = jnp.nan_to_num(ratio(table - jnp.nanmean(table, 0), jnp.nanstd(table, 0)))

    def assign(centres: Array) -> Array:
        nearest = ((table[:, None] - centres) ** 2).sum(-1).argmin(1)
        return jax.nn.one_hot(nearest, states, dtype=y.dtype) * present[:, None]

    def refine(_: Array, centres: Array) -> Array:
        return weighted_mean(table, assign(centres), centres)

    def draw(distance: Array, uniform: Array) -> tuple[Array, Array]:
        centre = table[
            draw_label(jnp.where(present, jnp.where(jnp.isinf(distance), 1, distance), 0), uniform)
        ]
        return jnp.minimum(distance, ((table - centre) ** 2).sum(1)), centre

    if key is None:
        order = jnp.argsort(jnp.where(present, table[:, 0], jnp.inf))
        centres = table[order[((jnp.arange(states) + 0.5) / states * present.sum()).astype(int)]]
    else:
        uniforms = jax.random.uniform(key, (states,), y.dtype)
        _, centres = control.scan(draw, jnp.full(len(y), jnp.inf, y.dtype), uniforms)
    centres = control.fori_loop(0, _LLOYD_ROUNDS if key is None else 1, refine, centres)
    return assign(centres[jnp.argsort(centres[:, 0])])


def weighted_mean(
    values: Float[Array, "time ..."], weights: Float[Array, "time states"], otherwise: Array
) -> Float[Array, "states ..."]:
    """Each state's mean of the values that are not NaN, or `otherwise` if it has none."""
    values = values[:, None]
    weights = jnp.where(jnp.isnan(values), 0, weights.reshape(weights.shape + (1,) * (values.ndim - 2)))
    return ratio((weights * jnp.nan_to_num(values)).sum(0), weights.sum(0), otherwise)


def means_and_variances(
    y: Float[Array, "time ..."], states: int, key: PRNGKeyArray | None, least: Array
) -> tuple[Float[Array, "states ..."], Float[Array, "states ..."]]:
    """Each cluster's moments, in order of mean. `least` is the variance to use for constant data."""
    weights = memberships(y, states, key)
    overall = jnp.nanvar(y, 0)
    overall = jnp.where(overall > 0, overall, least)
    # Empty clusters are spread out, or their states would stay identical for ever.
    spread = jnp.linspace(-1, 1, states, dtype=y.dtype).reshape(-1, *[1] * (y.ndim - 1))
    means = weighted_mean(y, weights, jnp.nanmean(y, 0) + spread * jnp.sqrt(overall))
    squares = (y - jnp.tensordot(weights, means, 1, precision="highest")) ** 2
    within = jnp.nanmean(squares, 0)
    variances = (weighted_mean(squares, weights, within) + jnp.where(within > 0, within, overall / 10)) / 2
    order = jnp.argsort(means.reshape(states, -1)[:, 0])
    return means[order], variances[order]
