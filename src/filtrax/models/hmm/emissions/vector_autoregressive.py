"""Switching vector autoregressions."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.constraints import Constraint
from filtrax.core.guessing import guessing_data
from filtrax.core.model import Origin
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import optional_parameter, parameter, replace, require_count, require_shape
from filtrax.models.hmm.emissions.multivariate import MultivariateGaussian, as_cov
from filtrax.models.hmm.emissions.regression import Lagging, Regression, guess_lines


class VectorAutoregressive(Lagging):
    """A vector autoregression in each state.

        y[t] ~ N(intercept[state] + sum over l of coefficients[state, l] @ y[t - 1 - l], cov[state])

    A parameter is shared by all states if its first axis has length one. Any components of `y[t]` may be
    missing, but a step with a missing lag carries no evidence.

    Args:
        intercept: `(states, p)`.
        coefficients: `(states, lags, p, p)`.
        cov: `(states, p, p)`, or `(states, p)` for the variances of a diagonal one.
        slopes: `(states, p, inputs)`. If given, `slopes[state] @ inputs[t]` is added to the mean.

    Example:
        >>> swap = [[0, 1], [1, 0]]
        >>> emission = fx.emissions.VectorAutoregressive([[0, 0], [5, 5]], [[swap]], [[1, 1]])
        >>> emission.given(jnp.array([[1.0, 2.0]])).mean.tolist()  # in each state, after y = (1, 2)
        [[2.0, 1.0], [7.0, 6.0]]

    References:
        Krolzig (1997), *Markov-Switching Vector Autoregressions*, chapter 6.
    """

    intercept: Float[Array, "states p"] = parameter()
    coefficients: Float[Array, "states lags p p"] = parameter()
    cov: Float[Array, "states p *p"] = parameter("covariance")
    slopes: Float[Array, "states p inputs"] | None = optional_parameter()
    ranks: ClassVar[dict[str, tuple[int, ...]]] = {"intercept": (1,), "coefficients": (3,), "cov": (2, 1)}

    @classmethod
    def from_data(
        cls, y: Any, states: int, lags: int = 1, diagonal: bool = False, *, inputs: Any = None
    ) -> Self:
        """A starting guess, from clusters of the observations.

        Args:
            y: One series shaped `(time, p)`, or a list of them.
            states: How many there are.
            lags: The order of the autoregression.
            diagonal: Whether the covariances are diagonal, and stay so in a fit.
            inputs: Regressors, with time leading. The guess then has `slopes`.
        """
        series, u, _ = guessing_data(y, inputs)
        lags = require_count("lags", lags)
        fields: dict[str, Any] = _fields(
            *guess_lines(series, u.get(""), states, lags, None), lags, bool(diagonal)
        )
        slopes = fields.pop("slopes")
        return cls(**fields, slopes=slopes if u else None)

    def another_start(self, y: Float[Array, "time p"], states: int, key: PRNGKeyArray) -> Self:
        return self._guessed(y, None, states, key)

    @property
    def lags(self) -> int:
        return self.coefficients.shape[1]

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self.intercept.shape[-1:]

    @property
    def least_variance(self) -> Float[Array, " p"]:
        return self._plain.least_variance

    def check_shapes(self) -> None:
        super().check_shapes()
        why = f", as intercept has {self.observation_shape[0]} components"
        square = self.observation_shape * 2
        require_shape("coefficients", self.coefficients, self.coefficients.shape[:2] + square, why=why)
        require_shape("cov", self.cov, self.cov.shape[:1] + square, self.cov.shape[:1] + square[:1], why=why)

    def constraint_of(self, name: str) -> Constraint:
        return self._plain.constraint_of(name) if name == "cov" else super().constraint_of(name)

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        std = jnp.sqrt(linalg.diagonal(self._plain._full))
        if name == "coefficients":
            return 0.3 * linalg.outer(std.mean(0), 1 / std.mean(0))
        return (
            self.fitted_to("slopes", std[..., None]) if name == "slopes" else self.fitted_to("intercept", std)
        )

    def rejects(self, y: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        return jnp.isinf(y)

    def given(self, past: Float[Array, "lags p"]) -> MultivariateGaussian:
        return replace(self._plain, mean=self.intercept + (self.coefficients * past[:, None]).sum((1, 3)))

    def evidence(self, y: Float[Array, " p"], past: Float[Array, "lags p"]) -> Float[Array, " states"]:
        y, past = _without_missing_lags(y, past)
        return self.given(past).evidence(y, past)

    def increments(self, y: Array, past: Array, origin: Origin) -> Regression:
        return self._increments(y, past, None, origin)

    def _covariances(self) -> Float[Array, "states p p"]:
        return self._plain._full

    def _errors(self, y: Array, past: Array, origin: Any) -> tuple[Array, Array, Array]:
        y, past = _without_missing_lags(y, past)
        return self.given(past)._errors(y, past, origin.given(past))

    def _precisions(self) -> Float[Array, "states p p"]:
        return self._plain._precisions()

    def _with_noise_fitted(self, squares: Array, cases: Array, free: Any, floor: Array) -> Self:
        return replace(self, cov=self._plain._with_noise_fitted(squares, cases, free, floor).cov)

    def _guessed_fields(self, lines: Array, variances: Array) -> dict[str, Array]:
        return _fields(lines, variances, self.lags, self._plain._is_diagonal)

    @property
    def _plain(self) -> MultivariateGaussian:
        return replace(object.__new__(MultivariateGaussian), mean=self.intercept, cov=self.cov, slopes=None)


def _without_missing_lags(y: Array, past: Array) -> tuple[Array, Array]:
    return jnp.where(jnp.isnan(past).any(), jnp.nan, y), jnp.nan_to_num(past)


@numpy_or_jit
def _fields(lines: Array, variances: Array, lags: int, diagonal: bool) -> dict[str, Array]:
    states, size = variances.shape
    end = 1 + lags * size
    return {
        "intercept": lines[..., 0],
        "coefficients": lines[..., 1:end].reshape(states, size, lags, size).swapaxes(1, 2),
        "cov": as_cov(variances, diagonal),
        "slopes": lines[..., end:],
    }
