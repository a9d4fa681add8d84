"""The basic stochastic volatility model."""

from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.arrays import namespace, ratio
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import parameter, require_shape
from filtrax.core.series import scalar_series
from filtrax.distributions.normal import Normal
from filtrax.models.state_space import StateSpace

_GRID_DEVIATIONS = 8.0
_GUESSED_PERSISTENCE = 0.95


class StochasticVolatility(StateSpace):
    """`x' = mu + phi * (x - mu) + sigma * u` and `y = beta * exp(x / 2) * v`, from a stationary start.

    The data identifies only `beta * exp(mu / 2)`, so the default fit holds `mu`.
    """

    mu: Float[Array, ""] = parameter()
    phi: Float[Array, ""] = parameter("correlation")
    sigma: Float[Array, ""] = parameter("positive")
    beta: Float[Array, ""] = parameter("positive")

    @classmethod
    def from_data(cls, y: Any) -> Self:
        """The log variance's spread is read from how far the mean square exceeds the squared mean size."""
        return cls(*_guess(scalar_series(y, cls.__name__)))

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def confounded(self) -> tuple[str, ...]:
        return "mu", "beta"

    def check_shapes(self) -> None:
        for name in ("mu", "phi", "sigma", "beta"):
            require_shape(name, getattr(self, name), ())

    def initial_law(self) -> Normal:
        return Normal(self.mu, self.sigma**2 / (1 - self.phi**2))

    def transition_law(self, x: Array, t: Array) -> Normal:
        return Normal(self.mu + self.phi * (x - self.mu), self.sigma**2)

    def observation_law(self, x: Array, t: Array) -> Normal:
        return Normal(jnp.zeros_like(x), self.beta**2 * jnp.exp(x))

    def state_range(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        law = self.initial_law()
        return law.mean - _GRID_DEVIATIONS * law.std, law.mean + _GRID_DEVIATIONS * law.std


@numpy_or_jit
def _guess(returns: Float[Array, " time"]) -> tuple[Array, Array, Array, Array]:
    xp = namespace(returns)
    size = xp.nanmean(xp.abs(returns))
    square = xp.nanmean(returns**2)
    spread = xp.clip(4 * xp.log(ratio(2 / xp.pi * square, size**2, 1)), 0.1, 3)
    beta = xp.sqrt(xp.where(square > 0, square, 1)) * xp.exp(-spread / 4)
    phi = xp.full_like(beta, _GUESSED_PERSISTENCE)
    return xp.zeros_like(beta), phi, xp.sqrt(spread * (1 - phi**2)), beta
