"""Lag polynomials, and a stationary ARMA process as states.

A polynomial is its coefficients from lag zero up. The states are the process and its predictions for the
steps ahead, so the transition is a shift and one sum.

References:
    Jones (1980), Maximum likelihood fitting of ARMA models to time series with missing observations,
    *Technometrics* 22, 389-395.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core import linalg
from filtrax.core.arrays import as_float, namespace
from filtrax.models.linear.assembled import Block


def polynomial(ordinary: Float[Any, " p"], seasonal: Float[Any, " P"], period: int) -> Float[Any, " terms"]:
    """`(1 + ordinary[0] B + ...) (1 + seasonal[0] B ** period + ...)`."""
    xp = namespace(ordinary, seasonal)
    first = xp.concatenate([xp.ones(1, ordinary.dtype), ordinary])
    reach = len(seasonal) * period
    terms = (weight * xp.pad(first, (i * period, reach - i * period)) for i, weight in enumerate(seasonal, 1))
    return sum(terms, xp.pad(first, (0, reach)))


@functools.cache
def differencing(differences: int, seasonal_differences: int, period: int) -> Float[np.ndarray, " terms"]:
    found = np.ones(1)
    for lag in [1] * differences + [period] * seasonal_differences:
        found = np.pad(found, (0, lag)) - np.pad(found, (lag, 0))
    return found


def _toeplitz(column: Float[Array, " n"]) -> Float[Array, "n n"]:
    """Lower triangular. Made by tiling, since a gather's derivative is a scatter."""
    size = len(column)
    return jnp.tile(jnp.pad(column, (0, size)), size)[: size * (2 * size - 1)].reshape(size, -1)[:, :size].T


def _hankel(row: Float[Array, " n"]) -> Float[Array, "n n"]:
    """Entry `(i, j)` is `row[i + j]`, or zero."""
    return _toeplitz(row[::-1])[::-1]


class Process(NamedTuple):
    ar: Float[Array, " r"] | None
    weights: Float[Array, " r+1"]
    """Of each past shock, which has unit variance."""
    autocovariances: Float[Array, " r+1"]

    @classmethod
    def of(cls, ar: Float[Array, " p+1"], ma: Float[Array, " q+1"]) -> Self:
        """Of `ar(B) y = ma(B) e`. The shock's scale is in `ma`."""
        size = max(len(ar), len(ma) + 1)
        padded, ma = (jnp.pad(one, (0, size - len(one))) for one in (ar, ma))
        if len(ar) == 1:
            return cls(None, ma, linalg.matvec(_hankel(ma), ma))
        lower = _toeplitz(padded)
        weights = jax.scipy.linalg.solve_triangular(lower, ma, lower=True)
        system = lower + jnp.where(np.arange(size) > 0, _hankel(padded), 0)
        return cls(-padded[1:], weights, jnp.linalg.solve(system, linalg.matvec(_hankel(ma), weights)))

    def block(self) -> Block:
        weights = self.weights[:-1]
        size = len(weights)
        transition: Any = np.eye(size, k=1, dtype=weights.dtype)
        pattern = transition != 0
        if self.ar is not None:
            pattern[-1] = True
            transition = jnp.concatenate([transition[:-1], self.ar[None, ::-1]])
        lower = _toeplitz(self.autocovariances[:-1])
        to_come = _toeplitz(jnp.pad(weights[:-1], (1, 0)))
        start = lower + jnp.tril(lower, -1).T - linalg.gram(to_come)
        first = np.eye(size, dtype=weights.dtype)[0]
        return Block(transition, pattern, linalg.outer(weights, weights), first, np.zeros(size, bool), start)


def as_vector(value: Any, name: str) -> Float[Array, " n"]:
    array = as_float(value, name)
    if array.ndim > 1:
        raise ValueError(f"{name} has shape {array.shape}, but it must be a vector")
    return array if array.ndim else as_float([value], name)
