"""The von Mises law of an angle."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core import control
from filtrax.core.angles import TURN, wrap
from filtrax.core.arrays import as_float, log, logsumexp
from filtrax.core.distribution import Distribution, as_leaf
from filtrax.core.draws import tied
from filtrax.distributions.inversion import continuous_quantile

_NODES = 32
# An integral ends where the log density has fallen by this much.
_MOST_FALL = 40.0
# Each fails with a chance under 0.35, so they all do less than once in 1e15 draws.
_ENOUGH_ATTEMPTS = 33


class VonMises(Distribution):
    """The law of an angle in radians, with a density proportional to `exp(concentration * cos(x - mean))`.

    The density repeats with each turn, and draws lie between -pi and pi. The variance, distribution
    function and quantiles measure the angle from `mean - pi` to `mean + pi`.

    Args:
        mean: The likeliest direction.
        concentration: Zero for a uniform angle. When it is large the variance is about its inverse.

    Example:
        >>> law = fx.distributions.VonMises(3.0, 25.0)
        >>> round(float(law.log_prob(-3.0)), 2), round(float(law.std), 2)
        (-0.31, 0.2)

    References:
        Mardia and Jupp (2000), *Directional Statistics*, section 3.5.4.
    """

    mean: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    concentration: Float[Array, "*batch"] = eqx.field(converter=as_leaf)
    _field_ranks: ClassVar[tuple[int, ...]] = (0, 0)

    @property
    def var(self) -> Float[Array, "*batch"]:
        """The mean squared angle from `mean`, which is not the circular variance."""
        points, log_weights = self._quadrature(jnp.zeros_like(self.mean))
        return 2 * (points**2 * jnp.exp(log_weights)).sum(-1)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        return _log_density(as_float(x, "x") - self.mean, self.concentration)

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        error = as_float(x, "x") - self.mean
        distance = jnp.where(error < 0, -error, error)
        far = logsumexp(self._quadrature(jnp.minimum(distance, math.pi))[1])
        near = jnp.log1p(-jnp.exp(far))
        return jnp.where(error < 0, far, near), jnp.where(error < 0, near, far)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        mean, concentration = jnp.broadcast_arrays(self.mean, jax.lax.stop_gradient(self.concentration))
        key, concentration = tied(key, concentration)
        dtype = jnp.result_type(mean, concentration)

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, errors, kept = state
            uniform = jax.random.uniform(jax.random.fold_in(key, count), (2, *errors.shape), dtype)
            # Rejection from a wrapped Cauchy law, in half angles so that nothing cancels.
            half = jnp.arctan(jnp.tan(math.pi * (uniform[0] - 0.5)) / jnp.sqrt(1 + 4 * concentration))
            fall = 2 * concentration * jnp.sin(half) ** 2
            rejected = uniform[1] > (0.5 + fall) * jnp.exp(0.5 - fall)
            return count + 1, jnp.where(kept, errors, 2 * half), kept | ~rejected | ~(concentration >= 0)

        blank = jnp.zeros(shape + mean.shape, dtype)
        _, errors, _ = control.retry(
            lambda state: ~state[2].all(), attempt, (jnp.int32(0), blank, blank != 0), _ENOUGH_ATTEMPTS
        )
        return jnp.where(concentration >= 0, wrap(mean + errors), jnp.nan)

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        mean = self._in_full()[0].mean
        return continuous_quantile(self, q, mean - math.pi, mean + math.pi)

    def _quadrature(self, start: Float[Array, "..."]) -> tuple[Array, Array]:
        """Gauss-Legendre points from `start` to pi, measured from the mean, and the log mass at each."""
        fixed, concentration = jax.lax.stop_gradient((start, self.concentration))
        height = jnp.sin(fixed / 2) ** 2 + _MOST_FALL / (2 * concentration)
        end = 2 * jnp.arcsin(jnp.sqrt(jnp.minimum(height, 1)))
        width = jnp.maximum(end - start, 0)[..., None]
        nodes, weights = (part.astype(width.dtype) for part in np.polynomial.legendre.leggauss(_NODES))
        points = start[..., None] + width * (nodes + 1) / 2
        return points, log(width * weights / 2) + _log_density(points, self.concentration[..., None])


def _log_density(error: Float[Array, "..."], concentration: Float[Array, "..."]) -> Float[Array, "..."]:
    density = -2 * concentration * jnp.sin(error / 2) ** 2 - jnp.log(TURN * i0e(concentration))
    # JAX gives `i0e` the slope of an even function at zero, where only the right-hand one applies.
    density = jnp.where(concentration == 0, concentration * jnp.cos(error) - math.log(TURN), density)
    return jnp.where(concentration < 0, jnp.nan, density)
