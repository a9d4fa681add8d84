"""Whole paths of the switching model, given the data: the likeliest regimes, and draws of the state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.arrays import relative, take
from filtrax.core.paths import best_path
from filtrax.core.recursion import StepData
from filtrax.core.time_loops import scan_times
from filtrax.distributions.categorical import draw_label
from filtrax.models.switching.moments import Moments, Moves, conditioning, looking_back


def likeliest_regimes(
    first: Float[Array, " histories"], scores: Float[Array, "time histories k"], data: StepData
) -> Int[Array, " time"]:
    """Viterbi's algorithm on histories. `scores[t]` is for the move into `t`."""
    length, histories, regimes = scores.shape
    older = histories // regimes
    numbers = jnp.arange(histories)

    def log_transition(now: StepData) -> Float[Array, "histories histories"]:
        follows = numbers[:, None] % older == numbers // regimes
        return jnp.where(follows, jnp.tile(now.coefficients, older), -jnp.inf)

    leaving = data._replace(coefficients=jnp.roll(scores, -1, 0))
    return best_path(first, jnp.zeros((length, 1), first.dtype), log_transition, leaving) % regimes


def sample_states(
    moves: Moves, opening: Moves, filtered: Moments, data: StepData, key: PRNGKeyArray, count: int
) -> tuple[Float[Array, "count time n"], Bool[Array, " time"]]:
    """Draws of the state, and the times at which any failed. `filtered` is of `y` alone.

    Regimes and missing observations are drawn backwards from the last time with data. Given those, the state
    is drawn forwards, and after that time it is simply simulated.
    """
    length = len(data.y)
    p = filtered.mean.shape[-1]
    size = moves.offset.shape[-1]
    dtype = moves.offset.dtype
    # Time leads, so that padding changes no draw.
    regime_key, noise_key = jax.random.split(key)
    uniform = jax.random.uniform(regime_key, (length, count), dtype)
    noise = jax.random.normal(noise_key, (length, count, size + p), dtype)
    seen = ~jnp.isnan(data.y).reshape(length, -1).all(1)
    last = jnp.where(seen, data.time, -1).max()

    def step_back(following: Any, given: Any) -> tuple[Any, Any]:
        time, *rest = given
        drawn = _draw_before(moves, time < last, following, *rest)
        return drawn, drawn

    unknown = jnp.zeros(count, jnp.int32), jnp.zeros((count, p), dtype)
    rows = data.time, filtered, uniform, noise[..., size:]
    _, (regimes, ys) = scan_times(data, step_back, unknown, rows, reverse=True)

    both = jax.tree.map(lambda *parts: jnp.stack(parts), moves, opening)
    factors = linalg.cholesky(both.cov)
    gains = conditioning(both.cov, jnp.ones(p, bool)).gain

    def advance(previous: Any, given: Any) -> tuple[Any, Array]:
        i, z = previous
        time, j, y, uniform, noise = given
        first = (time == 0).astype(jnp.int32)
        j = jnp.where(time <= last, j, draw_label(jnp.exp(both.log_probs[first, i]), uniform))
        move, factor, gain = take((both, factors, gains), (first, i, j))
        z = linalg.matvec(move.matrix, z) + move.offset + linalg.matvec(factor, noise)
        # A free draw, corrected by its own error, is a draw given `y`.
        z += jnp.where(time <= last, linalg.matvec(gain, y - z[-p:]), 0)
        return (j, z), z[:-p]

    def step(previous: Any, given: Any) -> tuple[Any, Array]:
        return jax.vmap(advance, (0, (None, 0, 0, 0, 0)))(previous, given)

    start = unknown[0], jnp.zeros((count, size), dtype)
    _, x = scan_times(data, step, start, (data.time, regimes, ys, uniform, noise[..., :size]))
    return x.swapaxes(0, 1), ~jnp.isfinite(x).all((1, 2))


def _draw_before(
    moves: Moves,
    linked: Bool[Array, ""],
    following: tuple[Int[Array, " count"], Float[Array, "count p"]],
    filtered: Moments,
    uniform: Float[Array, " count"],
    noise: Float[Array, "count p"],
) -> tuple[Int[Array, " count"], Float[Array, "count p"]]:
    """Each draw's regime and `y`, given the `following` ones if they are `linked` to it."""
    regimes = len(moves.log_probs)
    moves = moves._replace(log_probs=jnp.where(linked, moves.log_probs, 0))
    expected, taken = looking_back(filtered, moves, jnp.full(noise.shape[-1], linked))
    factors = linalg.cholesky(taken.cov)
    # Sorted by their latest regime, histories of any length give a uniform number the same regime.
    order = jnp.asarray(np.arange(len(filtered.log_probs), dtype=np.int32).reshape(-1, regimes).T.ravel())

    def draw(j: Array, y: Array, uniform: Array, noise: Array) -> tuple[Array, Array]:
        into, given = take((expected, taken), (slice(None), j))
        error = jnp.where(linked, y - into.mean, 0)
        weights = jnp.exp(relative(into.log_probs + given.log_density(error, into.log_probs))[0])
        history = order[draw_label(weights[order], uniform)]
        y = (filtered.mean + given.shift(error))[history] + linalg.matvec(factors[history, j], noise)
        return history % regimes, jnp.where(jnp.isnan(weights).any(), jnp.nan, y)

    return jax.vmap(draw)(*following, uniform, noise)
