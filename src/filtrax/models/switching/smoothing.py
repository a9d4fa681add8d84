"""The switching smoother's step back when data is missing.

Later data bears on a time only through the next regime and the next `y`, seen or not. So this is Rauch, Tung
and Striebel's step on each branch, from the smoothed law of that `y`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core import linalg
from filtrax.core.arrays import log, ratio, sqrt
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
    """Undo a merge: `parts`, reweighted, then moved and stretched alike to have the `smoothed` moments.

    That is exact if the parts are the same, as in a short gap, or if no later data is seen.
    """
    whole, shares = merged(parts)
    # A part gains weight as far as the later data has moved the whole towards it.
    laws = jax.tree.map(lambda *fields: jnp.stack(fields)[:, None], smoothed, whole)
    after, before = _log_overlap(parts, laws, y)
    whole, shares = merged(parts._replace(log_probs=log(shares) + (after - before)))
    whole = whole.pinned(y)
    stretch = jax.vmap(_stretch)(whole.cov, smoothed.cov)
    mean = smoothed.mean + linalg.matvec(stretch, (parts.mean - whole.mean)[..., None, :])
    cov = jax.vmap(jax.vmap(linalg.congruence), (None, 0))(stretch, parts.cov)
    return Moments(smoothed.log_probs + log(shares), mean, cov)


def _log_overlap(parts: Moments, law: Moments, y: Float[Array, " p"]) -> Float[Array, "*parts"]:
    """The log integral of each part's density times `law`'s, over what is missing from `y`."""
    taken = conditioning(parts.cov + law.cov, jnp.isnan(y))
    # An entry with no variance has no density, and tells no part from another.
    return jnp.nan_to_num(taken.log_norm) - taken.squares(parts.mean - law.mean) / 2


def _stretch(cov: Float[Array, "p p"], wanted: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The triangular map that gives a vector of covariance `cov` the `wanted` one."""
    lower, pivots = linalg.ldl(cov)
    inverse = linalg.solve_unit_lower(lower, jnp.eye(len(cov), dtype=cov.dtype))
    return linalg.matmul(linalg.cholesky(wanted), ratio(inverse, sqrt(pivots)[:, None]))
