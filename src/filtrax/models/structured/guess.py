"""Starting values for ARIMA and structural models, from the moments of the differenced series."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from filtrax.core import linalg
from filtrax.core.arrays import epsilon, is_concrete, namespace, ratio
from filtrax.core.guessing import guessing_data, weighted_regression
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.series import require_not_constant
from filtrax.kalman.differenced import differences
from filtrax.models.structured import arma
from filtrax.models.structured import components as parts

# Each variance, as a share of that of the differenced series.
_NOISE = 0.1
_LEVEL = 0.1
_SLOPE = 1e-3
_SEASON = 0.01


class Orders(NamedTuple):
    p: int
    d: int
    q: int
    seasonal_p: int
    seasonal_d: int
    seasonal_q: int
    period: int
    drift: bool


class Layout(NamedTuple):
    trend: str | None
    seasons: tuple[tuple[float, int | None], ...]
    cycle: bool | float
    ar: int
    memory: bool
    drifting: bool


def read(
    y: Any, inputs: Any, name: str, least: int
) -> tuple[Float[Array, " time"], Float[Array, "time k"] | None]:
    """The series and its regressors, if it has `least` observations and one for each of those."""
    series, given, _ = guessing_data(y, inputs)
    if series.shape[1:] not in ((), (1,)):
        raise ValueError(f"y has {series.shape[1]} components, but {name} describes a scalar series")
    u = given.get("")
    if is_concrete(series):
        known = np.asarray(series)[~np.isnan(np.asarray(series))]
        if len(known) < (least := least + (0 if u is None else u.shape[1])):
            raise ValueError(
                f"y is too short: it has {len(known)} observations, and this {name} needs {least}"
            )
        require_not_constant(known)
    return series, u


def _require_variation(var: Any) -> None:
    if is_concrete(var) and not np.asarray(var) > 0:
        raise ValueError("y follows its trend, season and inputs exactly, so it has no variance to fit")


def _regressed(
    y: Float[Array, " time"], u: Float[Array, "time k"] | None, operator: np.ndarray
) -> tuple[Float[Array, ""], Float[Array, " k"], Float[Array, " changes"], Float[Array, ""]]:
    """The differences' intercept, slopes, residuals and variance. Rounding alone is no variance."""
    xp = namespace(y)
    table = y.reshape(-1, 1) if u is None else xp.concatenate([y.reshape(-1, 1), u], 1)
    changes = xp.concatenate([differences(table, operator), xp.full_like(table[:1], np.nan)])
    intercept, slopes, residuals = weighted_regression(
        changes[:, :1], changes[:, 1:], xp.ones_like(changes[:, 0])
    )
    var = xp.nanmean(residuals**2)
    rounding = 4 * epsilon(y) * xp.nanmax(xp.abs(y))
    var = xp.where(xp.sqrt(var) <= rounding, 0, var)
    intercept = xp.where(xp.abs(intercept) <= rounding, 0, intercept)
    # Gaps can leave next to no differences.
    var = xp.where((~xp.isnan(residuals)).sum() > table.shape[1] + 1, var, xp.nanvar(y))
    return intercept[0], slopes[0], residuals[:, 0], var


def _correlation(x: Float[Array, " time"], lag: int) -> Float[Array, ""]:
    xp = namespace(x)
    x = xp.nan_to_num(x)
    return ratio((x[lag:] * x[: max(len(x) - lag, 0)]).sum(), (x**2).sum())


def arima(y: Any, inputs: Any, orders: Orders) -> dict[str, Any]:
    p, d, q, seasonal_p, seasonal_d, seasonal_q, period, drift = orders
    parameters = p + q + seasonal_p + seasonal_q + (drift or not d + seasonal_d) + 1
    fields = _arima(*read(y, inputs, "ARIMA", d + seasonal_d * period + parameters + 1), orders)
    _require_variation(fields["scale"])
    return fields


@numpy_or_jit
def _arima(y: Float[Array, " time"], u: Float[Array, "time k"] | None, orders: Orders) -> dict[str, Any]:
    """Each first coefficient matches the autocorrelation at its lag."""
    xp = namespace(y)
    p, d, q, seasonal_p, seasonal_d, seasonal_q, period, drift = orders
    intercept, slopes, residuals, var = _regressed(y, u, arma.differencing(d, seasonal_d, period))
    fields = {} if u is None else {"coefficients": slopes}
    if not d + seasonal_d:
        fields["mean"] = intercept
    if drift:
        fields["drift"] = intercept / (period if seasonal_d else 1)
    elif d + seasonal_d:
        var += intercept**2
    for prefix, lag, ar_order, ma_order in (("", 1, p, q), ("seasonal_", period, seasonal_p, seasonal_q)):
        correlation = _correlation(residuals, lag)
        ar = xp.clip(correlation, -0.9, 0.9) * bool(ar_order)
        correlation = xp.clip(correlation, -0.45, 0.45) * bool(ma_order and not ar_order)
        ma = 2 * correlation / (1 + xp.sqrt(1 - 4 * correlation**2))
        fields[f"{prefix}ar"] = xp.where(np.arange(ar_order) == 0, ar, 0)
        fields[f"{prefix}ma"] = xp.where(np.arange(ma_order) == 0, ma, 0)
        var *= (1 - ar**2) / (1 + ma**2)
    return fields | {"scale": xp.sqrt(var)}


