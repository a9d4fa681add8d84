"""Pictures that say whether to trust a fit."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.scipy.special import gammaincc
from matplotlib.axes import Axes

from filtrax.plot import style


def trace(fit: Any, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """How far each step's log-likelihood is below the fit's last, on a logarithmic scale."""
    ax = style.axes(ax)
    values = np.asarray(fit.trace)
    gaps = np.nanmax(values) - values
    ax.semilogy(np.where(gaps > 0, gaps, np.nan), color=style.colour(len(ax.lines)), label=label)
    ax.set(xlabel="step", ylabel="log-likelihood still to gain")
    if label:
        style.legend(ax)
    return ax


def residuals(
    scores: Any, *, index: Any = None, lags: int = 20, component: int = 0, ax: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """The output of `filtrax.residuals` on three axes: by time, by normal quantile, and by lag.

    The titles give the p-values of Jarque and Bera's test of normality and Ljung and Box's of independence.
    Neither allows for parameters having been fitted.
    """
    values = style.column(scores, component)
    if (infinite := np.isinf(np.asarray(scores, float).reshape(len(values), -1)[:, component])).any():
        raise ValueError(
            f"scores is infinite at position {infinite.argmax()}: the model gives that observation no "
            "probability, so it fails any test. Set it to NaN to see the rest"
        )
    present = values[~np.isnan(values)]
    if len(present) < 8:
        raise ValueError(f"scores has {len(present)} values that are not NaN, but the tests need at least 8")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 3, figsize=(11, 3), width_ratios=[2, 1, 1.3], layout="constrained")[1]
    series, normal, dependence = (style.axes(one) for one in ax)
    series.axhspan(-1.96, 1.96, color=style.colour(0), alpha=0.12, linewidth=0)
    series.plot(style.times(index, len(values), scores), values, ".", color=style.DATA, markersize=3)
    series.set_title(f"mean {present.mean():.2f}, standard deviation {present.std():.2f}", fontsize="medium")
    series.set_ylabel("residual")

    expected = [statistics.NormalDist().inv_cdf((i + 0.5) / len(present)) for i in range(len(present))]
    normal.axline((0, 0), slope=1, color=style.colour(0), linewidth=1)
    normal.plot(expected, np.sort(present), ".", color=style.DATA, markersize=3)
    normal.set_title(f"Jarque-Bera p = {jarque_bera(present):.2g}", fontsize="medium")
    normal.set_xlabel("normal quantile")

    correlations, p_value = ljung_box(values, min(lags, len(present) // 4))
    dependence.axhspan(
        *(1.96 / math.sqrt(len(present)) * np.array([-1, 1])), color=style.colour(0), alpha=0.12, linewidth=0
    )
    dependence.vlines(np.arange(1, len(correlations) + 1), 0, correlations, color=style.DATA)
    dependence.set_title(f"Ljung-Box p = {p_value:.2g}", fontsize="medium")
    dependence.set(xlabel="lag", ylabel="autocorrelation")
    dependence.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return ax


def jarque_bera(values: np.ndarray) -> float:
    z = (values - values.mean()) / values.std()
    return math.exp(-len(z) * (np.mean(z**3) ** 2 + (np.mean(z**4) - 3) ** 2 / 4) / 12)


def ljung_box(values: np.ndarray, lags: int) -> tuple[np.ndarray, float]:
    """The autocorrelations and the p-value. Each lag counts the pairs that are both present."""
    present = ~np.isnan(values)
    centred = np.where(present, values - np.nanmean(values), 0)
    count = present.sum()
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]) / (
        centred @ centred
    )
    pairs = np.array([(present[lag:] & present[:-lag]).sum() for lag in range(1, lags + 1)])
    statistic = count * (count + 2) * (correlations**2 / np.maximum(pairs, 1)).sum()
    return correlations, float(gammaincc((pairs > 0).sum() / 2, statistic / 2))
