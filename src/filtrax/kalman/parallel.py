"""Kalman's filter, parallel in time.

1. `spans.py` finds the covariance at the start of every chunk, with no data and no derivative.
2. Each chunk is filtered from that covariance and a mean of zero, and summarised as a function of how the
   true belief differs. An associative scan joins these. Its formulas are exact about any covariance, and
   perfectly conditioned about one that is nearly right, so they give the means, correct the covariances, and
   carry every derivative, even where the model is singular.
3. The ordinary filter runs in each chunk, and must end where the next began.

A diffuse start adds a scan of the same kind over the regression on its unknowns.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from filtrax.core import linalg
from filtrax.core.arrays import epsilon, kahan_sum, nothing_lost, take
from filtrax.core.chunks import Chunks, Composition, numbers_in, prefixes, prepended
from filtrax.core.derivatives import with_value
from filtrax.core.linalg import matmul, matvec, outer, vecmat
from filtrax.core.parallel import InParallel, filter_chunks
from filtrax.core.recursion import Forward, StepData
from filtrax.core.status import Fault, first_of, flag
from filtrax.kalman import spans, steps
from filtrax.kalman.diffuse import Unknowns, with_innovations
from filtrax.kalman.diffuse_units import state_units
from filtrax.kalman.disturbances import Score, Update
from filtrax.kalman.least_squares import LeastSquares
from filtrax.kalman.recursion import KalmanRecursion
from filtrax.kalman.steps import Gaussian, Innovation

_ROUNDINGS = 100
_LEAST_VARIANCE = 16


class ParallelKalman(InParallel):
    def numbers_per_step(self, recursion: KalmanRecursion, belief: Gaussian) -> int:
        outputs = math.prod(recursion.observation_shape)
        return numbers_in(belief) + outputs * (outputs + len(belief.mean))

    def filter_block(
        self, recursion: KalmanRecursion, belief: Gaussian, chunks: Chunks, data: StepData
    ) -> Forward:
        if chunks.count == 1:
            return filter_chunks(recursion, chunks.each(belief), chunks, data, data)[0]
        starts = prepended(belief, _later_starts(recursion, belief, chunks, data))
        forward, ends = filter_chunks(recursion, starts, chunks, data, data)
        if belief.diffuse is not None:
            forward = _with_regressions(recursion, belief.diffuse.regression, chunks, forward)
        broken = _is_broken(*stop_gradient((recursion, starts, ends, forward)), chunks)
        fault = first_of(forward.evidence.fault, flag(broken, Fault.NOT_JOINED))
        return forward._replace(evidence=forward.evidence._replace(fault=fault))


class Deviation(NamedTuple):
    """A stretch of times that begins with a shift `u` in the mean, and with the reference covariance."""

    effect: Float[Array, "n n"]
    mean: Float[Array, " n"]
    """What follows has the mean `effect @ u + mean`."""
    excess: Float[Array, "n n"]
    """Of its covariance over the next reference. It is of the size of rounding, but not its derivatives."""
    score: Score
    """Of the stretch's data, in `u` at zero."""

    def then(self, later: "Deviation") -> "Deviation":
        gradient, information = later.score
        kept = _inverse(matmul(self.excess, information))
        forward = matmul(later.effect, kept)
        backward = matmul(kept, self.effect).T
        score = Score(
            self.score.gradient + matvec(backward, gradient - matvec(information, self.mean)),
            self.score.information + linalg.symmetric(matmul(backward, matmul(information, self.effect))),
        )
        return Deviation(
            matmul(forward, self.effect),
            later.mean + matvec(forward, self.mean + matvec(self.excess, gradient)),
            later.excess + linalg.symmetric(matmul(forward, matmul(self.excess, later.effect.T))),
            score,
        )


def _later_starts(recursion: KalmanRecursion, belief: Gaussian, chunks: Chunks, data: StepData) -> Gaussian:
    """The predicted belief at the start of each chunk but the first. A diffuse one keeps its regression."""
    first = linalg.cholesky(belief.cov) if belief.factor is None else belief.factor
    constant, first, known = stop_gradient((recursion, first, data))
    factors = spans.factors_at_starts(constant, first, chunks, known)
    covs = jax.vmap(linalg.gram)(factors)
    references = Gaussian(jnp.zeros_like(covs[:, 0]), covs, factors if recursion.factored else None)
    opening = Gaussian(jnp.zeros_like(belief.mean), belief.cov, belief.factor)
    ends, effects, scores = take(
        _expanded(recursion, prepended(opening, references), chunks, data), slice(-1)
    )
    excess = ends.cov - covs
    if recursion.factored:  # a difference of covariances would undo the square roots' accuracy
        excess = with_value(excess, jnp.zeros_like(excess))
    joined = prefixes(Deviation.then, Deviation(effects, ends.mean, excess, scores))
    units = state_units(recursion.constant | recursion.varying)

    def start(end: Gaussian, own: Array, deviation: Deviation) -> Gaussian:
        # Taken from the filter's own end, a variance that is exactly zero stays so.
        pinned = linalg.diagonal(end.cov) == 0
        cov = end.cov + (deviation.excess - own)
        cov = with_value(cov, jnp.where(pinned[:, None] | pinned, 0, cov))
        found = Gaussian(matvec(deviation.effect, belief.mean) + deviation.mean, cov, end.factor)
        if belief.diffuse is None:
            return found
        effect = matmul(deviation.effect, belief.diffuse.effect)
        sizes = jnp.abs(effect) / units[:, None]
        residue = pinned[:, None] & (sizes <= math.sqrt(epsilon(sizes)) * sizes.max(0))
        effect = with_value(effect, jnp.where(residue, 0, effect))
        return found._replace(diffuse=Unknowns(effect, belief.diffuse.regression, nothing_lost(effect)))

    return jax.vmap(start)(ends, excess, joined)


