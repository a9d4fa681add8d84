"""The binomial and negative binomial laws."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import betainc
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from filtrax.core.arrays import as_float, epsilon, is_concrete, log, on_device, quick_log, select
from filtrax.core.distribution import as_leaf
from filtrax.core.draws import tied
from filtrax.distributions.count_draws import MOST_SEARCHED, by_rejection, by_search
from filtrax.distributions.discrete import Discrete, is_no_count
from filtrax.distributions.gamma_draws import draw_gamma
from filtrax.distributions.inversion import whole_quantile
from filtrax.distributions.poisson import Poisson, log_poisson

# From here on, five terms of Stirling's series are good to 2e-13.
_SHIFT = 8


def _as_count(value: Any) -> Array:
    """A constant stays known under `jit`, so that a state of this law has a known number of labels."""
    if isinstance(value, jax.Array) or not is_concrete(value):
        return jnp.asarray(value)
    array = np.asarray(value)
    return on_device(
        array.astype(np.int32) if (array == array // 1).all() and abs(array).max() < 2**31 else array
    )


class Binomial(Discrete):
    """The number of successes in `count` trials.

    Args:
        count: How many trials there are: a whole number, which may be zero.
        prob: The chance of each. At 0 and 1 the gradient is still finite.

    Example:
        >>> round(float(fx.distributions.Binomial(4, 0.5).cdf(1)), 4)
        0.3125

    References:
        Loader (2000), Fast and accurate computation of binomial probabilities.
    """

    count: Array = eqx.field(converter=_as_count)
    prob: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    _field_ranks: ClassVar[tuple[int, ...]] = (0, 0)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        """`count * prob`."""
        return self.count * self.prob

    @property
    def var(self) -> Float[Array, "*batch"]:
        """`count * prob * (1 - prob)`."""
        return self.mean * (1 - self.prob)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        """Draws from every law in the batch, with `shape` leading.

        It avoids JAX's sampler, which fails under `shard_map` and hangs on a probability of minus zero.
        """
        mean = self.mean
        n, p = (
            jnp.broadcast_to(stop_gradient(part).astype(mean.dtype), shape + mean.shape)
            for part in (self.count, self.prob)
        )
        return _draw(*tied(key, n, p))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        k, n, p = self._with(x)
        possible = ~is_no_count(k) & (k <= n)
        k = jnp.where(possible, k, 0)
        # Independent Poisson counts, given their total: no large terms cancel.
        mass = log_poisson(k, n * p) + log_poisson(n - k, n * (1 - p)) - log_poisson(n, n)
        return jnp.where(is_no_count(n) | (p < 0) | (p > 1), jnp.nan, jnp.where(possible, mass, -jnp.inf))

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        k, n, p = self._with(x)
        inside = (k >= 0) & (k < n)
        first = jnp.where(inside, jnp.floor(k) + 1, 1)
        second = jnp.where(inside, n - jnp.floor(k), 1)
        below = jnp.where(inside, betainc(second, first, 1 - p), k >= n)
        return log(below), log(jnp.where(inside, betainc(first, second, p), k < 0))

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        zero = jnp.zeros_like(self.mean)
        return whole_quantile(self, q, zero, zero + self.count)

    def _with(self, x: ArrayLike) -> tuple[Array, Array, Array]:
        k = as_float(x, "x")
        dtype = jnp.result_type(k, self.prob)
        return k.astype(dtype), stop_gradient(self.count).astype(dtype), self.prob.astype(dtype)


@jax.jit
def _draw(key: PRNGKeyArray, n: Float[Array, "*shape"], p: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    rare = jnp.minimum(p, 1 - p)
    many = n * rare > MOST_SEARCHED
    few_key, many_key = jax.random.split(key)
    k = jnp.where(
        many,
        _many(many_key, jnp.where(many, n, 1e4), jnp.where(many, rare, 0.5), many),
        _few(few_key, jnp.where(many, 0, n), rare),
    )
    return jnp.where(p > 0.5, n - k, k).astype(int)


def _few(key: PRNGKeyArray, n: Float[Array, "*shape"], p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    first = jnp.exp(n * jnp.log1p(-p))
    return by_search(key, first, lambda k, mass: mass * (n - k) / (k + 1) * p / (1 - p), n)


def _many(
    key: PRNGKeyArray, n: Float[Array, "*shape"], p: Float[Array, "*shape"], wanted: Bool[Array, "*shape"]
) -> Float[Array, "*shape"]:
    law = Binomial(n, p)
    std = jnp.sqrt(law.var)
    b = 1.15 + 2.53 * std
    a = 0.0248 * b + 0.01 * p - 0.0873
    mode = jnp.floor((n + 1) * p)
    log_mass = _log_mass_beside(mode, n, p) if p.dtype == jnp.float64 else law.log_prob
    top = log_mass(mode) + quick_log((2.83 + 5.1 / b) * std)
    return by_rejection(key, log_mass, law.mean, 0.5, a, b, top, wanted)


def _log_mass_beside(
    mode: Float[Array, "*shape"], n: Float[Array, "*shape"], p: Float[Array, "*shape"]
) -> Callable[[Array], Array]:
    """The log mass but for a constant, in arithmetic that vectorises. It needs float64's spare digits."""
    successes, failures = mode + _SHIFT, n - mode + _SHIFT
    slope = quick_log(p * failures / ((1 - p) * successes))

    def log_factorial(k: Array, near: Array) -> Array:
        """Less a term linear in `k`. It is that of `k + _SHIFT`, with the extra factors divided out."""
        z = k + _SHIFT
        w = 1 / z
        series = w * (1 / 12 - w**2 * (1 / 360 - w**2 * (1 / 1260 - w**2 * (1 / 1680 - w**2 / 1188))))
        return (z + 0.5) * jax.lax.optimization_barrier(quick_log(z / near)) + series

    def log_mass(k: Array) -> Array:
        extra = math.prod((k + i) * (n - k + i) for i in range(1, _SHIFT + 1))
        mass = (k - mode) * slope - log_factorial(k, successes) - log_factorial(n - k, failures)
        return jnp.where((k >= 0) & (k <= n), mass + quick_log(extra), -jnp.inf)

    return log_mass


