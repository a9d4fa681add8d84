"""Student's t law."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core.arrays import as_float, log
from filtrax.core.distribution import Distribution, as_leaf
from filtrax.core.scores import normal_quantile
from filtrax.distributions.gamma_draws import draw_student_t
from filtrax.distributions.inversion import continuous_quantile
from filtrax.distributions.normal import LOG_2PI

_MANY_DEGREES = 40.0
_NODES = 32
# An integral ends where the log density has fallen by this much.
_MOST_FALL = 36.0


class StudentT(Distribution):
    """The law of `loc + scale * t`, where `t` is Student's.

    Args:
        df: The degrees of freedom, any positive number. One gives Cauchy's law.
        loc: The centre.
        scale: Positive. It is less than the standard deviation.

    Example:
        >>> float(fx.distributions.StudentT(4.0, 0.0, 3.0).var)
        18.0
    """

    df: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    loc: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    scale: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    reparameterised: ClassVar[bool] = True
    _needs_path: ClassVar[bool] = False
    _field_ranks: ClassVar[tuple[int, ...]] = (0, 0, 0)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        df, loc, scale = jnp.broadcast_arrays(self.df, self.loc, self.scale)
        return loc + scale * draw_student_t(key, df, shape + df.shape, jnp.result_type(df, loc, scale))

    @property
    def mean(self) -> Float[Array, "*batch"]:
        """`loc`, or NaN if `df <= 1`."""
        return jnp.where(self.df > 1, self.loc, jnp.nan)

    @property
    def var(self) -> Float[Array, "*batch"]:
        """`scale ** 2 * df / (df - 2)`; infinite if `1 < df <= 2`, and NaN below that."""
        finite = self.scale**2 * self.df / jnp.where(self.df > 2, self.df - 2, 1)
        return jnp.where(self.df > 2, finite, jnp.where(self.df > 1, jnp.inf, jnp.nan))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        z = (as_float(x, "x") - self.loc) / self.scale
        return _log_norm(self.df) - jnp.log(self.scale) - (self.df + 1) / 2 * jnp.log1p(z**2 / self.df)

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        z = (as_float(x, "x") - self.loc) / self.scale
        # Each form of the incomplete beta function keeps its digits on one side only.
        central = z**2 < 1
        total = self.df + z**2
        a = jnp.where(central, 0.5, self.df / 2)
        b = jnp.where(central, self.df / 2, 0.5)
        part = betainc(a, b, jnp.where(central, z**2 / total, self.df / total))
        tail = jnp.where(central, 1 - part, part) / 2
        # At the centre the tail is linear in `z`, which the square would hide from a derivative.
        tail = jnp.where(z == 0, 0.5 - z * jnp.exp(_log_norm(self.df)), tail)
        return jnp.where(z < 0, log(tail), jnp.log1p(-tail)), jnp.where(z < 0, jnp.log1p(-tail), log(tail))

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        # A tail is at most `(1 + z**2 / df) ** (-df / 2) / 2`.
        reach = self.scale * jnp.sqrt(self.df * jnp.expm1(-2 / self.df * jnp.log(2 * jnp.minimum(q, 1 - q))))
        return continuous_quantile(self, q, self.loc - reach, self.loc + reach)


def normal_score(t: Float[Array, ""], df: Float[Array, ""]) -> Float[Array, ""]:
    """The normal quantile of the standard law's distribution function, differentiable in `df` too.

    `betainc` is not. With `r ** 2 = df / 2 * log1p(t ** 2 / df)` the tail is the integral of a Gaussian
    times a smooth factor, which Gauss and Legendre's rule takes to a rounding.
    """
    size = jnp.where(t < 0, -t, t)
    square = size**2 / df
    small = square < 1e-6
    start = size * jnp.sqrt(
        jnp.where(small, 1 - square / 2, jnp.log1p(square) / jnp.where(small, 1, square)) / 2
    )
    width = _MOST_FALL / (jnp.sqrt(start**2 + _MOST_FALL) + start)
    nodes, weights = (part.astype(t.dtype) for part in np.polynomial.legendre.leggauss(_NODES))
    beyond = width * (nodes + 1) / 2
    r = start + beyond
    terms = weights * jnp.exp(-beyond * (start + r)) * r * jax.lax.rsqrt(-df * jnp.expm1(-2 * r**2 / df))
    score = normal_quantile(_log_norm(df) - start**2 + jnp.log(width * terms.sum()))
    return jnp.where(t < 0, score, -score)


def _log_norm(df: Float[Array, "..."]) -> Float[Array, "..."]:
    """The standard density's logarithm at zero. With many degrees the gamma functions would cancel."""
    few = jnp.minimum(df, 2 * _MANY_DEGREES)
    inverse = 1 / jnp.maximum(df, _MANY_DEGREES / 2)
    direct = gammaln((few + 1) / 2) - gammaln(few / 2) - jnp.log(few / 2) / 2
    series = inverse * (-1 / 4 + inverse**2 * (1 / 24 + inverse**2 * (-1 / 20 + inverse**2 * 17 / 112)))
    return jnp.where(df < _MANY_DEGREES, direct, series) - LOG_2PI / 2
