"""Pictures that say whether to trust a fit."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from filtrax.fitting.diagnostics import jarque_bera, ljung_box, p_value
from filtrax.plot import style


def trace(fit: Any, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw how far each step's log-likelihood is below the fit's best, on a logarithmic scale.

    Args:
        fit: What `fit` gives.
        label: Its name in the legend, for comparing fits on the same axes.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = fx.plot.trace(fx.fit(fx.LinearGaussian.local_level(1e3, 1e4), fx.datasets.nile()))
    """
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
    """Draw residuals on three axes: by time, by normal quantile, and by lag.

    The titles give the p-values of Jarque and Bera's test of normality and Ljung and Box's of independence.
    Neither allows for parameters having been fitted.

    Args:
        scores: What `filtrax.residuals` gives. An infinite one is refused.
        index: The times' positions, such as the data's index.
        lags: How many autocorrelations to draw and test, or a quarter of the residuals if that is fewer.
        component: Which of a vector to draw.
        ax: Three axes to draw on. By default a new figure.

    Returns:
        The three axes.

    Example:
        >>> len(fx.plot.residuals(np.random.default_rng(0).normal(size=100)))
        3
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
    normal.set_title(f"Jarque-Bera p = {p_value(jarque_bera(present)[2], 2):.2g}", fontsize="medium")
    normal.set_xlabel("normal quantile")

    correlations, statistic, df = ljung_box(values[:, None], min(lags, len(present) // 4))
    dependence.axhspan(
        *(1.96 / math.sqrt(len(present)) * np.array([-1, 1])), color=style.colour(0), alpha=0.12, linewidth=0
    )
    dependence.vlines(np.arange(1, len(correlations) + 1), 0, correlations[:, 0], color=style.DATA)
    dependence.set_title(
        f"Ljung-Box, {len(correlations)} lags: p = {p_value(statistic, df):.2g}", fontsize="medium"
    )
    dependence.set(xlabel="lag", ylabel="autocorrelation")
    dependence.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return ax
