"""A quadratic fitted to noisy values, with the errors of whatever is read from it."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "points n"]

_REWEIGHTINGS = 4
# In standard deviations. The log of a particle filter's estimate has a long lower tail.
_OUTLYING = 2.5


class Quadratic(NamedTuple):
    coefficients: Float[np.ndarray, " terms"]
    influences: Float[np.ndarray, "terms points"]
    """Each point's share of their error, whose product with its own transpose is their covariance."""
    size: int

    @classmethod
    def fitted(cls, points: Points, values: Float[np.ndarray, " points"]) -> Self:
        """By Huber's regression."""
        design = _terms(points)
        weights = np.ones(len(values))
        for _ in range(_REWEIGHTINGS):
            solver = np.linalg.pinv(design * weights[:, None] ** 0.5) * weights**0.5
            coefficients = solver @ (values - values.max())
            misses = values - values.max() - design @ coefficients
            limit = max(_OUTLYING * np.median(np.abs(misses)) / 0.6745, np.finfo(float).tiny)
            weights = limit / np.maximum(np.abs(misses), limit)
        freedom = max(len(values) - len(coefficients), 1) / len(values)
        return cls(coefficients, solver * misses / freedom**0.5, points.shape[1])

    @property
    def slope(self) -> Float[np.ndarray, " n"]:
        """At zero."""
        return self.coefficients[1 : 1 + self.size]

    @property
    def curvature(self) -> Float[np.ndarray, "n n"]:
        """The Hessian's negative."""
        upper = np.zeros((self.size, self.size))
        upper[np.triu_indices(self.size)] = self.coefficients[1 + self.size :]
        return -(upper + upper.T)

    def error_of_rise(self, moves: Points) -> Float[np.ndarray, " points"]:
        """The standard error of the rise from zero to each row."""
        return np.linalg.norm(_terms(moves)[:, 1:] @ self.influences[1:], axis=1)

    def error_of_curvature(self, directions: Points) -> Float[np.ndarray, " points"]:
        """That of the curvature along each row."""
        squares = slice(1 + self.size, None)
        return 2 * np.linalg.norm(_terms(directions)[:, squares] @ self.influences[squares], axis=1)


def _terms(points: Points) -> Float[np.ndarray, "points terms"]:
    rows, columns = np.triu_indices(points.shape[1])
    return np.column_stack([np.ones(len(points)), points, points[:, rows] * points[:, columns]])
