"""The Hessian of a random loss, from differences of its gradient over most of a standard error.

Differentiating a particle filter twice leaves the small difference of two large, noisy terms. A wide difference of
gradients does not, and its replicates say how far it can be trusted.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.arrays import namespace
from filtrax.core.linalg import matmul, symmetric
from filtrax.core.numpy_or_jax import eigh, while_loop
from filtrax.fitting.objective import Objective

_FIRST_DRAW = 2**29
_FIRST_REACH = 0.05
_LONGEST_REACH = 0.5
# In standard errors. Further, the likelihood is no longer quadratic; nearer, the noise wins.
_REACH = 0.8
_PILOTS = 4
_FEWEST_ROUNDS = 8
_MOST_ROUNDS = 48
_ERROR_SOUGHT = 0.04


class Replicates(NamedTuple):
    count: Int[Array, ""]
    """Negative during the pilot rounds, which find the directions to step in."""
    directions: Float[Array, "n n"]
    """In columns. Along each the loss rises alike, as far as is known."""
    gradients: Float[Array, "rounds n"]
    hessians: Float[Array, "rounds n n"]

    @property
    def gradient(self) -> Float[Array, " n"]:
        return self.gradients.sum(0) / self._count

    @property
    def hessian(self) -> Float[Array, "n n"]:
        return self.hessians.sum(0) / self._count

    def error_along(self, directions: Float[Array, "rows n"]) -> Float[Array, " rows"]:
        """The relative error in the square root of the curvature along each row."""
        xp = namespace(directions)
        curvatures = xp.einsum("ri,kij,rj->rk", directions, self.hessians, directions)
        mean = curvatures.sum(1) / self._count
        used = xp.arange(_MOST_ROUNDS, dtype=np.int32) < self.count
        var = (xp.where(used, curvatures - mean[:, None], 0) ** 2).sum(1) / xp.maximum(self._count - 1, 1)
        return xp.where(var == 0, 0, xp.sqrt(var / self._count) / xp.abs(2 * mean))

    @property
    def _count(self) -> Float[Array, ""]:
        return namespace(self.hessians).maximum(self.count, 1).astype(self.hessians.dtype)


def measure(objective: Objective, point: Float[Array, " n"], active: Bool[Array, " n"]) -> Replicates:
    """NumPy's for NumPy's."""
    xp = namespace(point)
    size = len(point)
    held = xp.diag(~active).astype(point.dtype)

    def another(state: Replicates) -> Replicates:
        count, directions, gradients, hessians = state
        # The two ends of a difference share a key, so that some of their noise cancels.
        draws = _FIRST_DRAW + (count + _PILOTS) * size + xp.arange(size, dtype=np.int32)
        points = point + xp.concatenate([directions.T, -directions.T])
        up, down = xp.split(objective.afresh(points, xp.tile(draws, 2)).gradient, 2)
        own = symmetric(matmul((up - down) / 2, directions))
        inverse = xp.linalg.inv(directions)
        hessian = xp.where(active[:, None] & active, matmul(inverse.T, matmul(own, inverse)), 0)
        place = xp.arange(_MOST_ROUNDS, dtype=np.int32) == count
        better = _better(directions, own + matmul(directions.T, matmul(held, directions)))
        return Replicates(
            count + np.int32(1),
            xp.where(count < 0, better, directions),
            xp.where(place[:, None], (up + down).mean(0) / 2, gradients),
            xp.where(place[:, None, None], hessian, hessians),
        )

    def too_noisy(state: Replicates) -> Any:
        settled = (state.error_along(state.directions.T * active) < _ERROR_SOUGHT).all()
        hopeless = ~xp.isfinite(state.hessians).all()
        return (state.count < _FEWEST_ROUNDS) | ((state.count < _MOST_ROUNDS) & ~settled & ~hopeless)

    zeros = xp.zeros((_MOST_ROUNDS, size, size), point.dtype)
    first = _FIRST_REACH * xp.eye(size, dtype=point.dtype)
    return while_loop(too_noisy, another, Replicates(xp.int32(-_PILOTS), first, zeros[:, 0], zeros))


def _better(directions: Float[Array, "n n"], own: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`own` is the Hessian in the basis of `directions`. If the filter failed along one, all shrink."""
    xp = namespace(own)
    finite = xp.isfinite(own).all()
    values, vectors = eigh(xp.where(finite, own, 0))
    # A curvature may be small by chance, so no direction grows much at once.
    turned = matmul(directions, vectors * _REACH / xp.sqrt(xp.maximum(xp.abs(values), _REACH**2 / 9)))
    return xp.where(finite, turned / xp.maximum(xp.abs(turned).max(0) / _LONGEST_REACH, 1), directions / 10)
