"""Seasonal ARIMA, with regressors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from filtrax.core import linalg
from filtrax.core.arrays import namespace, on_device
from filtrax.core.inputs import Scales
from filtrax.core.model import ColumnAxis
from filtrax.core.parameters import parameter, replace, require_count, require_shape
from filtrax.kalman.differenced import Differenced
from filtrax.models.linear.assembled import Assembled, Block
from filtrax.models.structured import arma, guess

if TYPE_CHECKING:
    from filtrax.fitting.result import FitResult

POLYNOMIALS = "ar", "ma", "seasonal_ar", "seasonal_ma"
_LONGEST_SHORT_SEASON = 12


def largest_orders(period: int) -> tuple[int, ...]:
    """Of each of `POLYNOMIALS`, in a search."""
    seasonal = 0 if period == 1 else 2 if period <= 2 * _LONGEST_SHORT_SEASON else 1
    return 5, 5, seasonal, seasonal


class ARIMA(Assembled):
    """A regression whose errors, once differenced, are a stationary and invertible seasonal ARMA process.

        (1 - ar(B)) (1 - seasonal_ar(B^period)) w[t] = (1 + ma(B)) (1 + seasonal_ma(B^period)) e[t]
        w[t] = (1 - B)^differences (1 - B^period)^seasonal_differences (y[t] - line[t])
        line[t] = mean + drift * t + inputs[t] @ coefficients

    `B` steps back in time. The likelihood is exact, with any gaps. Without gaps it is that of the differenced
    series.

    Args:
        ar: The autoregressive coefficients, from lag one up.
        ma: The moving average's coefficients, from lag one up.
        seasonal_ar: As `ar`, at lags `period`, `2 * period` and so on.
        seasonal_ma: As `ma`, at those lags.
        scale: The standard deviation of `e`.
        mean: Only if the series is not differenced. By default there is none.
        drift: The growth in each step; only if the series is differenced once in all.
        coefficients: One for each column of the inputs.
        differences: How many ordinary differences are taken.
        seasonal_differences: How many are taken at lag `period`.
        period: The length of a season, at least 2 if there are seasonal terms.

    Example:
        >>> walk = fx.ARIMA(ma=[-0.5], scale=1.0, differences=1, drift=1.0)
        >>> fx.forecast(walk, [1.0, 2.0, 3.0], 2).observation.mean.round(3)
        Array([4., 5.], dtype=float32)

    References:
        Box, Jenkins, Reinsel and Ljung (2015), *Time Series Analysis*, chapter 9.
    """

    ar: Float[Array, " p"] = parameter("stationary")
    ma: Float[Array, " q"] = parameter("invertible")
    seasonal_ar: Float[Array, " P"] = parameter("stationary")
    seasonal_ma: Float[Array, " Q"] = parameter("invertible")
    scale: Float[Array, ""] = parameter("positive")
    mean: Float[Array, ""] | None = parameter()
    drift: Float[Array, ""] | None = parameter()
    coefficients: Float[Array, " k"] | None = parameter()
    differences: int = eqx.field(static=True, default=0)
    seasonal_differences: int = eqx.field(static=True, default=0)
    period: int = eqx.field(static=True, default=1)

    def __init__(
        self,
        ar: Any = (),
        ma: Any = (),
        seasonal_ar: Any = (),
        seasonal_ma: Any = (),
        scale: Any = 1.0,
        *,
        mean: Any = None,
        drift: Any = None,
        coefficients: Any = None,
        differences: int = 0,
        seasonal_differences: int = 0,
        period: int = 1,
    ) -> None:
        self.ar = arma.as_vector(ar, "ar")
        self.ma = arma.as_vector(ma, "ma")
        self.seasonal_ar = arma.as_vector(seasonal_ar, "seasonal_ar")
        self.seasonal_ma = arma.as_vector(seasonal_ma, "seasonal_ma")
        self.scale = scale
        self.mean = mean
        self.drift = drift
        self.coefficients = None if coefficients is None else arma.as_vector(coefficients, "coefficients")
        self.differences = require_count("differences", differences, 0)
        self.seasonal_differences = require_count("seasonal_differences", seasonal_differences, 0)
        self.period = require_count("period", period)

    @classmethod
    def from_data(
        cls,
        y: Any,
        order: Sequence[int] = (0, 1, 1),
        seasonal: Sequence[int] | None = None,
        inputs: Any = None,
        *,
        drift: bool = False,
    ) -> Self:
        """A starting guess.

        Args:
            y: One series, or a list of them that share the parameters.
            order: `(p, d, q)`: the autoregression's order, the number of differences, the moving average's.
            seasonal: `(P, D, Q, period)`, the same at multiples of the period.
            inputs: Regressors, with time leading.
            drift: Whether a series that is differenced once grows steadily.

        Returns:
            A model to hand to `fit`. It has a `mean` if it is not differenced.
        """
        p, d, q = _orders("order", order, "(p, d, q)")
        *seasons, period = (
            (0, 0, 0, 1) if seasonal is None else _orders("seasonal", seasonal, "(P, D, Q, period)")
        )
        if any(seasons) and period < 2:
            raise ValueError(f"seasonal is {seasonal!r}, but its period, the last entry, must be at least 2")
        period = max(period, 1)
        orders = guess.Orders(p, d, q, *seasons, period, bool(drift))  # type: ignore[call-arg, arg-type]
        fields = guess.arima(y, inputs, orders)
        return cls(**fields, differences=d, seasonal_differences=seasons[1], period=period)

    @classmethod
    def search(cls, y: Any, period: int = 1, *, inputs: Any = None) -> "FitResult":
        """The best fit among ARIMA models of one series. It cannot run under `jit` or `vmap`.

        It takes a seasonal difference if the season is strong, and up to two ordinary ones until the KPSS
        test passes. It then moves to neighbouring orders for as long as AICc falls, up to `(5, 5)(2, 2)`,
        with or without a mean or drift. One compiled program serves every candidate.

        Args:
            y: One series, which may have gaps.
            period: The length of a season: 12 for monthly data, or 1 for none.
            inputs: Regressors, with time leading.

        Returns:
            The `FitResult` of the chosen model, whose orders are `.model.order` and `.model.seasonal`.

        Example:
            >>> fx.ARIMA.search(fx.datasets.nile()).model.order  # doctest: +SKIP
            (1, 1, 1)

        References:
            Hyndman and Khandakar (2008), Automatic time series forecasting, *Journal of Statistical
            Software* 27(3).
        """
        from filtrax.choosing.orders import search

        return search(y, period, inputs)

    @property
    def order(self) -> tuple[int, int, int]:
        """`(p, d, q)`: the autoregression's order, the number of differences, the moving average's order."""
        return self.ar.shape[-1], self.differences, self.ma.shape[-1]

    @property
    def seasonal(self) -> tuple[int, int, int, int]:
        """`(P, D, Q, period)`: the same as `order`, at multiples of the period."""
        return self.seasonal_ar.shape[-1], self.seasonal_differences, self.seasonal_ma.shape[-1], self.period

    def check_shapes(self) -> None:
        for name in ("scale", "mean", "drift"):
            if (value := getattr(self, name)) is not None:
                require_shape(name, value, ())
        times = self.differences + self.seasonal_differences
        if self.mean is not None and times:
            raise ValueError("mean is given, but differencing removes it; leave it out, or give a drift")
        if self.drift is not None and times != 1:
            raise ValueError(f"drift needs a series that is differenced once in all, not {times} times")
        if self.period == 1 and any(self.seasonal[:3]):
            raise ValueError("there are seasonal terms, so period must be given, and at least 2")

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        return self.scale / (self._drift_steps if name == "drift" else 1)

    def _for_scales(self, anchor: Self, free: Any, scales: Scales) -> Self:
        if self.coefficients is None or anchor.coefficients is None:
            return self
        change = (self.coefficients - anchor.coefficients) / scales.spread[""]
        model = replace(self, coefficients=anchor.coefficients + change)
        if self.mean is None:
            return model
        return replace(model, mean=self.mean - jnp.where(free.mean, (change * scales.centre[""]).sum(), 0))

    def _stand_in(self) -> tuple[Self, Any]:
        """With zeros up to a search's largest orders, so that its many winners share a few programs."""
        spare = [
            most - getattr(self, name).size
            for name, most in zip(POLYNOMIALS, largest_orders(self.period), strict=True)
        ]
        if min(spare) < 0 or self.period > _LONGEST_SHORT_SEASON or self.scale.ndim:
            return self, None
        fields = {
            name: np.pad(getattr(self, name), (0, more))
            for name, more in zip(POLYNOMIALS, spare, strict=True)
        }
        constant = {0: "mean", 1: "drift"}.get(self.differences + self.seasonal_differences)
        if constant and getattr(self, constant) is None:
            fields[constant] = np.zeros((), self.scale.dtype)
        wide = replace(self, **on_device(fields, like=self.scale))
        return wide, np.append(
            np.arange(self._arma_states), wide._arma_states + np.arange(self._diffuse_count)
        )

    @property
    def _arma_states(self) -> int:
        return max(
            len(self.ar) + self.period * len(self.seasonal_ar),
            len(self.ma) + self.period * len(self.seasonal_ma) + 1,
        )

    def _summary_lines(self, scales: Scales | None) -> list[str]:
        return [f"orders {self._orders_in_words}"]

    @property
    def _orders_in_words(self) -> str:
        seasonal = "({},{},{})[{}]".format(*self.seasonal) if any(self.seasonal[:3]) else ""
        return "({},{},{})".format(*self.order) + seasonal + " with drift" * (self.drift is not None)

    @property
    def _column_axes(self) -> dict[str, ColumnAxis]:
        return {"coefficients": ColumnAxis(0, "")}

    @property
    def _input_count(self) -> int:
        return 0 if self.coefficients is None else self.coefficients.shape[-1]

    @property
    def _has_free_level(self) -> bool:
        return self._diffuse_count > 0

    @property
    def _diffuse_count(self) -> int:
        return self.differences + self.seasonal_differences * self.period

    @property
    def _drift_steps(self) -> int:
        return self.period if self.seasonal_differences else 1

    @property
    def _growth(self) -> Float[Array, ""] | float:
        """The mean of the differences."""
        return 0.0 if self.drift is None else self.drift * self._drift_steps

    @property
    def _constant(self) -> Float[Array, ""] | float:
        """The mean of the series, less its regression, once any differences are taken."""
        return self._growth if self.mean is None else self.mean

    @property
    def _operator(self) -> Float[np.ndarray, " terms"]:
        return arma.differencing(self.differences, self.seasonal_differences, self.period)

    def _process(self) -> arma.Process:
        ar = arma.polynomial(-self.ar, -self.seasonal_ar, self.period)
        return arma.Process.of(ar, self.scale * arma.polynomial(self.ma, self.seasonal_ma, self.period))

    def _differenced(self) -> Differenced:
        process = self._process()
        return Differenced(self._operator, process.autocovariances, process.ar, self._growth)

    def _block(self) -> Block:
        """The process's states, and then the latest values of the series less its regression."""
        block = self._process().block()
        offset: Any = self._constant
        if self._input_count:
            offset += linalg.matvec(self._covariates, self.coefficients)  # type: ignore[arg-type]
        if not (lags := self._diffuse_count):
            return block._replace(observation_offset=offset)
        size = len(block.diffuse)
        observation = np.append(block.observation, -self._operator[1:]).astype(self.scale.dtype)
        remembering = np.eye(lags, size + lags, size - 1, dtype=observation.dtype)
        remembering[0] = observation
        xp = namespace(block.transition)
        return Block(
            xp.concatenate([xp.pad(block.transition, ((0, 0), (0, lags))), remembering]),
            np.concatenate([np.pad(block.pattern, ((0, 0), (0, lags))), remembering != 0]),
            jnp.pad(block.process_cov, (0, lags)),
            observation,
            np.arange(size + lags) >= size,
            jnp.pad(block.initial_cov, (0, lags)),
            transition_offset=(np.arange(size + lags) == size).astype(observation.dtype) * self._growth,
            observation_offset=offset,
        )


def _orders(name: str, given: Any, layout: str) -> tuple[int, ...]:
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != layout.count(",") + 1:
        raise ValueError(f"{name} is {given!r}, but it must be {layout}")
    return tuple(require_count(f"{name}[{i}]", one, 0) for i, one in enumerate(given))
