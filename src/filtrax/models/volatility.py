"""The stochastic volatility model."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import control
from filtrax.core.arrays import namespace, ratio
from filtrax.core.model import Method
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import optional_parameter, parameter, require_shape
from filtrax.core.recursion import Recursion
from filtrax.core.series import scalar_series
from filtrax.distributions.normal import LOG_2PI, Normal
from filtrax.distributions.student_t import StudentT, normal_score
from filtrax.methods.grid import Grid
from filtrax.models.state_space import StateSpace

_GRID_DEVIATIONS = 8.0
_GUESSED_PERSISTENCE = 0.95
_GUESSED_DF = 15.0
_LARGEST_EXPONENT = 700.0
# Its kernel is then made anew at each step.
_POINTS_WITH_LEVERAGE = 128


class StochasticVolatility(StateSpace):
    """Returns whose log variance is a stationary autoregression.

        x[t + 1] = mu + phi * (x[t] - mu) + sigma * u[t]
        y[t]     = beta * exp(x[t] / 2) * v[t]

    `u` and `v` are standard normal, and `x` starts from its stationary law. The default filter is a `Grid`,
    so `fit` gives maximum likelihood with standard errors. The data identifies only `beta * exp(mu / 2)`, so
    the default fit holds `mu`.

    Args:
        mu: The mean of `x`.
        phi: Its persistence, between -1 and 1.
        sigma: The standard deviation of its shocks.
        beta: The scale of `y` when `x` is zero.
        rho: Leverage: the correlation of `u[t]` with `v[t]`, so that a fall can raise the next day's
            volatility. By default there is none, which is far quicker.
        df: If given, `v` is Student's t with these degrees of freedom, and `rho` is the correlation of `u`
            with its normal score.

    Example:
        >>> model = fx.StochasticVolatility(mu=0.0, phi=0.8, sigma=0.6, beta=1.0)
        >>> fx.filter(model, [0.0]).filtered.mean.round(2)  # N(0, 1), tilted by exp(-x / 2)
        Array([-0.5], dtype=float32)

    References:
        Taylor (1986), *Modelling Financial Time Series*.
        Harvey and Shephard (1996), Estimation of an asymmetric stochastic volatility model for asset returns,
        *Journal of Business and Economic Statistics* 14, 429-434.
    """

    mu: Float[Array, ""] = parameter()
    phi: Float[Array, ""] = parameter("correlation")
    sigma: Float[Array, ""] = parameter("positive")
    beta: Float[Array, ""] = parameter("positive")
    rho: Float[Array, ""] | None = optional_parameter("correlation")
    df: Float[Array, ""] | None = optional_parameter("positive")

    @classmethod
    def from_data(cls, y: Any, leverage: bool = False, student_t: bool = False) -> Self:
        """A starting guess, from how far the mean square of `y` exceeds its squared mean size.

        Args:
            y: One series of returns with mean zero, or a list of them.
            leverage: Whether the model has a `rho` to fit.
            student_t: Whether it has a `df` to fit.

        Returns:
            A model to hand to `fit`.
        """
        series = scalar_series(y, cls.__name__)
        rho: Any = np.zeros((), series.dtype) if leverage else None
        df: Any = np.asarray(_GUESSED_DF, series.dtype) if student_t else None
        return cls(*_guess(series), rho=rho, df=df)

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def confounded(self) -> tuple[str, ...]:
        return "mu", "beta"

    def check_shapes(self) -> None:
        for name in ("mu", "phi", "sigma", "beta", "rho", "df"):
            if (value := getattr(self, name)) is not None:
                require_shape(name, value, ())

    def initial_law(self) -> Normal:
        return Normal(self.mu, self.sigma**2 / (1 - self.phi**2))

    def transition_law(self, x: Array, t: Array) -> Normal:
        return Normal(self.mu + self.phi * (x - self.mu), self.sigma**2)

    def observation_law(self, x: Array, t: Array) -> Normal | StudentT:
        if self.df is None:
            return Normal(jnp.zeros_like(x), self.beta**2 * jnp.exp(x))
        return StudentT(self.df, jnp.zeros_like(x), self.beta * jnp.exp(x / 2))

    def _quick_evidence(self, x: Array, y: Array) -> Array | None:
        """The law would take the logarithm of an exponential, a quarter of a particle filter's time."""
        is_own = type(self).observation_law is StochasticVolatility.observation_law
        # In float32 another rounding would change some ancestors, and so the results for a key.
        if not is_own or self.df is not None or x.dtype != jnp.float64:
            return None
        squared = (y / self.beta) ** 2 * jnp.exp(jnp.minimum(-x, _LARGEST_EXPONENT))
        return -(x + squared + (LOG_2PI + 2 * jnp.log(self.beta))) / 2

    def recursion(self) -> Recursion:
        return Grid(_POINTS_WITH_LEVERAGE).recursion(self) if self._reacts else super().recursion()

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        if not self._reacts:
            return super().sample(key, steps)

        def advance(x: Array, keys: PRNGKeyArray) -> tuple[Array, tuple[Array, Array]]:
            y = self.observation_law(x, jnp.int32(0)).sample(keys[0])
            return self._move_after(x, y).sample(keys[1]), (x, y)

        first, rest = jax.random.split(key)
        return control.scan(advance, self.initial_law().sample(first), jax.random.split(rest, (steps, 2)))[1]

    @property
    def _reacts(self) -> bool:
        return self.rho is not None

    def _move_after(self, x: Array, y: Array) -> Normal:
        assert self.rho is not None
        shock = jnp.nan_to_num(y) / self.beta * jnp.exp(-x / 2)
        score = shock if self.df is None else normal_score(shock, self.df)
        rho = jnp.where(jnp.isnan(y), 0, self.rho)
        mean = self.mu + self.phi * (x - self.mu) + self.sigma * rho * score
        return Normal(mean, self.sigma**2 * (1 - rho**2))

    def _finer_methods(self) -> Sequence[Method]:
        return (
            [Grid(2 * _POINTS_WITH_LEVERAGE), *Grid()._finer()] if self._reacts else super()._finer_methods()
        )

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
