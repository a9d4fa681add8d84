"""The factors' vector autoregression."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from filtrax.core import linalg
from filtrax.core.arrays import namespace
from filtrax.kalman.stationary import stationary_law
from filtrax.kalman.steps import Gaussian


def side_by_side(transition: Float[Any, "lags k k"]) -> Float[Any, "k n"]:
    return transition.swapaxes(0, 1).reshape(transition.shape[1], -1)


def by_lag(wide: Float[Any, "k n"]) -> Float[Any, "lags k k"]:
    return wide.reshape(len(wide), -1, len(wide)).swapaxes(0, 1)


def companion(wide: Float[Any, "k n"]) -> Float[Any, "n n"]:
    count, size = wide.shape
    return namespace(wide).concatenate([wide, np.eye(size - count, size, dtype=wide.dtype)])


def start(wide: Float[Array, "k n"], shock_cov: Float[Array, "k k"]) -> Gaussian:
    """The stationary law of the factors and their lags; NaN if there is none."""
    count, size = wide.shape
    cov = namespace(wide).pad(shock_cov, (0, size - count))
    return stationary_law(companion(wide), 0 * wide[0], cov, np.zeros(size, bool))


def identified(
    loadings: Float[Any, "series k"], wide: Float[Any, "k n"], shock_cov: Float[Any, "k k"], anchors: Any
) -> tuple[Float[Any, "series k"], Float[Any, "lags k k"]]:
    """The same model with white shocks, whose anchors' loadings are triangular with a positive diagonal."""
    xp = namespace(loadings, wide)
    basis = xp.linalg.cholesky(shock_cov)
    if len(anchors):
        rotation, upper = xp.linalg.qr(linalg.matmul(loadings[np.array(anchors)], basis).T)
        basis = linalg.matmul(basis, xp.where(linalg.diagonal(upper) < 0, -rotation, rotation))
    turned = by_lag(xp.linalg.solve(basis, wide))
    loadings = xp.where(structural_zeros(loadings.shape, anchors), 0, linalg.matmul(loadings, basis))
    return loadings, linalg.matmul(turned.reshape(-1, len(basis)), basis).reshape(turned.shape)


def structural_zeros(shape: tuple[int, ...], anchors: Any) -> np.ndarray:
    marks = np.zeros(shape, bool)
    for place, row in enumerate(anchors):
        marks[row, place + 1 :] = True
    return marks
