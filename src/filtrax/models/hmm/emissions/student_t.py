"""Heavy-tailed emissions."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from filtrax import distributions
from filtrax.core import control
from filtrax.core.arrays import namespace, on_device, ratio
from filtrax.core.model import Origin
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import parameter, replace
from filtrax.core.series import scalar_series
from filtrax.distributions.gamma_draws import draw_student_t
from filtrax.models.hmm.emissions.built_in import BuiltIn
from filtrax.models.hmm.emissions.gaussian import (
    Deviations,
    location_update,
    locations_and_scales,
    scale_update,
)

_GUESSED_DF = 5.0
_NEWTON_STEPS = 6


class _Statistics(NamedTuple):
    """A t variable is a Gaussian with a random precision `u`, which EM treats as hidden too."""

    cases: Float[Array, " states"]
    deviations: Deviations
    """Weighted by the expected `u`."""
    dispersion: Float[Array, " states"]
    """The expected `u - log(u) - 1`."""


class StudentT(BuiltIn):
    """A heavy-tailed observation in each state: `y[t] = loc[state] + scale[state] * t(df[state])`.

    Args:
        df: The degrees of freedom: `(states,)`, or a scalar that all states share, in fits too.
        loc: The centre: `(states,)`, or a scalar.
        scale: `(states,)`, or a scalar. The variance is `scale ** 2 * df / (df - 2)`.

    Example:
        >>> fx.emissions.StudentT(4.0, 0.0, [1.0, 3.0]).law().var
        Array([ 2., 18.], dtype=float32)

    References:
        Peel and McLachlan (2000), Robust mixture modelling using the t distribution, *Statistics and
        Computing* 10, 339-348.
    """

    df: Float[Array, "*states"] = parameter("positive")
    loc: Float[Array, "*states"] = parameter()
    scale: Float[Array, "*states"] = parameter("scale")
    ranks: ClassVar[dict[str, tuple[int, ...]]] = {"df": (0,), "loc": (0,), "scale": (0,)}

    @classmethod
    def from_data(cls, y: Any, states: int) -> Self:
        """A starting guess, from clusters of the observations, with five degrees of freedom.

        Args:
            y: One scalar series, or a list of them.
            states: How many there are.
        """
        loc, scale = _guess(scalar_series(y, cls.__name__), states, None)
        return cls(on_device(np.full(loc.shape, _GUESSED_DF, loc.dtype)), loc, scale)

    def another_start(self, y: Float[Array, " time"], states: int, key: PRNGKeyArray) -> Self:
        loc, scale = _guess(y, states, key)
        return replace(self, loc=self.fitted_to("loc", loc), scale=self.fitted_to("scale", scale))

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        return self.fitted_to("loc", self.scale)

    def law(self) -> distributions.StudentT:
        return distributions.StudentT(self.df, self.loc, self.scale)

    def sample(self, key: PRNGKeyArray, state: Int[Array, "..."]) -> Array:
        noise = draw_student_t(key, self.in_state("df", state), state.shape, self.loc.dtype)
        return self.in_state("loc", state) + self.in_state("scale", state) * noise

    def statistics(self, y: Array, past: Array, origin: Origin) -> _Statistics:
        precision = jnp.atleast_1d((self.df + 1) / (self.df + ((y - self.loc) / self.scale) ** 2))
        error = y - origin.model.loc
        dispersion = precision - 1 - jnp.log(precision) + _log_less_digamma((self.df + 1) / 2)
        deviations = Deviations(precision, precision * error, precision * error**2)
        return _Statistics(jnp.ones_like(precision), deviations, dispersion)

    def maximise(self, sums: _Statistics, free: Any, origin: Origin, floor: Array) -> Self:
        loc = location_update(self, "loc", sums.deviations, free.loc, origin.model.loc)
        scale = scale_update(self, sums.deviations.about(loc - origin.model.loc), sums.cases, free, floor)
        target = ratio(self.pooled("df", sums.dispersion), self.pooled("df", sums.cases))
        df = jnp.where(free.df & (target > 0), _degrees(jnp.where(target > 0, target, 1)), self.df)
        return replace(self, df=df, loc=loc, scale=scale)


def _log_less_digamma(x: Float[Array, "..."]) -> Float[Array, "..."]:
    series = 1 / (2 * x) + 1 / (12 * x**2) - 1 / (120 * x**4) + 1 / (252 * x**6)
    return jnp.where(x > 50, series, jnp.log(x) - digamma(x))


def _degrees(target: Float[Array, "..."]) -> Float[Array, "..."]:
    """Solve `log(df / 2) - digamma(df / 2) = target`, whose reciprocal is nearly linear in `df`."""

    def newton(_: Array, df: Array) -> Array:
        value, slope = jax.jvp(lambda df: 1 / _log_less_digamma(df / 2), (df,), (jnp.ones_like(df),))
        return df - (value - 1 / target) / slope

    return control.fori_loop(0, _NEWTON_STEPS, newton, 1 / target)


@numpy_or_jit
def _guess(y: Float[Array, " time"], states: int, key: PRNGKeyArray | None) -> tuple[Array, Array]:
    """Clusters of the data with its extremes pulled in, so that no outlier claims a state."""
    xp = namespace(y)
    low, high = xp.nanquantile(y, xp.array([0.02, 0.98], y.dtype))
    return locations_and_scales(xp.clip(y, low, high), states, key)
