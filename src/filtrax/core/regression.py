"""The M-step of a Gaussian linear regression, `response = coefficients @ z + noise`, with held entries."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from filtrax.core import linalg
from filtrax.core.arrays import ratio
from filtrax.core.linalg import matmul


class Moments(NamedTuple):
    """Expected sums over the cases, of regressors `z` and of the noise `e` at the current coefficients."""

    cases: Float[Array, ""]
    zz: Float[Array, "k k"]
    ez: Float[Array, "n k"]
    ee: Float[Array, "n n"]

    def residual_cov(self, change: Float[Array, "n k"]) -> Float[Array, "n n"]:
        """The mean square of the noise once the coefficients have moved by `change`."""
        total = self.ee - 2 * matmul(change, self.ez.T) + linalg.congruence(change, self.zz)
        return ratio(linalg.symmetric(total), self.cases)


def coefficient_change(
    moments: Moments, cov: Float[Array, "n n"], free: Bool[Array, "n k"] | None = None
) -> Float[Array, "n k"]:
    """The generalised least-squares step; with `free`, the best one that moves only those entries."""
    change = linalg.solve_psd(moments.zz, moments.ez.T).T
    if free is None:
        return change
    inverse = linalg.solve_psd(moments.zz, jnp.eye(len(moments.zz), dtype=cov.dtype))
    return _project(change, cov, inverse, free)


def covariance_update(
    cov: Float[Array, "n n"], target: Float[Array, "n n"], free: Bool[Array, "n n"] | bool
) -> Float[Array, "n n"]:
    """A covariance that fits the mean square `target` better than `cov` does, moving only `free`.

    It is the maximiser when the free entries form independent blocks. Other patterns have none in
    closed form, and get one Fisher-scoring step, shortened until it helps.
    """
    if isinstance(free, bool):
        return target if free else cov
    change = linalg.symmetric(_project(target - cov, cov, cov, free))
    lengths = jnp.array([1, 1 / 2, 1 / 4, 1 / 16, 1 / 256, 0], cov.dtype)
    candidates = cov + lengths[:, None, None] * change
    rank = (linalg.ldl(cov)[1] > 0).sum()

    def misfit(candidate: Array) -> Array:
        pivots = linalg.ldl(candidate)[1]
        value = jnp.log(jnp.where(pivots > 0, pivots, 1)).sum() + jnp.trace(
            linalg.solve_psd(candidate, target)
        )
        return jnp.where((pivots > 0).sum() == rank, value, jnp.inf)

    return candidates[jax.vmap(misfit)(candidates).argmin()]


def _project(
    change: Float[Array, "n k"],
    left: Float[Array, "n n"],
    right: Float[Array, "k k"],
    free: Bool[Array, "n k"],
) -> Float[Array, "n k"]:
    """Add `left @ multipliers @ right`, the least costly correction that zeroes the held entries."""
    held = ~free.ravel()
    system = jnp.where(held[:, None] & held, jnp.kron(left, right), 0)
    multipliers = linalg.solve_psd(system, jnp.where(held, -change.ravel(), 0)[:, None])
    return jnp.where(free, change + matmul(matmul(left, multipliers.reshape(change.shape)), right), 0)
