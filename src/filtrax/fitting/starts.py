"""The models that a fit starts from, stacked along a leading axis."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from filtrax.core.model import Model
from filtrax.core.parameters import leaves, require_count
from filtrax.fitting.bijector import Bijector
from filtrax.fitting.problem import Problem

# Spreads of the random step, in log-like coordinates and in a real parameter's units.
_BOUNDED_SPREAD = 0.7
_REAL_SPREAD = 0.3


def stacked(model: Model, problem: Problem, starts: int | Sequence[Model], key: PRNGKeyArray) -> Model:
    """`model` first, then the other starts: those listed, or random ones."""
    if isinstance(starts, list | tuple):
        others = [_alone(_adopted(model, problem, _alike(model, other))) for other in starts]
    elif (count := require_count("starts", starts)) > 1:
        others = [eqx.filter_vmap(lambda key: _random(model, problem, key))(jax.random.split(key, count - 1))]
    else:
        others = []
    return jax.tree.map(
        lambda *leaves: jnp.concatenate(leaves) if eqx.is_array(leaves[0]) else leaves[0],
        _alone(model),
        *others,
    )


def _alone(model: Model) -> Model:
    return jax.tree.map(lambda leaf: leaf[None] if eqx.is_array(leaf) else leaf, model)


def _alike(model: Model, other: Any) -> Model:
    def outline(tree: Any) -> Any:
        return jax.tree.structure(tree), [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(tree)]

    if outline(other) != outline(model):
        raise ValueError("starts holds a model whose structure or shapes differ from those of model")
    return other


def _adopted(model: Model, problem: Problem, other: Model) -> Model:
    """`other`'s values where they may differ. Probabilities or covariances that are partly held keep
    `model`'s, since a mix of two valid matrices need not be valid."""
    values = [
        (new if free else leaf.value)
        if isinstance(free, bool)
        else jnp.where(free & leaf.constraint.entrywise, new, leaf.value)
        for leaf, free, new in zip(
            leaves(model), problem.free_entries.masks(), jax.tree.leaves(other), strict=True
        )
    ]
    return jax.tree.unflatten(jax.tree.structure(model), values)


def _random(model: Model, problem: Problem, key: PRNGKeyArray) -> Model:
    guess_key, shake_key = jax.random.split(key)
    guess = _adopted(model, problem, model.another_start(problem.y, guess_key))
    bijector = Bijector(guess, problem)
    noise = jax.random.normal(shake_key, bijector.origin.shape, bijector.origin.dtype)
    return bijector.model(jnp.where(bijector.bounded, _BOUNDED_SPREAD * noise, _REAL_SPREAD * noise))
