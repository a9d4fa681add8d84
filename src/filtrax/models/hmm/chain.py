"""Finite Markov chains: the stationary law, simulation, and the M-step for the transition matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from filtrax.core import control, linalg
from filtrax.core.arrays import is_concrete, log, ratio
from filtrax.core.joint_constraints import share_out
from filtrax.distributions.categorical import draw_label

_STATIONARY_ROUNDS = 8


def normalised(probs: Float[Array, "... k"]) -> Float[Array, "... k"]:
    """Rows scaled to sum to one, so a gradient stays on the simplex; exact zeros are constants."""
    probs = jnp.where(probs == 0, 0, probs)
    return probs / probs.sum(-1, keepdims=True)


def always_reachable(transition: Float[ArrayLike, "k k"], xp: Any = jnp) -> Bool[Array, " k"]:
    """The states that every state leads to. There are some exactly when the stationary law is unique."""
    size = xp.shape(transition)[0]
    reach = (xp.asarray(transition) > 0) | xp.eye(size, dtype=bool)
    for _ in range((size - 1).bit_length()):
        reach = (reach[:, :, None] & reach[None]).any(1)
    return reach.all(0)


def require_one_stationary_law(name: str, matrix: Float[Array, "k k"]) -> None:
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if square and is_concrete(matrix) and not always_reachable(matrix, np).any():
        raise ValueError(f"initial is None, but this {name} has several stationary laws; give initial")


def stationary(transition: Float[Array, "k k"]) -> Float[Array, " k"]:
    """The stationary law, or NaN if there are several.

    Grassmann, Taksar and Heyman's elimination has no subtraction, so the smallest probability is as
    accurate as the largest. It ignores the diagonal, and so serves a generator as well.
    """
    size = len(transition)
    states = jnp.arange(size)
    recurrent = always_reachable(transition)
    kept = recurrent.argmax()

    def censor(rates: Array, i: Any) -> tuple[Array, Array]:
        """Watch the chain only on the states after `i` and on `kept`, which is never removed."""
        remaining = (states > i) | (states == kept)
        leaving = jnp.where(remaining, rates[i], 0)
        visits = jnp.where(remaining & (i != kept), ratio(rates[:, i], leaving.sum()), 0)
        return rates + linalg.outer(visits, leaving), visits

    def restore(weights: Array, i: Any) -> tuple[Array, None]:
        weights += jnp.where(states == i, (weights * visits[i]).sum(), 0)
        return weights / weights.sum(), None

    _, visits = linalg.over_rows(censor, transition, size)
    law, _ = linalg.over_rows(restore, (states == kept).astype(transition.dtype), size, reverse=True)
    return jnp.where(recurrent.any(), law, jnp.nan)


def durations_in_words(leaving: Float[np.ndarray, " k"]) -> str:
    """From each state's chance, or rate, of being left."""
    with np.errstate(divide="ignore"):
        return "expected duration of each state: " + ", ".join(f"{one:.4g}" for one in 1 / np.abs(leaving))


def sample_chain(
    initial: Float[Array, " k"], transition: Float[Array, "*time k k"], key: PRNGKeyArray, steps: int
) -> Int[Array, " steps"]:
    def advance(probs: Array, given: tuple[Array, Array | None]) -> tuple[Array, Array]:
        uniform, now = given
        state = draw_label(probs, uniform)
        return (transition if now is None else now)[state], state

    varying = transition[:steps] if transition.ndim == 3 else None
    return control.scan(advance, initial, (jax.random.uniform(key, (steps,), initial.dtype), varying))[1]


def stationary_update(
    transition: Float[Array, "k k"], free: Bool[ArrayLike, "..."], jumps: Float[Array, "k k"], first: Array
) -> Float[Array, "k k"]:
    """The M-step when the chain starts from its stationary law.

    The first state then speaks of the matrix too, and counting jumps is not the maximiser. This
    climbs the whole objective by a multiplicative iteration, taking only steps that raise it.
    """

    def start_term(matrix: Array) -> Array:
        return jnp.where(first > 0, first * log(stationary(matrix)), 0).sum()

    def climb(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, best_value, candidate = state
        start, slope = jax.value_and_grad(start_term)(candidate)
        value = start + jnp.where(jumps > 0, jumps * log(candidate), 0).sum()
        movable = jnp.where(free, candidate, 0)
        mass = movable.sum(1, keepdims=True)
        slope -= ratio((movable * slope).sum(1, keepdims=True), mass)
        visits = ratio(jnp.where(free, jumps, 0).sum(1, keepdims=True), mass)
        weights = ratio(jumps + candidate * jnp.maximum(slope, 0), visits + jnp.maximum(-slope, 0))
        better = value >= best_value
        best = jnp.where(better, candidate, best)
        best_value = jnp.where(better, value, best_value)
        onward = share_out(best, free, jnp.where(visits > 0, weights, 0))
        return best, best_value, jnp.where(better, onward, (best + candidate) / 2)

    lowest = jnp.array(-jnp.inf, transition.dtype)
    return control.fori_loop(0, _STATIONARY_ROUNDS, climb, (transition, lowest, transition))[0]
