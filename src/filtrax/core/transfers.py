"""Summaries of a stretch of a finite chain's times, for a pass that is parallel in time.

References:
    Hassan, Särkkä and García-Fernández (2021), Temporal parallelization of inference in hidden Markov
    models, *IEEE Transactions on Signal Processing* 69, 4875-4887.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.arrays import log, ratio, relative
from filtrax.core.chunks import Composition
from filtrax.core.linalg import matmul, vecmat

Total = Callable[[Array, int], Array]
"""What adds log weights along an axis: `logsumexp`, or for the best path the maximum."""


class Transfer(NamedTuple):
    """In logarithms, for each state in which the stretch may begin. Rows are scaled apart from each other,
    since the only one that can be reached may be far less likely than the rest."""

    evidence: Float[Array, " k"]
    """Of the stretch's data, up to a constant."""
    following: Float[Array, "k k"]
    """The weight of each state after the stretch."""

    @classmethod
    def of(cls, matrix: Float[Array, "k k"]) -> "Transfer":
        """From weights that are not logarithms."""
        totals = matrix.sum(1)
        return cls(log(totals), log(ratio(matrix, totals[:, None])))

    def applied(self, weights: Float[Array, " k"], total: Total) -> tuple[Float[Array, ""], Array]:
        """The evidence for a start with these log weights, and the weights that follow."""
        evidence, weighed = _weighed(weights, self.evidence, total)
        return evidence, total(weighed[:, None] + self.following, 0)

    def then(self, later: "Transfer", total: Total) -> "Transfer":
        evidence, following = jax.vmap(lambda row: later.applied(row, total))(self.following)
        return Transfer(relative(self.evidence + evidence)[0], following)


def of_log_weights(
    like: Float[Array, " k"], move: Callable[[Array, Any], Array], total: Total
) -> Composition:
    """For a step that adds a row's log densities, and then takes `move(weights, the rest of the row)`."""

    def extend(transfer: Transfer, row: tuple[Array, Any]) -> Transfer:
        densities, now = row
        evidence, weighed = jax.vmap(lambda weights: _weighed(weights, densities, total))(transfer.following)
        return Transfer(relative(transfer.evidence + evidence)[0], jax.vmap(move, (0, None))(weighed, now))

    return Composition(
        Transfer.of(jnp.eye(len(like), dtype=like.dtype)),
        extend,
        lambda first, second: first.then(second, total),
        lambda transfer, weights: transfer.applied(weights, total)[1],
    )


def of_probabilities(like: Float[Array, " k"], move: Callable[[Array, Any], Array]) -> Composition:
    """For a step that is linear and keeps the sum of the probabilities, so that nothing underflows."""

    def normalised(probs: Float[Array, "... k"]) -> Float[Array, "... k"]:
        return ratio(probs, probs.sum(-1, keepdims=True))

    return Composition(
        jnp.eye(len(like), dtype=like.dtype),
        jax.vmap(move, (0, None)),
        lambda first, second: normalised(matmul(first, second)),
        lambda matrix, probs: normalised(vecmat(probs, matrix)),
    )


def of_labels(count: int, move: Callable[[Array, Any], Array]) -> Composition:
    """For a step from one of `count` labels to another."""
    return Composition(
        jnp.arange(count, dtype=jnp.int32),
        jax.vmap(move, (0, None)),
        lambda first, second: second[first],
        lambda table, label: table[label],
    )


def _weighed(weights: Array, densities: Array, total: Total) -> tuple[Float[Array, ""], Float[Array, " k"]]:
    joint, top = relative(weights + densities)
    scale = total(joint, 0)
    return top + scale, joint - scale
