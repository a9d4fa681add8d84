"""The models that a fit starts from."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from filtrax.core.compiling import jit
from filtrax.core.inputs import Inputs
from filtrax.core.model import Model
from filtrax.core.parameters import leaves, require_count
from filtrax.fitting.bijector import Bijector
from filtrax.fitting.problem import Problem

# Spreads of the random step, in log-like coordinates and in a real parameter's units.
_BOUNDED_SPREAD = 0.7
_REAL_SPREAD = 0.3


def each_start(
    model: Model, problem: Problem, y: Array, starts: int | Sequence[Model], key: Any
) -> list[Model]:
    """`model` first, then the other starts: those listed, or random ones. `y` has no padding."""
    if isinstance(starts, list | tuple):
        return [model, *(_adopted(model, problem.without_data(), _alike(model, other)) for other in starts)]
    if (count := require_count("starts", starts)) == 1:
        return [model]
    data = problem.y if model._starts_allow_padding else y, problem.inputs
    return [model, *(_random(model, problem.without_data(), *data, key) for key in _keys(key, count - 1))]


def stacked(model: Model, problem: Problem, starts: int | Sequence[Model], key: Any) -> Model:
    """The same, along a leading axis."""
    count = 1 if isinstance(starts, list | tuple) else require_count("starts", starts)
    if count == 1:
        parts = [_alone(start) for start in each_start(model, problem, problem.y, starts, key)]
    else:
        random = functools.partial(_random, model, problem, problem.y, problem.inputs)
        others = eqx.filter_vmap(lambda key: random(key))(_keys(key, count - 1))
        parts = [_alone(model), others]
    return jax.tree.map(
        lambda *leaves: jnp.concatenate(leaves) if eqx.is_array(leaves[0]) else leaves[0], *parts
    )


def _keys(key: PRNGKeyArray | None, count: int) -> PRNGKeyArray:
    return jax.random.split(jax.random.key(0) if key is None else key, count)


def _alone(model: Model) -> Model:
    return jax.tree.map(lambda leaf: leaf[None] if eqx.is_array(leaf) else leaf, model)


def _alike(model: Model, other: Any) -> Model:
    def outline(tree: Any) -> Any:
        return jax.tree.structure(tree), [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(tree)]

    if outline(other) != outline(model):
        raise ValueError("starts holds a model whose structure or shapes differ from those of model")
    return other


@jit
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
    adopted = jax.tree.unflatten(jax.tree.structure(model), values)
    return adopted if problem.priors is None else problem.priors.supporting(adopted)


@jit
def _random(model: Model, problem: Problem, y: Array, inputs: Inputs | None, key: PRNGKeyArray) -> Model:
    guess_key, shake_key = jax.random.split(key)
    if inputs is None:
        guess = model.another_start(y, guess_key)
    else:
        guess = model._another_start_given(y, inputs, guess_key)
    guess = _adopted(model, problem, guess)
    bijector = Bijector(guess, problem)
    noise = jax.random.normal(shake_key, bijector.origin.shape, bijector.origin.dtype)
    return bijector.model(jnp.where(bijector.bounded, _BOUNDED_SPREAD * noise, _REAL_SPREAD * noise))