def components(y: Any, inputs: Any, layout: Layout) -> list[parts.Component]:
    trend, seasons, cycle, ar, memory, _ = layout
    sloped = trend in ("linear", "smooth", "damped")
    states = sum(min(2 * (harmonics or period), int(np.ceil(period - 1))) for period, harmonics in seasons)
    parameters = 2 + sloped + len(seasons) + 3 * bool(cycle) + ar + bool(ar) + memory
    series, u = read(y, inputs, "Structural", 1 + sloped + int(states) + parameters + 1)
    if (longest := max((period for period, _ in seasons), default=0)) > len(series):
        raise ValueError(f"y is too short: its {len(series)} times do not cover one season of {longest}")
    found = _variances(series, u, layout)
    _require_variation(found["noise"])
    level = found["level"] if trend not in (None, "smooth") else None
    listed: list[parts.Component] = [
        parts.Trend(level, found["slope"] if sloped else None, found.get("damping"))
    ]
    listed += [
        parts.Seasonal(period, var, count)
        for (period, count), var in zip(seasons, found["seasons"], strict=True)
    ]
    if cycle:
        listed.append(parts.Cycle(*found["cycle"]))
    if ar:
        listed.append(parts.ARMA(found["ar"], found["ar"][:0], found["noise"]))
    if inputs is not None:
        listed.append(
            parts.DriftingRegression(found["drifts"])
            if layout.drifting
            else parts.Regression(found["slopes"])
        )
    return [
        *listed,
        parts.FractionalNoise(found["noise"], found["memory"]) if memory else parts.Noise(found["noise"]),
    ]


@numpy_or_jit
def _variances(y: Float[Array, " time"], u: Float[Array, "time k"] | None, layout: Layout) -> dict[str, Any]:
    xp = namespace(y)
    trend, seasons, cycle, ar, *_ = layout
    y = y.ravel()
    lags = [round(period) for period, _ in seasons if 2 * period < len(y)]
    _, slopes, _, var = _regressed(
        y, u, arma.differencing(int(trend is not None), bool(lags), max(lags, default=1))
    )
    one = xp.ones((), y.dtype)
    found = {"noise": _NOISE * var, "level": _LEVEL * var, "slope": _SLOPE * var, "memory": 0.2 * one}
    # A shock to a slow wave lasts for long, and there are many waves.
    found["seasons"] = [_SEASON * var / (1 if count is None else period) for period, count in seasons]
    if trend == "damped":
        found |= {"slope": _LEVEL * var / 10, "damping": 0.9 * one}
    if u is not None:
        size = xp.nanmean(u**2, 0)
        found |= {"slopes": slopes, "drifts": _SEASON * var / xp.where(size > 0, size, 1)}
        y = y - linalg.matvec(u, slopes)
    if cycle:
        period, size = _strongest_wave(y, lags, None if cycle is True else cycle)
        found["cycle"] = period, 0.9 * one, xp.maximum(size, _NOISE * var)
    if ar:
        found["ar"] = xp.where(np.arange(ar) == 0, 0.5 * one, 0)
    return found


def _strongest_wave(
    y: Float[Array, " time"], seasons: list[int], period: float | None
) -> tuple[Array, Array]:
    """Its period and variance: the peak in the spectrum of the changes, away from any season's waves."""
    xp = namespace(y)
    changes = xp.diff(y)
    changes = xp.nan_to_num(changes - xp.nanmean(changes))
    frequencies = np.fft.rfftfreq(len(changes)).astype(y.dtype)
    allowed = (frequencies * len(changes) >= 2) & (frequencies < 0.4)
    for season in seasons:
        allowed &= frequencies < 0.75 / season
    if period is not None or not allowed.any():
        frequencies = np.full_like(frequencies, 1 / (period or max(len(y) / 3, 3)))
    power = xp.where(allowed, xp.abs(xp.fft.rfft(changes)) ** 2, 0)
    chosen = xp.asarray(frequencies)[(power / np.maximum(frequencies, 1e-9)).argmax()]
    return 1 / chosen, xp.minimum((changes**2).mean() / (8 * xp.sin(np.pi * chosen) ** 2), xp.nanvar(y) / 2)
