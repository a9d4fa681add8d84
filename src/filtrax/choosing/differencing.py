"""How often to difference a series. Likelihoods cannot say, since each choice explains other data."""

import warnings

import numpy as np
from jaxtyping import Float

STRONG_SEASON = 0.64
# The KPSS statistic's 5% point.
_UNSTATIONARY = 0.463
_MOST_DIFFERENCES = 2
_SEASONS_EITHER_SIDE = 6
_LEAST_TESTED = 8


def chosen_differences(y: Float[np.ndarray, " time"], period: int) -> tuple[int, int]:
    """The ordinary and the seasonal ones."""
    seasonal = int(period > 1 and seasonal_strength(y, period) > STRONG_SEASON)
    changes = y[period:] - y[:-period] if seasonal else y
    for ordinary in range(_MOST_DIFFERENCES):
        if not kpss(changes) > _UNSTATIONARY:
            return ordinary, seasonal
        changes = np.diff(changes)
    return _MOST_DIFFERENCES, seasonal


def seasonal_strength(y: Float[np.ndarray, " time"], period: int) -> float:
    """The share of the variance about a moving average that a slowly changing season explains.

    References:
        Wang, Smith and Hyndman (2006), Characteristic-based clustering for time series data, *Data Mining and
        Knowledge Discovery* 13, 335-364.
    """
    if (~np.isnan(y)).sum() <= 2 * period + 1:
        return 0.0
    window = np.ones(period) if period % 2 else np.convolve(np.ones(period), [0.5, 0.5])
    present = ~np.isnan(y)
    filled = np.interp(np.arange(len(y)), np.flatnonzero(present), y[present])
    trend = np.convolve(filled, window / period, "valid")
    detrended = y - np.pad(trend, len(window) // 2, constant_values=np.nan)
    table = np.pad(detrended, (0, -len(y) % period), constant_values=np.nan).reshape(-1, period)
    reach = np.arange(-_SEASONS_EITHER_SIDE, _SEASONS_EITHER_SIDE + 1)
    weights = (1 - np.abs(reach / (_SEASONS_EITHER_SIDE + 1)) ** 3) ** 3

    def nearby(values: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(np.convolve, 0, values, weights)[_SEASONS_EITHER_SIDE:][: len(table)]

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        season = nearby(np.nan_to_num(table)) / nearby(1.0 - np.isnan(table))
        return float(np.nan_to_num(max(1 - np.nanvar(table - season) / np.nanvar(table), 0)))


def kpss(y: Float[np.ndarray, " time"]) -> float:
    """The statistic against a stationary level, with any gaps closed up.

    References:
        Kwiatkowski, Phillips, Schmidt and Shin (1992), *Journal of Econometrics* 54, 159-178.
    """
    known = y[~np.isnan(y)]
    if len(known) < _LEAST_TESTED or np.ptp(known) == 0:
        return 0.0
    errors = known - known.mean()
    lags = int(3 * np.sqrt(len(errors)) / 13)
    crossed = sum((1 - lag / (lags + 1)) * errors[lag:] @ errors[:-lag] for lag in range(1, lags + 1))
    return float((errors.cumsum() ** 2).sum() / len(errors) / (errors @ errors + 2 * crossed))
