"""Switching autoregressions."""

from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.arrays import namespace, ratio
from filtrax.core.guessing import guessing_data
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import optional_parameter, parameter, replace, require_count
from filtrax.core.series import scalar_series, typical_variance
from filtrax.models.hmm.emissions.clusters import memberships
from filtrax.models.hmm.emissions.gaussian import Gaussian, ScalarRegressive, scalar_fields
from filtrax.models.hmm.emissions.regression import POOLED, Lagging, guess_lines


class Autoregressive(ScalarRegressive, Lagging):
    """An autoregression in each state.

        y[t] ~ N(intercept[state] + coefficients[state] @ (y[t - 1], y[t - 2], ...), scale[state] ** 2)

    A step whose lag is missing, or precedes the data, carries no evidence. For an autoregression about a
    switching mean, see `MarkovAutoregression`.

    Args:
        intercept: `(states,)`, or a scalar that all states share, in fits too.
        coefficients: `(states, lags)`, from lag one up; or one row for all.
        scale: The shocks' standard deviation: `(states,)`, or a scalar.
        slopes: `(states, inputs)`, or one row for all. The mean gains `slopes[state] @ inputs[t]`.

    Example:
        >>> emission = fx.emissions.Autoregressive([0.0, 1.0], [[0.5], [-0.5]], 1.0)
        >>> emission.given(jnp.array([4.0])).mean  # in each state, after y = 4
        Array([ 2., -1.], dtype=float32)

    References:
        Hamilton (1990), Analysis of time series subject to changes in regime, *Journal of Econometrics* 45,
        39-70.
    """

    intercept: Float[Array, "*states"] = parameter()
    coefficients: Float[Array, "states lags"] = parameter()
    scale: Float[Array, "*states"] = parameter("scale")
    slopes: Float[Array, "states inputs"] | None = optional_parameter()
    ranks: ClassVar[dict[str, tuple[int, ...]]] = {"intercept": (0,), "coefficients": (1,), "scale": (0,)}

    @classmethod
    def from_data(cls, y: Any, states: int, lags: int = 1, *, inputs: Any = None) -> Self:
        """A starting guess: each state gets the autoregression of one cluster of the observations.

        Args:
            y: One scalar series, or a list of them.
            states: How many there are.
            lags: The order of the autoregression.
            inputs: Regressors, with time leading. The guess then has `slopes`.
        """
        series = scalar_series(y, cls.__name__)
        lags = require_count("lags", lags)
        if inputs is None:
            return cls(*_guess(series, states, lags, None))
        return cls(
            **scalar_fields(*guess_lines(series, guessing_data(y, inputs).u[""], states, lags, None), lags)
        )

    def another_start(self, y: Float[Array, " time"], states: int, key: PRNGKeyArray) -> Self:
        guess = zip(self.ranks, _guess(y, states, self.lags, key), strict=True)
        return replace(self, **{name: self.fitted_to(name, value) for name, value in guess})

    @property
    def lags(self) -> int:
        return self.coefficients.shape[-1]

    def given(self, past: Float[Array, " lags"]) -> Gaussian:
        mean = self.intercept + linalg.matvec(self.coefficients, past)
        return Gaussian(mean[0] if len(mean) == 1 else mean, self.scale)


@numpy_or_jit
def _guess(
    y: Float[Array, " time"], states: int, lags: int, key: PRNGKeyArray | None
) -> tuple[Array, Array, Array]:
    """An autoregression for each cluster of the observations."""
    xp = namespace(y)
    level = xp.nanmean(y)
    padded = xp.pad(y - level, (lags, 0), constant_values=np.nan)
    shifted = [padded[lags - lag : len(padded) - lag] for lag in range(lags + 1)]
    rows = xp.stack([shifted[0], xp.ones_like(y), *shifted[1:]])
    rows = xp.where(xp.isnan(rows).any(0), 0, rows)
    weights = (1 - POOLED) * memberships(y, states, key) + POOLED / states

    def regression(weights: Array) -> Array:
        products = linalg.gram(rows * xp.sqrt(weights))
        line = linalg.solve_psd(products[1:, 1:], products[1:, :1])[:, 0]
        return xp.append(line, ratio(products[0, 0] - (line * products[0, 1:]).sum(), products[1, 1]))

    fits = xp.stack([regression(column) for column in weights.T])
    slopes = fits[:, 1:-1]
    scale = xp.sqrt(xp.maximum(fits[:, -1], typical_variance(y) / 100))
    return fits[:, 0] + (1 - slopes.sum(1)) * level, slopes, scale
