"""Laws over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Rectangle

from filtrax.core.distribution import Distribution
from filtrax.core.results import FilterResult, Forecast, SmoothResult
from filtrax.frames import calendars
from filtrax.plot import style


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
    """A state's median and central band, over the data `y` if given. A result shows its best law."""
    law = best_law(law)
    ax = style.axes(ax)
    low, middle, high = (
        style.column(q, component) for q in law.quantile([(1 - level) / 2, 0.5, (1 + level) / 2])
    )
    middle = np.where(np.isnan(high - low), np.nan, middle)  # a flat law has no centre
    x = style.times(index, len(middle), y)
    color = color or style.colour(0)
    if y is not None:
        observed = style.column(y, component if np.ndim(y) > 1 and np.shape(y)[1] > 1 else 0)
        ax.plot(x, observed, ".", color=style.DATA, markersize=4 if len(x) < 300 else 2, label="data")
    # Joined up, a long series that leaps across its range at every step would fill the axes.
    if len(x) > 200 and np.nanmean(np.abs(np.diff(middle))) > (np.nanmax(middle) - np.nanmin(middle)) / 4:
        ax.vlines(x, low, high, color=color, alpha=0.22, linewidth=1, label=f"{level:.0%} band")
        ax.plot(x, middle, ".", color=color, markersize=2.5, label=label)
    else:
        ax.fill_between(x, low, high, color=color, alpha=0.22, linewidth=0, label=f"{level:.0%} band")
        ax.plot(x, middle, color=color, linewidth=1.4, label=label)
    ax.margins(x=0.005)
    style.legend(ax)
    return ax


def components(
    parts: Mapping[str, Distribution],
    y: Any = None,
    *,
    index: Any = None,
    level: float = 0.9,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """What `decompose` gives, a panel for each component. The data `y` is drawn behind the trend."""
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
    index = y.index if index is None and hasattr(y, "iloc") else index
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
    """The data over a background tinted by each regime's probability; with no data, the probabilities."""
    if not hasattr(law := best_law(law), "probs"):
        raise ValueError(f"regimes draws a law with probs, but this is a {type(law).__name__}; use states")
    probs = np.asarray(law.probs)
    ax = style.axes(ax)
    x = style.times(index, len(probs), y)
    count = probs.shape[1]
    names = [f"state {i}" for i in range(count)] if names is None else names
    if len(names) != count:
        raise ValueError(f"names has {len(names)} entries, but there are {count} states")
    colours = [style.colour(i) for i in range(count)]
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
    ax.margins(x=0)
    if count > 1:
        style.legend(ax)
    return ax


def forecast(
    result: Forecast,
    y: Any = None,
    *,
    index: Any = None,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    component: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """A fan of central intervals for the observation, after the data `y`. `index` covers both."""
    ax = style.axes(ax)
    past = 0 if y is None else len(y)
    widths = sorted(levels, reverse=True)
    ends = result.observation.quantile(
        [0.5, *((1 + sign * level) / 2 for level in widths for sign in (-1, 1))]
    )
    middle, *bands = (style.column(end, component) for end in ends)
    if index is None and hasattr(y, "iloc"):
        index = _continued(y.index, len(middle))
    x = style.times(index, past + len(middle))
    if y is not None:
        ax.plot(x[:past], style.column(y, component), color=style.DATA, linewidth=1, label="data")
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
    ax.margins(x=0.01)
    style.legend(ax)
    return ax


def density(
    law: Distribution | FilterResult,
    y: Any = None,
    *,
    points: Any = None,
    index: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A scalar state's density at each time, at `points`, shaded relative to that time's peak."""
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
    x = style.times(index, logs.shape[1], y)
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


def _continued(index: Any, count: int) -> Any:
    """`index` and its next times; `None` if it has no regular step."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype.kind not in "iufM" or not (index.is_monotonic_increasing and index.is_unique):
        return None
    index = (index.tz_localize(None) if index.dtype.kind == "M" else index).rename("time")
    ahead = calendars.following(index, count)
    return index.append(ahead) if ahead.name == index.name else None


def _edges(ax: Axes | None, x: np.ndarray) -> np.ndarray:
    centres = np.asarray(x if ax is None else ax.convert_xunits(x), float)
    return np.r_[centres[0], (centres[1:] + centres[:-1]) / 2, centres[-1]]
