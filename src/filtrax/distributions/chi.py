"""The laws of the multiplicative filter.

Component `i` of a chi mixture is that of `scale` times the root of a chi-squared variable with `2 i + 1`
degrees of freedom. Its density is proportional to `x ** (2 i) * exp(-(x / scale) ** 2 / 2)`.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, erfc, gammainc, gammaincc, gammaln, polygamma
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core.arrays import as_float, is_concrete, log, logsumexp, quick_log, ratio, sqrt
from filtrax.core.distribution import Distribution, as_leaf, compiled
from filtrax.core.parameters import BY_NAME
from filtrax.distributions.categorical import Categorical
from filtrax.distributions.gamma_draws import draw_gamma
from filtrax.distributions.inversion import continuous_quantile

_MOST_SUMMED_EXPONENTIALS = 32


def log_gamma(values: np.ndarray) -> np.ndarray:
    return np.vectorize(math.lgamma, otypes=[float])(values)


def log_even_moment(i: np.ndarray) -> np.ndarray:
    """`log E[z ** (2 i)]` for a standard normal `z`."""
    return i * math.log(2) + log_gamma(i + 0.5) - math.lgamma(0.5)


def log_power(base: Float[Array, "..."], exponents: ArrayLike) -> Float[Array, "..."]:
    """`exponents * log(base)`, with `0 ** 0 = 1` and a finite gradient."""
    logs = exponents * quick_log(jnp.where(base == 0, 1, base))
    return jnp.where((base == 0) & (exponents != 0), -jnp.inf, logs)


class ChiMixture(Distribution):
    """A mixture of scaled chi laws on the positive numbers: the law of a `Multiplicative` model's state.

    Component `i` is `scale` times the root of a chi-squared variable with `2 * i + 1` degrees of freedom.

    Args:
        weights: `(*batch, parts)`: the probability of each component.
        scale: The scale that they share.
        point: Where all the mass lies if `scale` is zero.

    Example:
        >>> law = fx.distributions.ChiMixture([0.5, 0.5], 1.0)
        >>> round(float(law.moment(2)), 3)  # the mean of 1 and 3 degrees
        2.0

    References:
        Comte, Genon-Catalot and Kessler, *Multiplicative Kalman filtering*.
    """

    weights: Float[Array, "*batch parts"] = eqx.field(converter=as_leaf)
    scale: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    point: Float[Array, "*batch"] = eqx.field(converter=as_leaf, default=0.0)

    def __check_init__(self) -> None:
        for name, kind in (
            ("weights", "probabilities"),
            ("scale", "non_negative"),
            ("point", "non_negative"),
        ):
            if is_concrete(value := getattr(self, name)):
                BY_NAME[kind].check(name, np.asarray(value))

    @property
    @compiled
    def mean(self) -> Float[Array, "*batch"]:
        """The mean of each law."""
        shapes = self._shapes
        means = np.sqrt(2) * np.exp(log_gamma(shapes + 0.5) - log_gamma(shapes))
        return jnp.where(self.scale == 0, self.point, self.scale * self._average(means))

    @property
    @compiled
    def var(self) -> Float[Array, "*batch"]:
        """The variance of each law."""
        return jnp.where(self.scale == 0, 0, self.scale**2 * self._average(2 * self._shapes) - self.mean**2)

    def moment(self, order: ArrayLike) -> Float[Array, "*batch"]:
        """`E[x ** order]` for any real order; infinite where the integral diverges at zero."""
        order = as_float(order, "order")
        shapes = self._shapes.astype(self.weights.dtype)
        raised = shapes + order[..., None] / 2
        parts = jnp.exp(gammaln(jnp.where(raised > 0, raised, 1)) - gammaln(shapes))
        diverges = ((raised <= 0) & (self.weights > 0)).any(-1)
        value = jnp.where(
            diverges, jnp.inf, (math.sqrt(2) * self._safe_scale) ** order * self._average(parts)
        )
        return jnp.where(self.scale == 0, self.point**order, value)

    def log_moment(self, order: int = 1) -> Float[Array, "*batch"]:
        """`E[log(x) ** order]`, for a whole order."""
        if not isinstance(order, int) or order < 0:
            raise ValueError(f"order is {order!r}, but it must be a whole number that is not negative")
        shapes = self._shapes.astype(self.weights.dtype)
        cumulants = [polygamma(n, shapes) / 2 ** (n + 1) for n in range(max(order, 1))]
        cumulants[0] += jnp.log(math.sqrt(2) * self._safe_scale)[..., None]
        moments = [jnp.ones_like(cumulants[0])]
        for n in range(order):
            moments.append(
                jnp.stack([math.comb(n, j) * cumulants[j] * moments[n - j] for j in range(n + 1)]).sum(0)
            )
        return jnp.where(self.scale == 0, log(self.point) ** order, self._average(moments[-1]))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x = as_float(x, "x")
        index = np.arange(self.weights.shape[-1])
        square = (x / self._safe_scale) ** 2
        parts = log_power(square[..., None], index) - log_even_moment(index).astype(square.dtype)
        density = (
            logsumexp(log(self.weights) + parts)
            - square / 2
            - jnp.log(self._safe_scale * math.sqrt(math.pi / 2))
        )
        return jnp.where(
            self.scale == 0, jnp.where(x == self.point, 0, -jnp.inf), jnp.where(x < 0, -jnp.inf, density)
        )

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x = as_float(x, "x")
        half = jnp.minimum((jnp.maximum(x, 0) / self._safe_scale) ** 2 / 2, jnp.finfo(x.dtype).max)
        shapes = self._shapes
        gaps = log_power(half[..., None], shapes) - half[..., None] - log_gamma(shapes + 1).astype(half.dtype)
        below, above = self._tails(gaps, gammainc(len(shapes) + 0.5, half), erfc(sqrt(half)))
        return log(jnp.where(self.scale == 0, x >= self.point, below)), log(
            jnp.where(self.scale == 0, x < self.point, above)
        )

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        part_key, draw_key = jax.random.split(key)
        shapes = Categorical(self.weights).sample(part_key, shape).astype(self.weights.dtype) + 0.5
        draws = self.scale * jnp.sqrt(2 * draw_gamma(draw_key, shapes, shapes.shape, shapes.dtype))
        return jnp.where(self.scale == 0, self.point, draws)

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        high = jnp.where(q == 1, jnp.inf, self._safe_scale * (math.sqrt(2 * self.weights.shape[-1]) + 12))
        return jnp.where(
            self.scale == 0, self.point, continuous_quantile(self, q, jnp.zeros_like(high), high)
        )

    @property
    def _shapes(self) -> np.ndarray:
        return np.arange(self.weights.shape[-1]) + 0.5

    @property
    def _safe_scale(self) -> Float[Array, "*batch"]:
        return jnp.where(self.scale == 0, 1, self.scale)

    def _tails(self, log_gaps: Float[Array, "... parts"], below: Array, above: Array) -> tuple[Array, Array]:
        """Both tails from two special functions, as sums of positive terms.

        A gap is what the lower tail loses from one component to the next. `below` is that of the component
        after the last, and `above` the upper tail of the first.
        """
        gaps = jnp.exp(log_gaps)
        axis = self.weights.ndim - 1
        up_to, onwards = (jax.lax.cumsum(self.weights, axis, reverse) for reverse in (False, True))
        return below + (gaps * up_to).sum(-1), above + (gaps[..., :-1] * onwards[..., 1:]).sum(-1)

    def _average(self, values: ArrayLike) -> Float[Array, "..."]:
        return (self.weights * jnp.asarray(values, self.weights.dtype)).sum(-1)


class Perturbed(Distribution):
    """The law of `x * Gamma(k, rate) ** -0.5`, where `x` is a chi mixture or a known value."""

    x: ChiMixture | Float[Array, "*batch"]
    rate: Float[Array, "*batch"]
    k: int = eqx.field(static=True)
    reparameterised: ClassVar[bool] = False

    @property
    @compiled
    def mean(self) -> Float[Array, "*batch"]:
        return (
            self._x_moments[0]
            * jnp.sqrt(self.rate)
            * math.exp(math.lgamma(self.k - 0.5) - math.lgamma(self.k))
        )

    @property
    @compiled
    def var(self) -> Float[Array, "*batch"]:
        mean, var = self._x_moments
        if self.k == 1:
            return jnp.where(mean == 0, 0, jnp.inf).astype(mean.dtype)
        return (var + mean**2) * self.rate / (self.k - 1) - self.mean**2

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        y = as_float(x, "x")
        k = self.k
        known = self.x.point if isinstance(self.x, ChiMixture) else self.x
        inside = (y > 0) & (known > 0)
        safe = jnp.where(inside, y, 1)
        gamma = self.rate * (jnp.where(inside, known, 1) / safe) ** 2
        density = k * quick_log(gamma) - gamma - quick_log(safe) + math.log(2) - math.lgamma(k)
        density = jnp.where(inside, density, jnp.where((y == 0) & (known == 0), 0, -jnp.inf))
        if not isinstance(self.x, ChiMixture):
            return density
        _, common, parts = evidence_terms(self.x._safe_scale**2, y, self.rate, k, self.x.weights.shape[-1])
        mixed = jnp.where(y < 0, -jnp.inf, common + logsumexp(log(self.x.weights) + parts))
        return jnp.where(self.x.scale == 0, density, mixed)

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        y = jnp.maximum(as_float(x, "x"), 0)
        known = self.x.point if isinstance(self.x, ChiMixture) else self.x
        gamma = self.rate * ratio(known, y, jnp.inf) ** 2
        below = gammaincc(self.k, gamma)
        above = gammainc(self.k, gamma)
        if isinstance(self.x, ChiMixture):
            spread = 2 * self.rate * self.x._safe_scale**2
            shapes = self.x._shapes
            k = self.k
            share = 1 / (1 + ratio(spread, y**2, jnp.inf))
            rest = spread / (y**2 + spread)
            counts = (log_gamma(shapes + k) - log_gamma(shapes + 1) - math.lgamma(k)).astype(share.dtype)
            gaps = log_power(share[..., None], shapes) + k * log(rest)[..., None] + counts
            mixed = self.x._tails(gaps, betainc(len(shapes) + 0.5, k, share), betainc(k, 0.5, rest))
            below, above = (
                jnp.where(self.x.scale == 0, *pair) for pair in zip((below, above), mixed, strict=True)
            )
        return log(below), log(above)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        x_key, noise_key = jax.random.split(key)
        x = (
            self.x.sample(x_key, shape)
            if isinstance(self.x, ChiMixture)
            else jnp.broadcast_to(self.x, shape + self.x.shape)
        )
        if self.k <= _MOST_SUMMED_EXPONENTIALS:
            gamma = jax.random.exponential(noise_key, (self.k, *x.shape), x.dtype).sum(0)
        else:
            gamma = draw_gamma(noise_key, self.k, x.shape, x.dtype)
        return x * jnp.sqrt(self.rate / jnp.maximum(gamma, jnp.finfo(x.dtype).tiny))

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        high = self.mean / (1 - q)  # Markov's inequality
        return continuous_quantile(self, q, jnp.zeros_like(high), high)

    @property
    def _x_moments(self) -> tuple[Array, Array]:
        return (
            (self.x.mean, self.x.var) if isinstance(self.x, ChiMixture) else (self.x, jnp.zeros_like(self.x))
        )


def evidence_terms(
    square_scale: Array, y: Array, rate: Array, k: int, parts: int
) -> tuple[Array, Array, Array]:
    """What `y` says of a chi mixture: the factor on its squared scale, and the log densities in two terms."""
    spread = 2 * rate * square_scale
    total = y**2 + spread
    common = k * quick_log(spread / (2 * total)) - quick_log(total) / 2 + math.log(2) - math.lgamma(k)
    return y**2 / total, common, reweighting(y**2 / total, k, parts)


def reweighting(share: Array, k: int, parts: int) -> Float[Array, "... parts"]:
    index = np.arange(parts)
    growth = log_even_moment(index + k) - log_even_moment(index)
    return log_power(share[..., None], index.astype(share.dtype)) + growth.astype(share.dtype)


class FoldedNormal(Distribution):
    """The law of `abs(N(centre, scale ** 2))`."""

    centre: Float[Array, "*batch"]
    scale: Float[Array, "*batch"]
    reparameterised: ClassVar[bool] = True
    _needs_path: ClassVar[bool] = False

    @property
    @compiled
    def mean(self) -> Float[Array, "*batch"]:
        z = self.centre / (self.scale * math.sqrt(2))
        return self.scale * math.sqrt(2 / math.pi) * jnp.exp(-(z**2)) + self.centre * jax.scipy.special.erf(z)

    @property
    @compiled
    def var(self) -> Float[Array, "*batch"]:
        return self.centre**2 + self.scale**2 - self.mean**2

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x = as_float(x, "x")
        sides = (jax.scipy.stats.norm.logpdf(side, self.centre, self.scale) for side in (x, -x))
        return jnp.where(x < 0, -jnp.inf, jnp.logaddexp(*sides))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return jnp.abs(
            self.centre + self.scale * jax.random.normal(key, shape + self.centre.shape, self.centre.dtype)
        )