class NegativeBinomial(Discrete):
    """Counts more spread out than Poisson's, with variance `mean + mean ** 2 / size`.

    Args:
        mean: It may be zero, where the gradient is still finite.
        size: Positive. As it grows the law tends to Poisson's.

    Example:
        >>> float(fx.distributions.NegativeBinomial(4.0, 2.0).var)
        12.0
    """

    mean: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    size: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    _field_ranks: ClassVar[tuple[int, ...]] = (0, 0)

    @property
    def var(self) -> Float[Array, "*batch"]:
        """`mean + mean ** 2 / size`."""
        return self.mean + self.mean**2 / self.size

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        mean, size = stop_gradient(jnp.broadcast_arrays(self.mean, self.size))
        rate_key, count_key = jax.random.split(key)
        rate = mean / size * draw_gamma(rate_key, size, shape + size.shape, jnp.result_type(mean, size))
        return Poisson(rate).sample(count_key)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x = as_float(x, "x")
        k = jnp.where(is_no_count(x), 0, x)
        total = self.size + k
        share = total / (self.size + self.mean)
        parts = log_poisson(self.size, share * self.size) + log_poisson(k, share * self.mean)
        mass = parts - log_poisson(total, total) - jnp.log1p(k / self.size)
        return jnp.where(
            (self.mean < 0) | (self.size <= 0), jnp.nan, jnp.where(is_no_count(x), -jnp.inf, mass)
        )

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x = as_float(x, "x")
        passed = jnp.floor(jnp.where((x < 0) | (x == jnp.inf), 0, x)) + 1
        below = betainc(self.size, passed, self.size / (self.size + self.mean))
        above = betainc(passed, self.size, self.mean / (self.size + self.mean))
        outside = (x < 0) | (x == jnp.inf)
        tails = log(jnp.where(outside, x > 0, below)), log(jnp.where(outside, x < 0, above))
        # Past this the beta function loses more digits than Poisson's law differs by.
        return select(self.size**2 * epsilon(below) > 1 + self.mean, Poisson(self.mean).log_tails(x), tails)

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        high = self.mean + 12 * jnp.sqrt(self.var) + 40 * (1 + self.mean / self.size)
        found = whole_quantile(self, q, jnp.zeros_like(high), high)
        return jnp.where(q == 1, jnp.where(self.mean > 0, jnp.inf, 0), found)
