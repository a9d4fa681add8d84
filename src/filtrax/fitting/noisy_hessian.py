"""The Hessian of a random loss, from differences of its gradient over most of a standard error.

Differentiating a particle filter twice leaves the small difference of two large, noisy terms. A wide
difference of gradients does not, and its scatter says how far it can be trusted.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.arrays import namespace, ratio, select
from filtrax.core.linalg import congruence, gram, matmul, solve_psd, symmetric
from filtrax.core.numpy_or_jax import eigh, while_loop
from filtrax.fitting.bijector import Position
from filtrax.fitting.objective import Objective

_FIRST_DRAW = 2**29
_FIRST_REACH = 0.05
_LONGEST_BOUNDED_REACH = 0.5
# In standard errors. Further, the likelihood is no longer quadratic; nearer, the noise wins.
_REACH = 0.8
_TOO_FAR = 3.0
_MOST_GROWTH = 2.0
_FEWEST_ROUNDS = 6
_MOST_ROUNDS = 64
_ERROR_SOUGHT = 0.04


class Differences(NamedTuple):
    """Moves, and half the gradient's change from one end of each to the other. Unused rows are zero."""

    moves: Float[Array, "pairs n"]
    changes: Float[Array, "pairs n"]
    losses: Float[Array, " pairs"]
    """The mean over the two ends."""
    gradient: Float[Array, " n"]
    """The mean of all that were evaluated."""

    @property
    def loss_var(self) -> Float[Array, ""]:
        """From key to key."""
        used = (self.moves != 0).any(1).astype(self.losses.dtype)
        mean = ratio((used * self.losses).sum(), used.sum())
        return ratio((used * (self.losses - mean) ** 2).sum(), used.sum())

    @property
    def hessian(self) -> Float[Array, "n n"]:
        """By least squares, in which a short move counts for little."""
        return symmetric(matmul(self._weights, self.changes))

    def error_along(self, directions: Float[Array, "rows n"]) -> Float[Array, " rows"]:
        """The relative error in the square root of the curvature along each row."""
        xp = namespace(directions)
        hessian = self.hessian
        misses = self.changes - matmul(self.moves, hessian)
        influences = matmul(directions, self._weights) * matmul(directions, misses.T)
        curvatures = (matmul(directions, hessian) * directions).sum(1)
        return ratio(xp.sqrt((influences**2).sum(1)), 2 * xp.abs(curvatures))

    @property
    def _weights(self) -> Float[Array, "n pairs"]:
        return solve_psd(gram(self.moves.T), self.moves.T)


class _Search(NamedTuple):
    rounds: Int[Array, ""]
    kept: Int[Array, ""]
    directions: Float[Array, "n n"]
    """In rows. Along each the loss rises alike, as far as is known."""
    found: Differences


def measure(objective: Objective, point: Float[Array, " n"], at: Position) -> Differences:
    """NumPy's for NumPy's. All is NaN if the filter failed too often to tell."""
    xp = namespace(point)
    size = len(point)
    held = xp.diag(~at.active).astype(point.dtype) / _FIRST_REACH**2

    def another(state: _Search) -> _Search:
        rounds, kept, directions, found = state
        moves = directions * at.active
        # The two ends of a difference share a key, so that some of their noise cancels.
        draws = _FIRST_DRAW + rounds * size + xp.arange(size, dtype=np.int32)
        ends = objective.afresh(point + xp.concatenate([moves, -moves]), xp.tile(draws, 2))
        up, down = xp.split(ends.gradient, 2)
        changes = (up - down) / 2
        # Until one round has been kept, a move that proves too long is cut to size and not used.
        spans = xp.sqrt(xp.abs((changes * moves).sum(1)))
        usable = xp.isfinite(spans).all() & ((kept > 0) | (spans < _TOO_FAR).all())
        shorter = directions * xp.where(xp.isfinite(spans), _REACH / xp.maximum(spans, _REACH), 0.3)[:, None]

        rows = (xp.arange(len(found.moves), dtype=np.int32) // size == kept)[:, None]
        found = Differences(
            xp.where(rows, xp.tile(moves, (_MOST_ROUNDS, 1)), found.moves),
            xp.where(rows, xp.tile(changes, (_MOST_ROUNDS, 1)), found.changes),
            xp.where(rows[:, 0], xp.tile(ends.loss.reshape(2, -1).mean(0), _MOST_ROUNDS), found.losses),
            found.gradient + ((up + down).mean(0) / 2 - found.gradient) / (kept + 1).astype(point.dtype),
        )
        better = _better(directions, found.hessian + held, at.bounded)
        rounds += np.int32(1)
        return select(
            usable,
            _Search(rounds, kept + np.int32(1), better, found),
            _Search(rounds, kept, shorter, state.found),
        )

    def too_noisy(state: _Search) -> Any:
        settled = (state.found.error_along(state.directions * at.active) < _ERROR_SOUGHT).all()
        return (state.rounds < _MOST_ROUNDS) & ((state.kept < _FEWEST_ROUNDS) | ~settled)

    zeros = xp.zeros((_MOST_ROUNDS * size, size), point.dtype)
    first = _FIRST_REACH * xp.eye(size, dtype=point.dtype)
    nothing = Differences(zeros, zeros, zeros[:, 0], zeros[0])
    last = while_loop(too_noisy, another, _Search(xp.int32(0), xp.int32(0), first, nothing))
    return jax.tree.map(lambda part: xp.where(last.kept < _FEWEST_ROUNDS, np.nan, part), last.found)


def _better(
    directions: Float[Array, "n n"], hessian: Float[Array, "n n"], bounded: Bool[Array, " n"]
) -> Array:
    xp = namespace(hessian)
    values, vectors = eigh(congruence(directions, hessian))
    # A curvature may be small by chance, so no direction grows much at once.
    growth = _REACH / xp.sqrt(xp.maximum(xp.abs(values), (_REACH / _MOST_GROWTH) ** 2))
    turned = matmul((vectors * growth).T, directions)
    return turned / xp.maximum(xp.abs(turned * bounded).max(1, keepdims=True) / _LONGEST_BOUNDED_REACH, 1)
