"""Mixtures of Gaussians, and what a step does to them: branch on the next regime, condition, and merge.

`z` stacks the state and the observation. A mixture has one part for each history, a run of the latest
regimes. Histories are numbered like numbers in base `k`, with the latest regime as the last digit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from filtrax.core import linalg
from filtrax.core.arrays import quick_log
from filtrax.distributions.normal import LOG_2PI


class Moves(NamedTuple):
    """For each pair of regimes, `z' = matrix @ z + offset + noise`."""

    log_probs: Float[Array, "k k"]
    matrix: Float[Array, "k k d d"]
    offset: Float[Array, "k k d"]
    cov: Float[Array, "k k d d"]

    def from_each(self, histories: int) -> "Moves":
        """With a row for each history, in place of each regime."""
        repeats = histories // len(self.log_probs)
        if repeats == 1:
            return self
        return jax.tree.map(lambda part: jnp.tile(part, (repeats,) + (1,) * (part.ndim - 1)), self)


class Moments(NamedTuple):
    """The parts of a mixture."""

    log_probs: Float[Array, "*parts"]
    mean: Float[Array, "*parts d"]
    cov: Float[Array, "*parts d d"]

    def reshape(self, *parts: int) -> "Moments":
        rank = self.log_probs.ndim
        return jax.tree.map(lambda field: field.reshape(parts + field.shape[rank:]), self)

    def of(self, entries: slice) -> "Moments":
        return Moments(self.log_probs, self.mean[..., entries], self.cov[..., entries, entries])

    def pinned(self, y: Float[Array, " p"]) -> "Moments":
        """With the last entries exactly `y`, wherever that is not NaN."""
        y = jnp.pad(y, (self.mean.shape[-1] - len(y), 0), constant_values=jnp.nan)
        known = ~jnp.isnan(y)
        cov = jnp.where(known[:, None] | known, 0, self.cov)
        return Moments(self.log_probs, jnp.where(known, y, self.mean), cov)


class Conditioning(NamedTuple):
    """How Gaussian vectors take in some of their last `p` entries."""

    gain: Float[Array, "*parts d p"]
    cov: Float[Array, "*parts d d"]
    whitener: Float[Array, "*parts p p"]
    log_norm: Float[Array, "*parts"]
    """NaN where those entries have no density. The gain is right even then."""

    def squares(self, error: Float[Array, "*parts p"]) -> Float[Array, "*parts"]:
        return (linalg.matvec(self.whitener, error[..., None, :]) ** 2).sum(-1)

    def log_density(self, error: Float[Array, "*parts p"], log_prior: Float[Array, "*parts"]) -> Array:
        """A part that `log_prior` rules out needs none, and is given `-inf`."""
        return jnp.where(jnp.isneginf(log_prior), -jnp.inf, self.log_norm - self.squares(error) / 2)

    def shift(self, error: Float[Array, "*parts p"]) -> Float[Array, "*parts d"]:
        return linalg.matvec(self.gain, error[..., None, :])


def conditioning(cov: Float[Array, "*parts d d"], present: Bool[Array, " p"]) -> Conditioning:
    if cov.ndim > 2:
        return jax.vmap(conditioning, (0, None))(cov, present)
    cross = jnp.where(present[:, None], cov[-len(present) :], 0)
    lower, pivots = linalg.ldl(jnp.where(present, cross[:, -len(present) :], 0))
    noisy = pivots > 0
    safe = jnp.where(noisy, pivots, 1)
    inverse = linalg.solve_unit_lower(lower, jnp.eye(len(present), dtype=cov.dtype))
    whitener = inverse * jnp.where(noisy, jax.lax.rsqrt(safe), 0)[:, None]
    white = linalg.matmul(whitener, cross)
    terms = jnp.where(noisy, quick_log(safe) + LOG_2PI, jnp.nan)
    log_norm = -jnp.where(present, terms, 0).sum() / 2
    return Conditioning(linalg.matmul(white.T, whitener), cov - linalg.gram(white.T), whitener, log_norm)


def observed(parts: Moments, y: Float[Array, " p"]) -> tuple[Moments, Float[Array, "*parts"]]:
    """Each part given what there is of `y`, its last entries; and the log density of that."""
    present = ~jnp.isnan(y)
    taken = conditioning(parts.cov, present)
    error = jnp.where(present, y - parts.mean[..., -len(y) :], 0)
    density = taken.log_density(error, parts.log_probs)
    return Moments(parts.log_probs + density, parts.mean + taken.shift(error), taken.cov), density


def branched(previous: Moments, moves: Moves) -> Moments:
    """One part for each history and next regime."""
    moves = moves.from_each(len(previous.log_probs))
    mean = linalg.matvec(moves.matrix, previous.mean[:, None, None]) + moves.offset
    cov = jax.vmap(jax.vmap(linalg.congruence, (0, None)))(moves.matrix, previous.cov) + moves.cov
    return Moments(previous.log_probs[:, None] + moves.log_probs, mean, cov)


def merged(parts: Moments) -> tuple[Moments, Float[Array, "first rest"]]:
    """The parts joined along their first axis, with the same moments; and the share that each had."""
    top = jax.lax.stop_gradient(parts.log_probs.max(0))
    weights = jnp.exp(parts.log_probs - jnp.where(jnp.isneginf(top), 0, top))
    total = jnp.where(jnp.isneginf(top), 1, weights.sum(0))
    shares = weights * (1 / total)
    mean = (shares[..., None] * parts.mean).sum(0)
    # Covariances about the new mean: raw second moments would cancel.
    offsets = parts.mean - mean
    # Weighted before it is squared, a far part with no share cannot overflow.
    spread = linalg.outer(shares[..., None] * offsets, offsets)
    cov = (shares[..., None, None] * parts.cov + spread).sum(0)
    return Moments(top + quick_log(total), mean, cov), shares


def without_oldest(branches: Moments) -> tuple[Moments, Float[Array, "k histories"]]:
    """Branches merged into histories of the former length."""
    return merged(branches.reshape(*branches.log_probs.shape[::-1]))


def by_regime(histories: Moments, regimes: int) -> Moments:
    if len(histories.log_probs) == regimes:
        return histories
    return merged(histories.reshape(-1, regimes))[0]


def looking_back(previous: Moments, moves: Moves, present: Bool[Array, " p"]) -> tuple[Moments, Conditioning]:
    """For each history and next regime, the law of the next `y`, and what knowing it does to `previous`.

    `previous` is of any part of `z` that ends with `y`.
    """
    size = previous.mean.shape[-1]
    y = slice(-len(present), None)
    # The vector stays as it is, and the next `y` is put after it.
    kept = jnp.broadcast_to(jnp.eye(size, dtype=moves.cov.dtype), (*moves.log_probs.shape, size, size))
    none = (0, 0)
    stacking = Moves(
        moves.log_probs,
        jnp.concatenate([kept, moves.matrix[..., y, -size:]], -2),
        jnp.pad(moves.offset[..., y], (none, none, (size, 0))),
        jnp.pad(moves.cov[..., y, y], (none, none, (size, 0), (size, 0))),
    )
    joint = branched(previous, stacking)
    taken = conditioning(joint.cov, present)
    return joint.of(y), taken._replace(gain=taken.gain[..., :size, :], cov=taken.cov[..., :size, :size])