def _expanded(
    recursion: KalmanRecursion, references: Gaussian, chunks: Chunks, data: StepData
) -> tuple[Gaussian, Float[Array, "chunks n n"], Score]:
    """Each chunk's last prediction, the effect on it of the first mean, and the score of that mean."""

    def extend(state: Any, data: StepData) -> Any:
        belief, effect, lost, score = state
        system = recursion.system(data.coefficients)
        filtered, innovations = steps.update(belief, system, data.y.ravel())
        update = Update.of(system, innovations)
        seen = matmul(update.rows, effect)
        score = Score(
            score.gradient + vecmat(update.surprise, seen),
            score.information + matmul(seen.T, update.precision[:, None] * seen),
        )
        effect, lost = kahan_sum(effect, -matmul(update.gains.T, seen), lost)
        lost = None if lost is None else stop_gradient(system.moved(lost))
        return steps.predict(filtered, system), system.moved(effect), lost, score

    identities = chunks.each(jnp.eye(references.mean.shape[1], dtype=references.mean.dtype))
    nothing = Score(jnp.zeros_like(references.mean), jnp.zeros_like(identities))
    ends, effects, _, scores = chunks.fold(
        extend, (references, identities, nothing_lost(identities), nothing), data
    )
    return ends, effects, scores


def _inverse(small: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Of the identity plus `small`, by Gauss and Jordan's elimination, which then needs no pivoting."""
    size = len(small)
    identity = jnp.eye(size, dtype=small.dtype)

    def eliminate(both: Array, i: Any) -> tuple[Array, None]:
        row = both[i] / both[i, i]
        return both - outer(both[:, i] - identity[i], row), None

    return linalg.over_rows(eliminate, jnp.concatenate([identity + small, identity], 1), size)[0][:, size:]


def _with_regressions(
    recursion: KalmanRecursion, first: LeastSquares, chunks: Chunks, forward: Forward
) -> Forward:
    """The pass with its regression on the diffuse states run on through the chunks."""

    def step(before: LeastSquares, innovations: Innovation) -> tuple[LeastSquares, Any]:
        after, unexplained = with_innovations(before, innovations)
        return after, (before, after, unexplained)

    def holding(belief: Gaussian, regression: LeastSquares) -> Gaussian:
        return belief._replace(diffuse=belief.diffuse._replace(regression=regression))

    innovations = forward.innovations
    rows = innovations._replace(diffuse=innovations.diffuse._replace(unexplained=None))
    composition = Composition(
        LeastSquares.empty(first.units),
        lambda regression, row: step(regression, row)[0],
        LeastSquares.merged,
        lambda later, earlier: earlier.merged(later),
    )
    starts = chunks.starts(composition, first, rows)
    ends, (before, after, unexplained) = chunks.scan(step, starts, rows)
    innovations = rows._replace(diffuse=rows.diffuse._replace(unexplained=unexplained))
    evidence = jax.vmap(recursion.evidence)(innovations, forward.data)
    # While a direction is unresolved a factor holds some squared errors, and a merged one holds others.
    sides = jax.tree.map(lambda start, end: jnp.concatenate([start[1:], end[:-1]]), starts, ends)
    merged, own = jax.vmap(LeastSquares.solve)(sides).squares.reshape(2, -1)
    return Forward(
        forward.data,
        holding(forward.predicted, before),
        holding(forward.filtered, after),
        innovations,
        evidence._replace(loglik=evidence.loglik + chunks.at_seams((merged - own) / 2)),
        holding(forward.final, chunks.last(ends)),
    )


def _is_broken(
    recursion: KalmanRecursion, starts: Gaussian, ends: Gaussian, forward: Forward, chunks: Chunks
) -> Bool[Array, " time"]:
    """The times at which the chunks do not join, or whose variance may be only the summaries' least noise."""
    units = state_units(recursion.constant | recursion.varying)
    eps = epsilon(units)

    def joins(start: Gaussian, end: Gaussian) -> Bool[Array, ""]:
        scale = jnp.sqrt(jnp.abs(linalg.diagonal(end.cov))) + units
        tolerance = 10 * math.sqrt(eps)
        rounding = _ROUNDINGS * eps * (jnp.abs(end.mean) / scale).max()
        means = jnp.abs(start.mean - end.mean) <= (tolerance + rounding) * scale
        return means.all() & (jnp.abs(start.cov - end.cov) <= tolerance * outer(scale, scale)).all()

    joined = jax.vmap(joins)(take(starts, slice(1, None)), take(ends, slice(-1)))
    innovations = forward.innovations
    faint = innovations.used & (
        innovations.var < _LEAST_VARIANCE * spans.least_noise(recursion, chunks.length)
    )
    noiseless = jax.vmap(lambda data: recursion.system(data.coefficients).noiseless)(forward.data)
    return chunks.at_seams(~joined) | (noiseless & faint.any(1))
