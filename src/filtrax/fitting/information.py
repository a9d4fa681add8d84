"""Standard errors from the observed information, and the reasons why an estimate may have none.

The Hessian is taken in the fit's own coordinates and carried to natural units by the delta method.
Coordinates that have run to a boundary are held there. Directions in which the likelihood is flat
are left out, and every parameter that moves along one gets NaN.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core.arrays import namespace, on_device, ratio
from filtrax.core.compiling import is_eager, jit
from filtrax.core.linalg import matmul
from filtrax.core.model import Model
from filtrax.core.numpy_or_jax import eigh, while_loop
from filtrax.core.routes import Route
from filtrax.fitting import noisy_hessian, response_surface
from filtrax.fitting.bijector import Position, locate, origin_of, slopes, spread
from filtrax.fitting.hessian import gradient_and_hessian, least_curvature
from filtrax.fitting.objective import Objective
from filtrax.fitting.problem import Problem
from filtrax.fitting.units import stretched

# Towards a boundary the log-likelihood is `c - a * exp(u)`: slope and curvature are small and alike.
_BOUNDARY_CURVATURE = 0.1
_BOUNDARY_SLOPE = 0.1
# An eigenvalue under this may be only the residue of stopping a hair short of the maximum.
_DOUBTFUL = 1e-3
# Of a standard error, as a share of it: two of these stay within a fifth.
_MOST_MONTE_CARLO_ERROR = 0.08
# Of a random log-likelihood, for each observation. More biases its curvature, which no averaging mends.
_MOST_VARIANCE = 0.08


class Verdict(enum.IntEnum):
    HELD = 0
    ESTIMATED = 1
    BOUNDARY = 2
    ON_FLOOR = 3
    UNIDENTIFIED = 4
    NOT_A_MAXIMUM = 5
    NOISY = 6


class Uncertainty(NamedTuple):
    stderr: Any
    verdict: Any
    """A `Verdict` for each entry, shaped like the model."""
    shortfall: Float[Array, ""]
    """How much a Newton step expects to add to the log-likelihood."""
    axes: Any = None
    """In each row, a direction in the coordinates along which the information is one; zero if it is flat."""
    slopes: Any = None
    """In each row, how the parameters change along that axis."""
    units: Any = None
    """Those of the coordinates."""


class _Curvature(NamedTuple):
    """The information's eigensystem, with coordinates scaled to unit curvature."""

    values: Float[Array, " coordinates"]
    vectors: Float[Array, "coordinates coordinates"]
    scale: Float[Array, " coordinates"]
    slope: Float[Array, " coordinates"]
    """Along each eigenvector."""
    boundary: Bool[Array, " coordinates"]


def uncertainty(model: Model, problem: Problem) -> Uncertainty:
    """On NumPy if it can be, so that it compiles nothing that the fit has not."""
    route = problem.first_route(model)
    if not problem.has_gradient and not is_eager((model, problem)):
        raise ValueError("these standard errors are found from Python; ask for them outside jit and vmap")
    if route is Route.BOTH and problem.has_gradient:
        return _traced(model, problem)
    with np.errstate(all="ignore"):
        return on_device(_uncertainty(np, model, problem, route), like=problem.y)


@jit
def _traced(model: Model, problem: Problem) -> Uncertainty:
    return _uncertainty(jnp, model, problem, Route.BOTH)


