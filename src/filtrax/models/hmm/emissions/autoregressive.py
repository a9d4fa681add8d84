"""Switching autoregressions."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from filtrax.core import control, linalg
from filtrax.core.arrays import namespace, ratio
from filtrax.core.distribution import Distribution
from filtrax.core.model import Origin
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import parameter, replace, require_count
from filtrax.core.series import scalar_series, typical_variance
from filtrax.models.hmm.emissions.built_in import BuiltIn
from filtrax.models.hmm.emissions.clusters import memberships
from filtrax.models.hmm.emissions.gaussian import Gaussian, scale_update
from filtrax.models.hmm.emissions.regime_forecast import forecast_regimes

_POOLED = 0.3


class Regression(NamedTuple):
    """Products of the regressors `z = (1, lags - level)` and of the origin's residual `e`."""

    zz: Float[Array, "states terms terms"]
    ez: Float[Array, "states terms"]
    ee: Float[Array, " states"]


class Autoregressive(BuiltIn):
    """`y[t] ~ N(intercept[state] + coefficients[state] @ (y[t - 1], y[t - 2], ...), scale[state] ** 2)`.

    `coefficients` is `(states, lags)`. `intercept` and `scale` are shared by all states if scalar, and
    `coefficients` if it has one row. A step with a missing lag carries no evidence.
    """

    intercept: Float[Array, "*states"] = parameter()
    coefficients: Float[Array, "states lags"] = parameter()
    scale: Float[Array, "*states"] = parameter("scale")
    ranks: ClassVar[dict[str, tuple[int, ...]]] = {"intercept": (0,), "coefficients": (1,), "scale": (0,)}

    @classmethod
    def from_data(cls, y: Any, states: int, lags: int = 1) -> Self:
        return cls(*_guess(scalar_series(y, cls.__name__), states, require_count("lags", lags), None))

    def another_start(self, y: Float[Array, " time"], states: int, key: PRNGKeyArray) -> Self:
        guess = zip(self.ranks, _guess(y, states, self.lags, key), strict=True)
        return replace(self, **{name: self.fitted_to(name, value) for name, value in guess})

    @property
    def lags(self) -> int:
        return self.coefficients.shape[-1]

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        return self.fitted_to("intercept", self.scale) if name == "intercept" else 0.3

    def compensated(self, anchor: Self, free: Any, level: Array) -> Self:
        return replace(
            self,
            intercept=self.intercept + self._offset(self.coefficients - anchor.coefficients, free, level),
        )

    def given(self, past: Float[Array, " lags"]) -> Gaussian:
        mean = self.intercept + linalg.matvec(self.coefficients, past)
        return Gaussian(mean[0] if len(mean) == 1 else mean, self.scale)

    def law(self) -> Distribution:
        raise NotImplementedError("an autoregression's law depends on its lags: use given(past).law()")

    def sample(self, key: PRNGKeyArray, state: Int[Array, ""]) -> Array:
        raise NotImplementedError("an autoregression's draw depends on its lags: use given(past).sample()")

    def sample_series(self, key: PRNGKeyArray, states: Int[Array, " time"]) -> Array:
        """Lags before the data are the first state's own mean, or zero if it has a unit root or worse."""
        shocks = Gaussian(self.intercept, self.scale).sample(key, states)
        coefficients = self.in_state("coefficients", states)

        def advance(past: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            y = given[0] + (given[1] * past).sum()
            return jnp.concatenate([y[None], past[:-1]]), y

        mean = ratio(self.in_state("intercept", states[0]), jnp.maximum(1 - coefficients[0].sum(), 0))
        return control.scan(advance, jnp.full(self.lags, mean), (shocks, coefficients))[1]

    def forecast(self, probs: Array, transitions: Array, past: Array) -> Distribution:
        intercept, scale = (jnp.broadcast_to(value, probs.shape) for value in (self.intercept, self.scale))
        coefficients = jnp.broadcast_to(self.coefficients, (len(probs), self.lags))
        return forecast_regimes(probs, transitions, past, intercept, coefficients, scale)

    def statistics(self, y: Array, past: Array, origin: Origin) -> Regression:
        error = jnp.atleast_1d(y - origin.model.given(past).mean)
        regressors = jnp.concatenate([jnp.ones(1, y.dtype), past - origin.level])
        return Regression(linalg.outer(regressors, regressors)[None], error[:, None] * regressors, error**2)

    def maximise(self, sums: Regression, free: Any, origin: Origin, floor: Array) -> Self:
        """One weighted least-squares problem in all the free intercepts and coefficients together."""
        states, terms = sums.ez.shape
        split = self.intercept.size
        moves = jnp.concatenate(
            [
                jnp.broadcast_to(getattr(free, name), getattr(self, name).shape).ravel()
                for name in ("intercept", "coefficients")
            ]
        )

        def centred(intercept: Array, coefficients: Array) -> Float[Array, "states terms"]:
            """A change of parameters, as it acts on the centred regressors."""
            slopes = jnp.broadcast_to(coefficients, (states, terms - 1))
            return jnp.column_stack([intercept + origin.level * slopes.sum(1), slopes])

        def unpack(unknowns: Array) -> tuple[Array, Array]:
            unknowns = jnp.where(moves, unknowns, 0)
            intercept = unknowns[:split]
            slopes = unknowns[split:].reshape(self.coefficients.shape)
            return intercept.reshape(self.intercept.shape) + self._offset(slopes, free, origin.level), slopes

        # Column `u` of a state's design is the change that unknown `u` makes.
        design = jax.vmap(lambda u: centred(*unpack(u)), out_axes=2)(jnp.eye(len(moves), dtype=sums.ez.dtype))
        current = centred(
            self.intercept - origin.model.intercept, self.coefficients - origin.model.coefficients
        )
        weighted = design * jnp.broadcast_to((self.scale.min() / self.scale) ** 2, states)[:, None, None]
        normal = jnp.einsum("kiu,kij,kjv->uv", weighted, sums.zz, design, precision="highest")
        slope = (weighted * (sums.ez - linalg.matvec(sums.zz, current[:, None]))[..., None]).sum((0, 1))
        intercept, coefficients = unpack(linalg.solve_psd(normal, slope[:, None])[:, 0])

        change = current + centred(intercept, coefficients)
        squares = sums.ee - (change * (2 * sums.ez - linalg.matvec(sums.zz, change[:, None]))).sum(1)
        return replace(
            self,
            intercept=self.intercept + intercept,
            coefficients=self.coefficients + coefficients,
            scale=scale_update(self, squares, sums.zz[:, 0, 0], free, floor),
        )

    def _offset(self, slopes: Array, free: Any, level: Array) -> Array:
        """The change in the free intercepts that undoes a change of slopes at the data's level."""
        return jnp.where(free.intercept, self.fitted_to("intercept", -level * slopes.sum(1)), 0)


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
    # Every row counts a little in every state, so a small cluster still has a sensible line.
    weights = (1 - _POOLED) * memberships(y, states, key) + _POOLED / states

    def regression(weights: Array) -> Array:
        products = linalg.gram(rows * xp.sqrt(weights))
        line = linalg.solve_psd(products[1:, 1:], products[1:, :1])[:, 0]
        return xp.append(line, ratio(products[0, 0] - (line * products[0, 1:]).sum(), products[1, 1]))

    fits = xp.stack([regression(column) for column in weights.T])
    slopes = fits[:, 1:-1]
    scale = xp.sqrt(xp.maximum(fits[:, -1], typical_variance(y) / 100))
    return fits[:, 0] + (1 - slopes.sum(1)) * level, slopes, scale
