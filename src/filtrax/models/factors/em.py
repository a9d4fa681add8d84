"""EM for the factor model.

The M-step lets the factors take a mean and correlated shocks, and then folds those into the other parameters.
The model is the same, but the steps are far longer. The stationary start leaves the dynamics no closed form,
so they take the regression's step along the exact gradient, shortened until it gains.

References:
    Liu, Rubin and Wu (1998), Parameter expansion to accelerate EM, *Biometrika* 85, 755-770.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core import linalg
from filtrax.core.arrays import ratio, take
from filtrax.core.linalg import matmul, matvec, outer
from filtrax.core.parameters import replace
from filtrax.core.recursion import Forward
from filtrax.core.series import is_observed, precedes_data
from filtrax.models.factors import dynamics
from filtrax.models.factors.recursion import FactorRecursion

_LENGTHS = 1, 0.5, 0.2, 0.03, 0


class Statistics(NamedTuple):
    """Expected products, each of a vector that ends in a one."""

    outputs: Float[Array, "series k+2 k+2"]
    """Of a series' deviation from its mean, and the factors."""
    steps: Float[Array, "k+n+1 k+n+1"]
    """Of the next factors, and the state."""
    start: Float[Array, "n+1 n+1"]


def expect(recursion: FactorRecursion, forward: Forward) -> Statistics:
    count = recursion.loadings.shape[1]
    y = forward.data.y
    means, covs, crosses = recursion.moments(forward)
    present = ~jnp.isnan(y)
    deviations = jnp.where(present, y - recursion.mean, 0)

    def products(mean: Array, cov: Array) -> Array:
        mean = jnp.pad(mean, ((0, 0), (0, 1)), constant_values=1)
        return outer(mean, mean) + jnp.pad(cov, ((0, 0), (0, 1), (0, 1)))

    of_factors = products(means[:, :count], covs[:, :count, :count])
    own = jnp.tensordot(present.T.astype(y.dtype), of_factors, 1, precision="highest")
    mixed = matmul(deviations.T, of_factors[:, -1])[:, None]
    outputs = jnp.block([[(deviations**2).sum(0)[:, None, None], mixed], [mixed.mT, own]])
    following, following_covs = (jnp.roll(one, -1, 0) for one in (means[:, :count], covs[:, :count, :count]))
    pairs = products(
        jnp.hstack([following, means]), jnp.block([[following_covs, crosses], [crosses.mT, covs]])
    )
    start = products(means[:1], covs[:1])[0] * is_observed(y).any().astype(y.dtype)
    return Statistics(outputs, jnp.where(precedes_data(y)[:, None, None], pairs, 0).sum(0), start)


def maximise(model: Any, statistics: Statistics, free: Any, floor: Float[Array, " series"]) -> Any:
    names = "loadings", "mean", "noise_var", "transition"
    loads, shifts, varies, moves = (
        jnp.broadcast_to(getattr(free, one), getattr(model, one).shape) for one in names
    )
    zeros = dynamics.structural_zeros(loads.shape, model.anchors)
    # A turn of the factors would move any other entry that is held.
    expanded = jnp.where(zeros, model.loadings == 0, loads).all() & shifts.all() & moves.all()
    before = jnp.pad(model.loadings, ((0, 0), (0, 1)))
    weights, var = jax.vmap(_regress)(
        statistics.outputs, before, jnp.column_stack([loads | expanded, shifts])
    )
    wide, shock_cov, centre = _dynamics(dynamics.side_by_side(model.transition), statistics, moves, expanded)
    loadings = weights[:, :-1]
    turned = dynamics.identified(loadings, wide, shock_cov, model.anchors)
    return replace(
        model,
        loadings=jnp.where(expanded, turned[0], loadings),
        transition=jnp.where(expanded, turned[1], dynamics.by_lag(wide)),
        mean=model.mean + weights[:, -1] + matvec(loadings, centre),
        noise_var=jnp.where(
            varies & (var > 0), jnp.maximum(var, jnp.minimum(floor, model.noise_var)), model.noise_var
        ),
    )


def _solved(products: Float[Array, "m m"], right: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
    """The products are positive definite, but for rows of zeros. LAPACK compiles sooner than our solver."""
    factor = jnp.linalg.cholesky(products + jnp.diag(jnp.diag(products) == 0).astype(products.dtype))
    return jax.scipy.linalg.cho_solve((factor, True), right)


def _regress(
    products: Float[Array, "k+2 k+2"], weights: Float[Array, " k+1"], free: Bool[Array, " k+1"]
) -> tuple[Float[Array, " k+1"], Float[Array, ""]]:
    gradient = jnp.where(free, products[0, 1:] - matvec(products[1:, 1:], weights), 0)
    weights += _solved(jnp.where(free & free[:, None], products[1:, 1:], 0), gradient)
    residual = jnp.append(1, -weights)
    return weights, ratio((residual * matvec(products, residual)).sum(), products[-1, -1])


def _dynamics(
    wide: Float[Array, "k n"],
    statistics: Statistics,
    free: Bool[Array, "lags k k"],
    expanded: Bool[Array, ""],
) -> tuple[Float[Array, "k n"], Float[Array, "k k"], Float[Array, " k"]]:
    """The next coefficients, covariance of the shocks, and mean of the factors."""
    count, size = wide.shape
    _, steps, start = statistics
    identity = jnp.eye(count, dtype=wide.dtype)
    repeated = jnp.tile(identity, (size // count, 1))

    def gaussian(products: Array, weights: Array, centre: Array, cov: Array) -> Array:
        """The expected log density of `weights @ (x - centre)`."""
        rows = jnp.column_stack([weights, -matvec(weights, jnp.tile(centre, weights.shape[1] // count))])
        factor = jnp.linalg.cholesky(cov)
        white = jax.scipy.linalg.solve_triangular(factor, rows, lower=True)
        return (
            -products[-1, -1] * jnp.log(jnp.diag(factor)).sum() - (matmul(white, products) * white).sum() / 2
        )

    def expected(point: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        wide, cov, centre = point
        start_cov = dynamics.start(wide, cov).cov
        first = gaussian(start, jnp.eye(size, dtype=wide.dtype), centre, start_cov)
        return first + gaussian(steps, jnp.hstack([identity, -wide]), centre, cov), start_cov

    here = wide, identity, jnp.zeros(count, wide.dtype)
    (by_wide, by_cov, by_centre), start_cov = jax.grad(expected, has_aux=True)(here)
    free = dynamics.side_by_side(free)
    change = _solved(steps[count:-1, count:-1], jnp.where(free, by_wide, 0).T).T
    information = steps[-1, -1] * linalg.gram((identity - matmul(wide, repeated)).T)
    information += start[-1, -1] * matmul(repeated.T, _solved(start_cov, repeated))
    direction = (
        jnp.where(free, change, 0),
        jnp.where(expanded, 2 * linalg.symmetric(by_cov) / (steps[-1, -1] + start[-1, -1] * size / count), 0),
        jnp.where(expanded, _solved(information, by_centre), 0),
    )
    lengths = np.array(_LENGTHS, wide.dtype)
    points = jax.tree.map(
        lambda at, way: at + jnp.tensordot(lengths, way, 0, precision="highest"), here, direction
    )
    return take(points, jnp.nanargmax(jax.vmap(expected)(points)[0]))