def _uncertainty(xp: Any, model: Model, problem: Problem, route: Route) -> Uncertainty:
    origin = xp.asarray(origin_of(model, problem))
    if not len(origin):
        return Uncertainty(
            spread(model, problem, origin), spread(model, problem, origin.astype(int)), origin.sum()
        )
    if problem.units is not None:
        problem = problem.in_units(
            stretched(xp, problem, model, -Objective(problem, model, route).loss(origin))
        )
    at = jax.tree.map(xp.asarray, locate(model, problem)._replace(model=None))
    unfloored = problem.without_floor()
    objective = Objective(unfloored, model, route)
    differences: Any = None
    unfelt = xp.zeros_like(at.free)
    if not problem.has_gradient:
        differences = response_surface.measure(unfloored, model)
        unfelt = at.active & ~differences.felt
        at = at._replace(active=differences.kept)
    elif problem.traits.noisy:
        differences = noisy_hessian.measure(objective, origin, at)
    if differences is not None:
        curvature = _curvature(
            at, *(one.astype(origin.dtype) for one in (differences.gradient, differences.hessian))
        )
        shortfall = _newton(curvature)[1]
    else:
        curvature, shortfall = _settled_curvature(
            lambda point: _curvature(at, *gradient_and_hessian(objective, problem.traits, point, at.active)),
            origin,
        )
    values, vectors, scale, _, boundary = curvature

    sensitivity = slopes(model, unfloored, (scale[:, None] * vectors).T).T
    # Scaled by rows first: the squares of natural units can underflow.
    size = xp.abs(sensitivity).max(1)
    shares = ratio(sensitivity, size[:, None]) ** 2
    least = least_curvature(origin, problem.traits)
    stderr = size * xp.sqrt((shares * xp.where(values > least, 1 / values, 0)).sum(1))

    def moves_along(directions: Array) -> Array:
        return (shares * directions).sum(1) > 10 * least

    noisy = xp.zeros_like(at.free)
    if differences is not None:
        weights = ratio(ratio(sensitivity, size[:, None]), xp.abs(values))
        error = differences.error_along(matmul(weights, (scale[:, None] * vectors).T))
        biased = differences.loss_var > _MOST_VARIANCE * xp.asarray(problem.observations, origin.dtype)
        noisy = (size > 0) & (biased | ~(error < _MOST_MONTE_CARLO_ERROR))
    verdict = xp.select(
        [
            ~at.free,
            at.on_floor,
            noisy | unfelt,
            boundary | (size == 0),
            moves_along(values < -_DOUBTFUL) | ~xp.isfinite(stderr),
            moves_along(values <= least),
        ],
        [
            Verdict.HELD,
            Verdict.ON_FLOOR,
            Verdict.NOISY,
            Verdict.BOUNDARY,
            Verdict.NOT_A_MAXIMUM,
            Verdict.UNIDENTIFIED,
        ],
        Verdict.ESTIMATED,
    )
    stderr = xp.where(verdict == Verdict.HELD, 0, xp.where(verdict == Verdict.ESTIMATED, stderr, np.nan))
    lengths = xp.where(values > least, 1 / xp.sqrt(xp.abs(values)), 0)
    basis = (scale[:, None] * vectors * lengths).T, (sensitivity * lengths).T, problem.units
    return Uncertainty(spread(model, problem, stderr), spread(model, problem, verdict), shortfall, *basis)


def _settled_curvature(
    curvature_at: Callable[[Array], _Curvature], origin: Float[Array, " coordinates"]
) -> tuple[_Curvature, Float[Array, ""]]:
    """The curvature at the estimate or, if a flat direction is in doubt, one Newton step nearer the top."""
    xp = namespace(origin)

    def measure(state: tuple[Array, Array, _Curvature, Array]) -> tuple[Array, Array, _Curvature, Array]:
        done, point, _, shortfall = state
        found = curvature_at(point)
        step, gain = _newton(found)
        return done + 1, point + step, found, xp.where(done == 0, gain, shortfall)

    def in_doubt(state: tuple[Array, Array, _Curvature, Array]) -> Array:
        done, _, found, shortfall = state
        return (done == 0) | ((done == 1) & (found.values.min() < _DOUBTFUL) & (shortfall < _DOUBTFUL))

    blank = _Curvature(origin, xp.diag(origin), origin, origin, origin != 0)
    return while_loop(in_doubt, measure, (xp.int32(0), origin, blank, origin.sum()))[2:]


def _newton(found: _Curvature) -> tuple[Float[Array, " coordinates"], Float[Array, ""]]:
    """The step to the top, and its gain."""
    step = namespace(found.values).where(found.values > _DOUBTFUL, -found.slope / found.values, 0)
    return found.scale * (found.vectors * step).sum(1), -(step * found.slope).sum() / 2


def _curvature(at: Position, gradient: Float[Array, " n"], hessian: Float[Array, "n n"]) -> _Curvature:
    xp = namespace(hessian)
    own = xp.diag(hessian)
    fading = (own > 0) & (own < _BOUNDARY_CURVATURE) & (xp.abs(gradient) > _BOUNDARY_SLOPE * own)
    boundary = at.active & at.bounded & fading
    inside = at.active & ~boundary & ~at.on_floor
    scale = xp.where(inside, ratio(1, xp.sqrt(xp.abs(own)), 1), 0)
    values, vectors = eigh(hessian * scale * scale[:, None] + xp.diag(~inside))
    return _Curvature(values, vectors, scale, (vectors.T * (scale * gradient)).sum(1), boundary)
