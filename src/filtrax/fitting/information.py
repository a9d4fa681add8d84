"""Standard errors from the observed information, and the reasons why an estimate may have none.

The Hessian is taken in the fit's own coordinates and carried to natural units by the delta method.
Coordinates that have run to a boundary are held there. Directions in which the likelihood is flat
are left out, and every parameter that moves along one gets NaN.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from filtrax.core import control
from filtrax.core.arrays import epsilon, ratio
from filtrax.core.compiling import jit
from filtrax.core.linalg import matmul, matvec, symmetric
from filtrax.core.model import Model, recursion_for
from filtrax.fitting.bijector import Bijector
from filtrax.fitting.problem import Problem

# Towards a boundary the log-likelihood is `c - a * exp(u)`: slope and curvature are small and alike.
_BOUNDARY_CURVATURE = 0.1
_BOUNDARY_SLOPE = 0.1
# An eigenvalue under this may be only the residue of stopping a hair short of the maximum.
_DOUBTFUL = 1e-3
_DIFFERENCE_STEP = 1e-3


class Verdict(enum.IntEnum):
    HELD = 0
    ESTIMATED = 1
    BOUNDARY = 2
    ON_FLOOR = 3
    UNIDENTIFIED = 4
    NOT_A_MAXIMUM = 5


class Uncertainty(NamedTuple):
    stderr: Any
    verdict: Any
    """A `Verdict` for each entry, shaped like the model."""
    shortfall: Float[Array, ""]
    """How much a Newton step expects to add to the log-likelihood."""


class _Curvature(NamedTuple):
    """The information's eigensystem, with coordinates scaled to unit curvature."""

    values: Float[Array, " coordinates"]
    vectors: Float[Array, "coordinates coordinates"]
    scale: Float[Array, " coordinates"]
    slope: Float[Array, " coordinates"]
    """Along each eigenvector."""
    boundary: Bool[Array, " coordinates"]


@jit
def uncertainty(model: Model, problem: Problem) -> Uncertainty:
    bijector = Bijector(model, problem, floored=False)
    if not bijector.parts:
        return Uncertainty(
            bijector.spread(bijector.origin),
            bijector.spread(bijector.origin.astype(int)),
            bijector.origin.sum(),
        )
    differenced = not recursion_for(model, problem.method).traits.has_hessian
    least = max(epsilon(bijector.origin) ** 0.45, differenced * 10 * _DIFFERENCE_STEP**2)
    (values, vectors, scale, _, boundary), shortfall = _settled_curvature(bijector)

    sensitivity = matmul(jax.jacfwd(bijector.entries)(bijector.origin) * scale, vectors)
    # Scaled by rows first: the squares of natural units can underflow.
    size = jnp.abs(sensitivity).max(1)
    shares = ratio(sensitivity, size[:, None]) ** 2
    stderr = size * jnp.sqrt(matvec(shares, jnp.where(values > least, 1 / values, 0)))

    def moves_along(directions: Array) -> Array:
        return matvec(shares, directions.astype(shares.dtype)) > 10 * least

    verdict = jnp.select(
        [
            ~bijector.free,
            bijector.on_floor,
            boundary | (size == 0),
            moves_along(values < -_DOUBTFUL) | ~jnp.isfinite(stderr),
            moves_along(values <= least),
        ],
        [Verdict.HELD, Verdict.ON_FLOOR, Verdict.BOUNDARY, Verdict.NOT_A_MAXIMUM, Verdict.UNIDENTIFIED],
        Verdict.ESTIMATED,
    )
    stderr = jnp.where(verdict == Verdict.HELD, 0, jnp.where(verdict == Verdict.ESTIMATED, stderr, jnp.nan))
    return Uncertainty(bijector.spread(stderr), bijector.spread(verdict), shortfall)


def _settled_curvature(bijector: Bijector) -> tuple[_Curvature, Float[Array, ""]]:
    """The curvature at the estimate or, if a flat direction is in doubt, one Newton step nearer the top."""

    def measure(state: tuple[Array, Array, _Curvature, Array]) -> tuple[Array, Array, _Curvature, Array]:
        done, point, _, shortfall = state
        found = _curvature(bijector, point)
        step = jnp.where(found.values > _DOUBTFUL, -found.slope / found.values, 0)
        shortfall = jnp.where(done == 0, -(step * found.slope).sum() / 2, shortfall)
        return done + 1, point + found.scale * matvec(found.vectors, step), found, shortfall

    def in_doubt(state: tuple[Array, Array, _Curvature, Array]) -> Array:
        done, _, found, shortfall = state
        return (done == 0) | ((done == 1) & (found.values.min() < _DOUBTFUL) & (shortfall < _DOUBTFUL))

    zeros = bijector.origin
    blank = _Curvature(zeros, jnp.diag(zeros), zeros, zeros, bijector.active)
    return control.while_loop(in_doubt, measure, (jnp.int32(0), zeros, blank, zeros.sum()))[2:]


def _curvature(bijector: Bijector, point: Float[Array, " coordinates"]) -> _Curvature:
    gradient_at = jax.grad(bijector.loss)
    if recursion_for(bijector.anchor, bijector.problem.method).traits.has_hessian:
        gradient, along = jax.linearize(gradient_at, point)
        # A column at a time keeps the memory that of one gradient.
        hessian = jax.lax.map(along, jnp.diag(bijector.active.astype(point.dtype)))
    else:
        steps = _DIFFERENCE_STEP * jnp.diag(bijector.active.astype(point.dtype))
        gradients = jax.lax.map(gradient_at, point + jnp.concatenate([steps, -steps, 0 * steps[:1]]))
        gradient = gradients[-1]
        hessian = jnp.subtract(*jnp.split(gradients[:-1], 2)) / (2 * _DIFFERENCE_STEP)
    hessian = symmetric(hessian)
    own = jnp.diag(hessian)
    fading = (own > 0) & (own < _BOUNDARY_CURVATURE) & (jnp.abs(gradient) > _BOUNDARY_SLOPE * own)
    boundary = bijector.active & bijector.bounded & fading
    inside = bijector.active & ~boundary & ~bijector.on_floor
    scale = jnp.where(inside, ratio(1, jnp.sqrt(jnp.abs(own)), 1), 0)
    values, vectors = jnp.linalg.eigh(hessian * scale * scale[:, None] + jnp.diag(~inside))
    return _Curvature(values, vectors, scale, matvec(vectors.T, scale * gradient), boundary)
