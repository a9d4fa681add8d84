"""Laws over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Rectangle

from filtrax.core.distribution import Distribution
from filtrax.core.results import FilterResult, Forecast, SmoothResult
from filtrax.frames.indexes import continued
from filtrax.frames.labels import as_pandas, index_of, labels_of
from filtrax.plot import style

FAN = (0.5, 0.8, 0.95)


def states(
    law: Distribution | FilterResult,
    y: Any = None,
    *,
    index: Any = None,
    level: float = 0.9,
    component: int = 0,
    label: str = "state",
    color: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a state's median and a central band.

    Args:
        law: Laws with time leading, or a result, whose smoothed laws are drawn if it has them.
        y: Data to draw behind them.
        index: The horizontal positions. By default the dates of `y` or of the result.
        level: The band's probability.
        component: Which state of a vector to draw.
        label: The state's name in the legend.
        color: Its colour.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> model, nile = fx.LinearGaussian.local_level(1469.0, 15099.0), fx.datasets.nile()
        >>> ax = fx.plot.states(fx.smooth(model, nile), nile, label="level")
    """
    law = best_law(law)
    ax = style.axes(ax)
    levels = [0.5, (1 - level) / 2, (1 + level) / 2]
    band = np.column_stack([style.column(q, component) for q in law.quantile(levels)])
    x = style.times(index, len(band), y, law)
    if y is not None:
        y = style.column(y, component if np.size(as_pandas(y)) > len(y) else 0)
    draw_band(ax, x, band, y, level, label, color or style.colour(0))
    return ax


def draw_band(ax: Axes, x: np.ndarray, band: Any, y: Any, level: float, label: str, color: str) -> None:
    """`band` has the median and then its two ends, for each time."""
    middle, low, high = (style.column(band, i) for i in range(3))
    middle = np.where(np.isnan(high - low), np.nan, middle)  # a flat law has no centre
    if y is not None:
        ax.plot(x, y, ".", color=style.DATA, markersize=4 if len(x) < 300 else 2, label="data")
    # Joined up, a long series that leaps across its range at every step would fill the axes.
    if len(x) > 200 and np.nanmean(np.abs(np.diff(middle))) > (np.nanmax(middle) - np.nanmin(middle)) / 4:
        ax.vlines(x, low, high, color=color, alpha=0.22, linewidth=1, label=f"{level:.0%} band")
        ax.plot(x, middle, ".", color=color, markersize=2.5, label=style.literal(label))
    else:
        ax.fill_between(x, low, high, color=color, alpha=0.22, linewidth=0, label=f"{level:.0%} band")
        ax.plot(x, middle, color=color, linewidth=1.4, label=style.literal(label))
    style.along_time(ax, x, 0.005)
    style.legend(ax)


