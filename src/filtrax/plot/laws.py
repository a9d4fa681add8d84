"""Laws over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Rectangle

from filtrax.core.distribution import Distribution
from filtrax.core.results import FilterResult, SmoothResult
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
    law, ax = best_law(law), style.axes(ax)
    low, middle, high = (
        style.column(q, component) for q in law.quantile([(1 - level) / 2, 0.5, (1 + level) / 2])
    )
    x, color = style.times(index, len(middle), y), color or style.colour(0)
    if y is not None:
        observed = style.column(y, component if np.ndim(y) > 1 and np.shape(y)[1] > 1 else 0)
        ax.plot(x, observed, ".", color=style.DATA, markersize=4 if len(x) < 300 else 2, label="data")
    ax.fill_between(x, low, high, color=color, alpha=0.22, linewidth=0, label=f"{level:.0%} band")
    ax.plot(x, middle, color=color, linewidth=1.4, label=label)
    ax.margins(x=0.005)
    style.legend(ax)
    return ax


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
    probs, ax = np.asarray(law.probs), style.axes(ax)
    x, count = style.times(index, len(probs), y), probs.shape[1]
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


def best_law(law: Distribution | FilterResult) -> Distribution:
    if isinstance(law, FilterResult):
        return law.smoothed if isinstance(law, SmoothResult) else law.filtered
    return law


def _edges(ax: Axes, x: np.ndarray) -> np.ndarray:
    centres = np.asarray(ax.convert_xunits(x), float)
    return np.r_[centres[0], (centres[1:] + centres[:-1]) / 2, centres[-1]]
