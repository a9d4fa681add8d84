"""The switching smoother's step back when data is missing.

Later data bears on a time only through the next regime and the next `y`, seen or not. So this is Rauch, Tung
and Striebel's step on each branch, from the smoothed law of that `y`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core import linalg
from filtrax.core.arrays import epsilon, log, ratio, sqrt
from filtrax.models.switching.moments import Moments, Moves, conditioning, looking_back, merged, observed


def smoothed_before(smoothed: Moments, previous: Moments, moves: Moves, y: Float[Array, " p"]) -> Moments:
    """The smoothed moments one time before `smoothed`, from the filter's `previous` ones at that time."""
    expected, taken = looking_back(previous, moves, jnp.ones(len(y), bool))
    histories, regimes = expected.log_probs.shape
    parts = observed(expected, y)[0].reshape(regimes, histories).pinned(y)
    later = _shared_out(smoothed.of(slice(-len(y), None)).pinned(y), parts, y).reshape(histories, regimes)
    mean = previous.mean[:, None] + taken.shift(later.mean - expected.mean)
    cov = taken.cov + jax.vmap(jax.vmap(linalg.congruence))(taken.gain, later.cov)
    return merged(jax.tree.map(lambda field: field.swapaxes(0, 1), Moments(later.log_probs, mean, cov)))[0]


def _shared_out(smoothed: Moments, parts: Moments, y: Float[Array, " p"]) -> Moments:
    """Undo a merge: what the later data makes of each of `parts`, given what it made of their sum.

    That is exact if the parts are the same, as in a short gap, or if no later data is seen.
    """
    parts = _narrowed(parts, smoothed, y)
    whole, shares = merged(parts)
    whole = whole.pinned(y)
    # What is left, each part takes in units of its own spread. Moved alike, or made to add up to `smoothed`,
    # the narrow parts would amplify any error at each step of a long gap.
    stretch = jax.vmap(jax.vmap(_stretch), (None, 0))(whole.cov, parts.cov)
    mean = parts.mean + linalg.matvec(stretch, (smoothed.mean - whole.mean)[:, None])
    cov = jax.vmap(jax.vmap(linalg.congruence), (0, None))(stretch, smoothed.cov)
    return Moments(smoothed.log_probs + log(shares), mean, cov)


def _narrowed(parts: Moments, smoothed: Moments, y: Float[Array, " p"]) -> Moments:
    """`parts`, given a reading of each missing entry, as noisy as would leave it its `smoothed` variance."""
    whole, shares = merged(parts)
    var = linalg.diagonal(whole.cov)
    kept = jnp.clip(ratio(linalg.diagonal(smoothed.cov), var, 1.0), epsilon(y) ** 0.5, 1 - epsilon(y))
    noise = (var * kept / (1 - kept))[..., None] * jnp.eye(len(y), dtype=y.dtype)
    # The reading that gives the smoothed mean is infinite if `kept` is one. These are its first two terms.
    error = smoothed.mean + kept * (smoothed.mean - whole.mean) - parts.mean
    taken = conditioning(jnp.block([[parts.cov, parts.cov], [parts.cov, parts.cov + noise]]), jnp.isnan(y))
    # An entry with no variance has no density, and tells no part from another.
    log_probs = log(shares) + jnp.nan_to_num(taken.log_norm) - taken.squares(error) / 2
    own = slice(len(y))
    return Moments(log_probs, parts.mean + taken.shift(error)[..., own], taken.cov[..., own, own])


def _stretch(cov: Float[Array, "p p"], wanted: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The triangular map that gives a vector of covariance `cov` the `wanted` one."""
    lower, pivots = linalg.ldl(cov)
    inverse = linalg.solve_unit_lower(lower, jnp.eye(len(cov), dtype=cov.dtype))
    return linalg.matmul(linalg.cholesky(wanted), ratio(inverse, sqrt(pivots)[:, None]))