def components(
    parts: Mapping[str, Distribution],
    y: Any = None,
    *,
    index: Any = None,
    level: float = 0.9,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw a panel for each component of a structural model.

    Args:
        parts: What `decompose` gives.
        y: The data, which is drawn behind the trend.
        index: The horizontal positions. By default the dates of `y` or of the result.
        level: The bands' probability.
        axes: One for each component. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> model = fx.components.Trend(0.0) + fx.components.Seasonal(2, 0.0) + fx.components.Noise(1.0)
        >>> len(fx.plot.components(fx.decompose(model, [3.0, 1.0, 5.0, 3.0])))
        3
    """
    if not isinstance(parts, Mapping) or not parts:
        raise ValueError(f"parts is a {type(parts).__name__}, but it must be the dict that decompose gives")
    if axes is None:
        import matplotlib.pyplot as plt

        size = 9, 0.6 + 1.7 * len(parts)
        axes = plt.subplots(len(parts), figsize=size, sharex=True, squeeze=False, layout="constrained")[1][
            :, 0
        ]  # type: ignore[assignment]
    assert axes is not None
    if len(axes) != len(parts):
        raise ValueError(f"there are {len(axes)} axes, but {len(parts)} components")
    index = index_of(y) if index is None else index
    behind = "trend" if "trend" in parts else next(iter(parts))
    for i, (ax, (name, law)) in enumerate(zip(axes, parts.items(), strict=True)):
        states(
            law,
            y if name == behind else None,
            index=index,
            level=level,
            label=name,
            color=style.colour(i),
            ax=ax,
        )
    return list(axes)


def regimes(
    law: Distribution | FilterResult,
    y: Any = None,
    *,
    index: Any = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the data over a background tinted by each regime's probability. The commonest has no tint.

    Args:
        law: Laws of labels with time leading, or a result that holds them.
        y: The data. Without it, the probabilities themselves are drawn.
        index: The horizontal positions. By default the dates of `y` or of the result.
        names: The regimes' names.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> chain = fx.HMM(None, [[0.9, 0.1], [0.1, 0.9]], fx.emissions.Gaussian([0.0, 5.0], 1.0))
        >>> y = [0.2, 4.6, 5.3]
        >>> ax = fx.plot.regimes(fx.smooth(chain, y), y, names=["low", "high"])
    """
    if not hasattr(law := best_law(law), "probs"):
        raise ValueError(f"regimes draws a law with probs, but this is a {type(law).__name__}; use states")
    probs = np.asarray(law.probs)
    ax = style.axes(ax)
    count = probs.shape[1]
    names = [f"state {i}" for i in range(count)] if names is None else names
    if len(names) != count:
        raise ValueError(f"names has {len(names)} entries, but there are {count} states")
    draw_regimes(ax, style.times(index, len(probs), y, law), probs, names, as_pandas(y))
    return ax


def draw_regimes(ax: Axes, x: np.ndarray, probs: np.ndarray, names: Sequence[str], y: Any) -> None:
    names = list(map(style.literal, names))
    colours = [style.colour(i) for i in range(len(names))]
    if y is None:
        # The commonest regime goes on top, so that the rarer ones rise from the axis.
        order = probs.mean(0).argsort()
        fills = [*(colours[i] for i in order[:-1]), "#e8e8e8"]
        ax.stackplot(x, probs.T[order], labels=[names[i] for i in order], colors=fills, linewidth=0)
        ax.set(ylim=(0, 1), ylabel="probability")
    else:
        ax.plot(x, np.asarray(y, float), color=style.DATA, linewidth=0.9)
        limits = ax.get_ylim()
        for i in sorted(probs.mean(0).argsort()[:-1]):
            tint = np.tile(to_rgba(colours[i]), (1, len(x), 1))
            tint[0, :, 3] = 0.5 * np.clip(probs[:, i], 0, 1)
            ax.pcolormesh(_edges(ax, x), limits, tint, zorder=0, rasterized=True)
            ax.add_patch(
                Rectangle((0, 0), 0, 0, transform=ax.transAxes, color=colours[i], alpha=0.5, label=names[i])
            )
        ax.set_ylim(limits)
    style.along_time(ax, x, 0)
    style.legend(ax)


def forecast(
    result: Forecast,
    y: Any = None,
    *,
    index: Any = None,
    levels: Sequence[float] = FAN,
    component: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fan of central intervals for the observation.

    Args:
        result: What `forecast` gives.
        y: The data, or its latest part, to draw before the fan.
        index: The horizontal positions of both. By default the dates of `y`, continued.
        levels: The intervals' probabilities.
        component: Which of a vector to draw.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> model, nile = fx.LinearGaussian.local_level(1469.0, 15099.0), fx.datasets.nile()
        >>> ax = fx.plot.forecast(fx.forecast(model, nile, 10), nile[-30:])
    """
    ax = style.axes(ax)
    quantiles = [style.column(end, component) for end in result.observation.quantile(fan_levels(levels))]
    steps = len(quantiles[0])
    if y is None:
        x = style.times(index, steps, result)
    else:
        x = style.times(_continued(y, result, steps) if index is None else index, len(y) + steps)
    draw_fan(ax, x, np.zeros(0) if y is None else style.column(y, component), np.array(quantiles), levels)
    return ax


def fan_levels(widths: Sequence[float]) -> list[float]:
    """The median's, then those of each interval's ends, the widest first."""
    return [0.5, *((1 + sign * width) / 2 for width in sorted(widths, reverse=True) for sign in (-1, 1))]


def draw_fan(ax: Axes, x: np.ndarray, y: np.ndarray, quantiles: np.ndarray, levels: Sequence[float]) -> None:
    past = len(y)
    widths = sorted(levels, reverse=True)
    middle, *bands = (style.column(end, 0) for end in quantiles)
    if not np.isnan(y).all():
        ax.plot(x[:past], y, color=style.DATA, linewidth=1, label="data")
    for i, level in enumerate(widths):
        tint = 1 - (1 - np.array(to_rgba(style.colour(0))[:3])) * 0.55 * (i + 1) / len(widths)
        ax.fill_between(
            x[past:],
            bands[2 * i],
            bands[2 * i + 1],
            color=tuple(tint),
            linewidth=0 if len(middle) > 1 else 6,
            label=f"{level:.0%}",
        )
    ax.plot(x[past:], middle, ".-" if len(middle) < 15 else "-", color=style.colour(0), label="median")
    style.along_time(ax, x, 0.01)
    style.legend(ax)


def density(
    law: Distribution | FilterResult,
    y: Any = None,
    *,
    points: Any = None,
    index: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a scalar state's density at each time, shaded relative to that time's peak.

    Args:
        law: Laws with time leading, or a result that holds them.
        y: Data to draw over them.
        points: The states at which to evaluate the density. By default they cover nearly all the mass.
        index: The horizontal positions. By default the dates of `y` or of the result.
        ax: Where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> model = fx.LinearGaussian.local_level(1469.0, 15099.0)
        >>> ax = fx.plot.density(fx.smooth(model, fx.datasets.nile()))
    """
    law = best_law(law)
    ax = style.axes(ax)
    if np.ndim(law.mean) != 1:
        raise ValueError(
            f"density draws one scalar law for each time, but this has mean of shape {np.shape(law.mean)}"
        )
    if points is None:
        low, high = (style.column(end, 0) for end in law.quantile([0.02, 0.98]))
        margin = (np.nanmax(high) - np.nanmin(low)) / 20
        points = np.linspace(np.nanmin(low) - margin, np.nanmax(high) + margin, 200)
    points = np.asarray(points, float)
    logs = np.asarray(jax.lax.map(law.log_prob, points))
    x = style.times(index, logs.shape[1], y, law)
    ax.xaxis.update_units(x)
    ax.pcolormesh(
        _edges(ax, x),
        _edges(None, points),
        np.exp(logs - np.nan_to_num(np.fmax.reduce(logs))),
        cmap="Blues",
        vmin=0,
        vmax=1.15,
        rasterized=True,
    )
    if y is not None:
        ax.plot(x, style.column(y, 0), ".", color=style.colour(1), markersize=4, label="data", scaley=False)
        style.legend(ax)
    return ax


def best_law(law: Distribution | FilterResult) -> Distribution:
    if isinstance(law, FilterResult):
        return law.smoothed if isinstance(law, SmoothResult) else law.filtered
    return law


def _continued(y: Any, result: Forecast, count: int) -> Any:
    """The times of `y` and of its forecast; `None` if it has none, or they have no regular step."""
    if (index := index_of(y)) is None:
        return None
    labels = labels_of(result)
    ahead = continued(index, count) if labels.times is None else labels.rows(count)
    return None if ahead.name == "ahead" or ahead.dtype.kind != index.dtype.kind else index.append(ahead)


def _edges(ax: Axes | None, x: np.ndarray) -> np.ndarray:
    centres = np.asarray(x if ax is None else ax.convert_xunits(x), float)
    return np.r_[centres[0], (centres[1:] + centres[:-1]) / 2, centres[-1]]
