"""Draws from a model's laws whose gradient is right, or raises."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from filtrax.core.derivatives import with_no_derivative, with_value
from filtrax.core.distribution import Distribution
from filtrax.core.markov import has_density, sample_each, trait_of

NO_GRADIENT = (
    "a law with no log_prob gives a particle filter no gradient; fit with using=IteratedFiltering(), or "
    "give Custom(..., reparameterised=True) if its draw for a key is continuous in all that it depends on"
)


def redrawn(method: Any, draw: Int[Array, ""]) -> Any:
    """`Method._redrawn`, for a method that has a `key`."""
    # Split first: the filter folds the times into the key itself.
    key = jax.random.fold_in(jax.random.split(method.key)[0], draw)
    return eqx.tree_at(lambda method: method.key, method, key)


def scored_draws(
    law_of: Callable[[Array], Any], key: PRNGKeyArray, rows: Array
) -> tuple[Array, Array | float]:
    """A draw for each row, and a factor of one for its weight that carries the score.

    Through the draws, each step's slope would multiply the next one's, and the gradient be far noisier.
    """
    draws = sample_each(law_of, key, rows)
    known, opaque = trait_of(lambda law: (_known(_needs_path(law)), is_opaque(law)), law_of, rows[0])
    if known is True:
        return draws, 1.0
    held = stop_gradient(draws)
    if opaque:
        row = stop_gradient(rows[0])
        return with_no_derivative(held, values_read(lambda: law_of(row).sample(key)), NO_GRADIENT), 1.0
    densities = jax.vmap(lambda row, draw: law_of(row).log_prob(draw))(rows, held)
    if known is None:
        by_path = jax.vmap(lambda row: _needs_path(law_of(row)))(rows)
        held = with_value(jnp.where(jnp.expand_dims(by_path, range(1, draws.ndim)), draws, held), held)
        densities = jnp.where(by_path, 0, densities)
    return held, with_value(jnp.exp(densities - stop_gradient(densities)), jnp.ones_like(densities))


def is_opaque(law: Any) -> bool:
    """Whether a gradient can pass through neither its density nor its draw."""
    return not has_density(law) and not _needs_path(law)


def values_read(function: Callable[[], Any]) -> list[Array]:
    """The arrays that `function` computes with.

    A draw's own derivative cannot tell what it depends on: that of a count, or past a comparison, is zero.
    """
    return list(jax.make_jaxpr(function)().consts)


def _needs_path(law: Any) -> Bool[Array, ""] | bool:
    return law._needs_path if isinstance(law, Distribution) else bool(getattr(law, "reparameterised", False))


def _known(flag: Bool[Array, ""] | bool) -> bool | None:
    return flag if isinstance(flag, bool) else None
