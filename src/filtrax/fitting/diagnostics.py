"""Tests of quantile residuals, which are independent and standard normal if the model is right.

None allows for the parameters having been fitted, which makes them slow to reject.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

LEVEL = 0.01
"""Of each of the four tests, so that together they reject a true model about one time in twenty."""
FEWEST = 20
_MOST_LAGS = 24
# Beyond this a tail underflows. An impossible observation counts as this far out.
_FARTHEST = 38.0

Scores = Float[np.ndarray, "time components"]


class Test(NamedTuple):
    test: str
    method: str
    statistic: float
    df: int
    p_value: float
    finding: str
    """What it would mean, if the test rejects."""

    @property
    def rejects(self) -> bool:
        return self.p_value < LEVEL


def tests(series: Sequence[np.ndarray]) -> list[Test]:
    """Pooled over series and components. Raises `ValueError` if there are too few residuals."""
    tables = [np.clip(np.asarray(one, float).reshape(len(one), -1), -_FARTHEST, _FARTHEST) for one in series]
    apart = np.full((_MOST_LAGS, tables[0].shape[1]), np.nan)
    scores = np.concatenate([part for table in tables for part in (table, apart)])
    present = scores[~np.isnan(scores)]
    if len(present) < FEWEST:
        raise ValueError(f"there are {len(present)} residuals, and the tests need {FEWEST}")
    longest = max(int((~np.isnan(table)).sum(0).max()) for table in tables)
    lags = min(_MOST_LAGS, max(longest // 5, 1))
    return [_dependence(scores, lags), _clustering(scores, lags), _shape(present), _calibration(present)]


def ljung_box(scores: Scores, lags: int) -> tuple[Float[np.ndarray, "lags components"], float, int]:
    """The autocorrelations, the statistic and its degrees of freedom. A lag counts the pairs present."""
    present = ~np.isnan(scores)
    count = present.sum(0)
    centred = np.where(present, scores - np.nansum(scores, 0) / np.maximum(count, 1), 0)
    products = np.array([(centred[lag:] * centred[:-lag]).sum(0) for lag in range(1, lags + 1)])
    correlations = products / np.maximum((centred**2).sum(0), np.finfo(float).tiny)
    pairs = np.array([(present[lag:] & present[:-lag]).sum(0) for lag in range(1, lags + 1)])
    statistic = (count * (count + 2.0) * correlations**2 / np.maximum(pairs, 1)).sum()
    return correlations, float(statistic), int((pairs > 0).sum())


def jarque_bera(values: Float[np.ndarray, " residuals"]) -> tuple[float, float, float]:
    """The skewness, the excess kurtosis and the statistic, which has two degrees of freedom."""
    z = (values - values.mean()) / max(values.std(), np.finfo(float).tiny)
    skewness = float(np.mean(z**3))
    excess = float(np.mean(z**4)) - 3
    return skewness, excess, len(z) * (skewness**2 + excess**2 / 4) / 6


def p_value(statistic: float, df: int) -> float:
    from scipy.special import chdtrc  # slow to import

    return float(chdtrc(df, statistic)) if df else math.nan


def _test(name: str, method: str, statistic: float, df: int, finding: str) -> Test:
    return Test(name, method, statistic, df, p_value(statistic, df), finding)


def _strongest(correlations: np.ndarray) -> str:
    lag, component = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    return f"{correlations[lag, component]:.2f} at lag {lag + 1}"


def _dependence(scores: Scores, lags: int) -> Test:
    correlations, statistic, df = ljung_box(scores, lags)
    finding = (
        f"They are autocorrelated ({_strongest(correlations)}), so the model misses a trend, a season or "
        "other dynamics."
    )
    return _test("autocorrelation", f"Ljung-Box, {lags} lags", statistic, df, finding)


def _clustering(scores: Scores, lags: int) -> Test:
    correlations, statistic, df = ljung_box(np.abs(scores), lags)
    finding = (
        f"Their sizes are autocorrelated ({_strongest(correlations)}), so intervals are too narrow at some "
        "times and too wide at others."
    )
    return _test("changing variance", "Ljung-Box on sizes", statistic, df, finding)


def _shape(values: np.ndarray) -> Test:
    skewness, excess, statistic = jarque_bera(values)
    if excess**2 / 4 < skewness**2:
        fault = f"skewed ({skewness:.2g})"
    else:
        fault = f"{'heavy' if excess > 0 else 'light'}-tailed (excess kurtosis {excess:.2g})"
    finding = f"They are {fault}, so the model misjudges how likely extreme values are."
    return _test("shape", "Jarque-Bera", statistic, 2, finding)


def _calibration(values: np.ndarray) -> Test:
    mean = values.mean()
    var = max(values.var(), np.finfo(float).tiny)
    bias, spread = mean**2, var - 1 - math.log(var)
    fault = (
        f"the forecasts run too {'low' if mean > 0 else 'high'}"
        if bias > spread
        else f"the intervals are too {'narrow' if var > 1 else 'wide'}"
    )
    finding = f"Their mean is {mean:.2f} and their deviation {var**0.5:.2f}, not 0 and 1, so {fault}."
    return _test("bias and spread", "likelihood ratio", float(len(values) * (bias + spread)), 2, finding)
