"""The likelihood of a scalar series under a sparse transition, in `O(n ** 2)` a step.

It is the augmented filter of `diffuse.py`, less its care for singular cases: the regression on the diffuse
states is solved once, at the end, and must then have full rank.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from filtrax.core import linalg
from filtrax.core.arrays import epsilon, quick_log
from filtrax.core.recursion import StepData
from filtrax.core.rules import with_own_precision
from filtrax.core.time_loops import scan_times
from filtrax.distributions.normal import LOG_2PI
from filtrax.kalman.differenced import most_error
from filtrax.kalman.recursion import KalmanRecursion


def loglik(recursion: KalmanRecursion, data: StepData) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The log-likelihood, and whether it holds."""
    y = data.y
    present = ~jnp.isnan(y)
    start = recursion.start()
    effect = start.cov[:, :0] if start.diffuse is None else start.diffuse.effect
    unknowns = effect.shape[1]
    is_data = np.arange(unknowns + 1) == unknowns

    def step(state: tuple[Array, Array], given: tuple[Array, Array, PyTree]) -> tuple[PyTree, PyTree]:
        """`means` has the effect of each unknown, and then the mean when all are zero."""
        cov, means = state
        value, seen, now = given
        system = recursion.system(now)
        assert system.sparse is not None
        loadings = system.observation[0]
        cross = linalg.vecmat(loadings, cov)
        var = (cross * loadings).sum() + system.observation_cov[0, 0]
        errors = jnp.where(is_data, value - system.observation_offset[0], 0) - linalg.vecmat(loadings, means)
        cross = (system.sparse @ cross[:, None])[:, 0]
        gain = cross * (seen / jnp.where(seen > 0, var, 1))
        cov = system.sparse.congruence(cov) + system.process_cov - linalg.outer(gain, cross)
        means = system.sparse @ means + linalg.outer(gain, errors)
        return (cov, means + jnp.where(is_data, system.transition_offset[:, None], 0)), (errors, var)

    first = start.cov, jnp.concatenate([effect, start.mean[:, None]], 1)
    rows = jnp.where(present, y, 0), present.astype(y.dtype), data.coefficients
    errors, variances = scan_times(data, step, first, rows, for_gradient=True)[1]
    spread = jnp.where(present, variances, 0).max() / jnp.where(present, variances, jnp.inf).min()
    variances = jnp.where(present, variances, 1)
    errors = jnp.where(present[:, None], errors * jax.lax.rsqrt(variances)[:, None], 0)
    value = -jnp.where(present, quick_log(variances) + LOG_2PI, 0).sum() / 2
    holds = (variances > 0).all() & (100 * epsilon(y) * spread < most_error(y))
    if not unknowns:
        value -= (errors**2).sum() / 2
        return value, holds & jnp.isfinite(value)

    factor = with_own_precision(lambda errors: jnp.linalg.qr(errors, mode="r"), errors)
    pivots = jnp.abs(linalg.diagonal(factor))
    value += (unknowns * LOG_2PI - pivots[-1] ** 2) / 2
    value -= jnp.log(pivots[:-1] / start.diffuse.regression.units).sum()
    # In their units the unknowns move an error by about its own size.
    upper = jax.lax.stop_gradient(factor[:-1, :-1])
    spreads = jax.scipy.linalg.solve_triangular(upper, jnp.eye(unknowns, dtype=y.dtype))
    holds &= (epsilon(y) * (spreads**2).sum() < most_error(y)) & (pivots[-1] > 0)
    return value, holds & jnp.isfinite(value)
