"""L-BFGS's memory of the loss's curvature, for NumPy and JAX alike.

The two-loop recursion is written as the two triangular solves that it amounts to (Byrd, Nocedal and Schnabel,
1994). Python then has no loop to run, and a GPU no chain of small kernels.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from filtrax.core.arrays import namespace, ratio
from filtrax.core.linalg import matmul


class Memory(NamedTuple):
    """The latest steps, oldest first, and the gradient's change over each. A row of zeros is unused."""

    steps: Float[Array, "memory coordinates"]
    changes: Float[Array, "memory coordinates"]

    def with_pair(self, step: Float[Array, " coordinates"], change: Float[Array, " coordinates"]) -> "Memory":
        xp = namespace(step)
        usable = (step * change).sum() != 0
        return Memory(
            *(
                xp.concatenate([rows[1:], xp.where(usable, new, 0)[None]])
                for rows, new in zip(self, (step, change), strict=True)
            )
        )

    def newton_step(
        self, gradient: Float[Array, " coordinates"], prior: Float[Array, " coordinates"]
    ) -> Float[Array, " coordinates"]:
        """The inverse Hessian times `gradient`, from the multiple of `diag(prior)` fit to the last pair."""
        xp = namespace(gradient)
        steps, changes = self
        products = (steps * changes).sum(1)
        upper = xp.triu(matmul(steps, changes.T), 1) + xp.diag(xp.where(products == 0, 1, products))
        weights = _solve(upper, (steps * gradient).sum(1))
        scale = prior * ratio(products[-1], (prior * changes[-1] ** 2).sum(), 1)
        direction = scale * (gradient - (changes.T * weights).sum(1))
        # Reversed in both axes, the transpose is upper triangular too.
        corrections = _solve(upper.T[::-1, ::-1], (products * weights - (changes * direction).sum(1))[::-1])
        return direction + (steps.T * corrections[::-1]).sum(1)


def _solve(upper: Float[Array, "m m"], right: Float[Array, " m"]) -> Float[Array, " m"]:
    if namespace(upper) is np:
        return np.linalg.solve(upper, right)  # type: ignore[return-value]
    return jax.scipy.linalg.solve_triangular(upper, right)
