"""Gaussian laws. A variance may be zero (a known state) or infinite (a diffuse one)."""

import functools
import math
import statistics
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, erfcx, ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from filtrax.core import draws, linalg
from filtrax.core.arrays import as_float, epsilon, namespace, quick_log, ratio, sqrt, via_host
from filtrax.core.distribution import Distribution, as_leaf
from filtrax.core.numpy_or_jax import numpy_or_jit

LOG_2PI = math.log(2 * math.pi)


def normal_log_prob(error: Float[Array, "..."], var: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log density; at zero variance, the log mass of the point."""
    safe = jnp.where(var == 0, 1, var)
    density = -(error**2 / safe + quick_log(safe) + LOG_2PI) / 2
    return jnp.where(var == 0, jnp.where(error == 0, 0, -jnp.inf), density)


def normal_log_tails(error: Float[Array, "..."], var: Float[Array, "..."]) -> tuple[Array, Array]:
    z = ratio(error, sqrt(2 * var), jnp.where(error < 0, -jnp.inf, jnp.inf))
    size = jnp.where(z < 0, -z, z)
    far = jnp.log(_scaled_erfc(size) / 2) - size**2
    near = jnp.log1p(-erfc(size) / 2)
    return jnp.where(z < 0, far, near), jnp.where(z < 0, near, far)


def _scaled_erfc(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`erfcx`. JAX 0.10's underflows just before it changes to this series, so the change is made sooner."""
    edge = 25 if x.dtype == jnp.float64 else 8
    large = jnp.where(x > edge, x, edge)
    series = jnp.polyval(jnp.array([-945, 105, -15, 3, -1, 1], x.dtype), 1 / (2 * large**2))
    return jnp.where(x > edge, series / (math.sqrt(math.pi) * large), erfcx(jnp.where(x > edge, edge, x)))


class Normal(Distribution):
    """The normal law, given by its mean and its variance.

    Args:
        mean: A number, or an array for a batch of laws.
        var: The variance, not the standard deviation. It may be zero for a known value, or infinite for a
            diffuse one.

    Example:
        >>> law = fx.distributions.Normal(0.0, 4.0)
        >>> float(law.std), round(float(law.quantile(0.975)), 2)
        (2.0, 3.92)
    """

    mean: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    var: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    reparameterised: ClassVar[bool] = True
    _field_ranks: ClassVar[tuple[int, ...]] = (0, 0)

    @property
    def _needs_path(self) -> Bool[Array, "*batch"]:
        return self.var == 0

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        mean, std = jnp.broadcast_arrays(self.mean, sqrt(self.var))
        return mean + std * draws.normal(key, shape + mean.shape, jnp.result_type(mean, std))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        return normal_log_prob(as_float(x, "x") - self.mean, self.var)

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        return normal_log_tails(as_float(x, "x") - self.mean, self.var)

    @numpy_or_jit
    def _quantiles(self, levels: Float[Array, "..."]) -> Float[Array, "..."]:
        return self._quantile(levels.reshape(levels.shape + (1,) * max(self.mean.ndim, self.var.ndim)))

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        xp = namespace(q, self.var)
        score = _score(q) if xp is np else ndtri(q)
        undefined = ((self.var == 0) & xp.isinf(score)) | ((score == 0) & xp.isinf(self.var))
        return self.mean + xp.where(undefined, 0, sqrt(self.var) * score)


class MultivariateNormal(Distribution):
    """The normal law of a vector. Its `var`, `std` and quantiles are those of each component.

    Args:
        mean: `(*batch, n)`.
        cov: `(*batch, n, n)`. It may be singular.

    Example:
        >>> fx.distributions.MultivariateNormal([0.0, 0.0], [[4.0, 1.0], [1.0, 9.0]]).std
        Array([2., 3.], dtype=float32)
    """

    mean: Float[Array, "*batch n"] = eqx.field(converter=as_leaf)
    cov: Float[Array, "*batch n n"] = eqx.field(converter=as_leaf)
    reparameterised: ClassVar[bool] = True
    _field_ranks: ClassVar[tuple[int, ...]] = (1, 2)

    def __check_init__(self) -> None:
        if self.mean.ndim == 0 or self.cov.shape[-2:] != self.mean.shape[-1:] * 2:
            raise ValueError(
                f"mean has shape {self.mean.shape} and cov {self.cov.shape}, but they must end in (n,) and "
                "(n, n); for a vector of variances give jnp.diag of it, and for a scalar use Normal"
            )

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        size = shape + jnp.broadcast_shapes(self.mean.shape, self.cov.shape[:-1])
        noise = draws.normal(key, size, jnp.result_type(self.mean, self.cov))
        return self.mean + linalg.matvec(linalg.cholesky(linalg.symmetric(self.cov)), noise[..., None, :])

    @property
    def var(self) -> Float[Array, "*batch n"]:
        """The variance of each component: the diagonal of `cov`."""
        return via_host(lambda xp, cov: linalg.diagonal(cov), self.cov)

    @property
    def _needs_path(self) -> Bool[Array, ""]:
        cov = jax.lax.stop_gradient(linalg.symmetric(self.cov))
        return (linalg.ldl(cov)[1] <= math.sqrt(epsilon(cov)) * linalg.diagonal(cov)).any()

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        """The joint log density of the components of `x` that are not NaN."""
        density = normal_log_prob(*self.innovations(as_float(x, "x"))).sum(-1)
        return jnp.where(jnp.isinf(self.var).any(-1), -jnp.inf, density)

    def innovations(self, x: Float[Array, "... n"]) -> tuple[Float[Array, "... n"], Float[Array, "... n"]]:
        """Each component's error and variance given those before it; both zero where `x` is missing."""
        return jnp.vectorize(_innovations, signature="(n),(n),(n,n)->(n),(n)")(x, self.mean, self.cov)

    def score_tails(self, x: Float[Array, "... n"], uniform: Float[Array, "... n"]) -> tuple[Array, Array]:
        error, var = self.innovations(x)
        return normal_log_tails(error, jnp.where(var == 0, 1, var))

    def _marginal(self, kept: np.ndarray) -> "MultivariateNormal":
        """Of those components."""
        cov = via_host(lambda xp, cov: cov[..., kept[:, None], kept], self.cov)
        return MultivariateNormal(via_host(lambda xp, mean: mean[..., kept], self.mean), cov)

    def marginals(self) -> Normal:
        """The law of each component alone, as a batch of scalar laws."""
        return Normal(self.mean, self.var)

    def _quantiles(self, levels: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.marginals()._quantiles(levels)

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.marginals()._quantile(q)


def gaussian(mean: Array, cov: Array, shape: tuple[int, ...]) -> Normal | MultivariateNormal:
    """The law with these vector moments, as a scalar one if `shape` is empty."""
    return MultivariateNormal(mean, cov) if shape else Normal(mean[..., 0], cov[..., 0, 0])


@functools.partial(np.vectorize, otypes=[float])
def _score(q: float) -> float:
    """`ndtri` on the host, without the wait to import SciPy's."""
    return statistics.NormalDist().inv_cdf(q) if 0 < q < 1 else math.copysign(math.inf, q - 0.5)


def _innovations(x: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    present = ~jnp.isnan(x)
    lower, var = linalg.ldl(jnp.where(present[:, None] & present, linalg.symmetric(cov), 0))
    error = linalg.solve_unit_lower(lower, jnp.where(present, x - mean, 0)[:, None])[:, 0]
    rounding = math.sqrt(epsilon(error)) * (jnp.abs(jnp.nan_to_num(x)) + sqrt(linalg.diagonal(cov)))
    return jnp.where((var == 0) & (jnp.abs(error) <= rounding), 0, error), var
