"""The picture that a run writes."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from filtrax import plot
from filtrax.cli.config import Output
from filtrax.io.dataset import Dataset
from filtrax.plot import style
from filtrax.plot.laws import best_law

_MOST_PANELS = 4


def panels(heights: list[float], title: str | None, sharex: bool = True) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, sum(heights) + 0.6), layout="constrained")
    axes = figure.subplots(len(heights), sharex=sharex, height_ratios=heights, squeeze=False)[:, 0]
    if title:
        figure.suptitle(_literal(title), x=0.01, ha="left", fontweight="bold")
    return figure, [style.axes(ax) for ax in axes]


def overview(dataset: Dataset, results: list[Any], title: str | None, output: Output) -> Figure:
    """The data with its regimes or states. Several series are laid end to end."""
    law = jax.tree.map(lambda *parts: np.concatenate(parts), *map(best_law, results))
    y = np.concatenate(dataset.values)
    first = dataset.series[0]
    index = first.times if len(results) == 1 else np.arange(len(y))
    if hasattr(law, "probs"):
        figure, axes = panels([3, 1.2], title)
        plot.regimes(law, y, index=index, names=output.states, ax=axes[0])
        plot.regimes(law, index=index, names=output.states, ax=axes[1])
    else:
        count = min(np.reshape(law.mean, (len(y), -1)).shape[1], _MOST_PANELS)
        # Data that is not the state plus noise has other units, and gets a panel of its own.
        together = y.shape == law.mean.shape and _tracks(y, np.asarray(law.mean))
        figure, axes = panels([1.8] * (not together) + ([3.2] if count == 1 else [2] * count), title)
        if not together:
            axes[0].plot(style.times(index, len(y)), y, color=style.DATA, linewidth=0.7)
        names = output.states or (["state"] if count == 1 else [f"state {i}" for i in range(count)])
        for i, (ax, name) in enumerate(zip(axes[not together :], names, strict=False)):
            plot.states(law, y if together else None, index=index, component=i, label=name, ax=ax)
    named = ", ".join(dataset.columns) if len(dataset.columns) <= 3 else f"{len(dataset.columns)} columns"
    axes[0].set_ylabel(_literal(output.label or named))
    if len(results) > 1:
        _mark_series(dataset, axes)
    return figure


def terms(dataset: Dataset, found: list[dict[str, Any]], title: str | None, output: Output) -> Figure:
    """Named laws in the data's units, a panel for each. Several series are laid end to end."""
    parts = {
        name: jax.tree.map(lambda *laws: np.concatenate(laws), *(one[name] for one in found))
        for name in found[0]
    }
    y = np.concatenate(dataset.values)
    figure, axes = panels([3.0] + [1.5] * (len(parts) - 1), title)
    plot.components(parts, y, index=dataset.series[0].times if len(found) == 1 else None, axes=axes)
    axes[0].set_ylabel(_literal(output.label or dataset.columns[0]))
    if len(found) > 1:
        _mark_series(dataset, axes)
    return figure


def errors_by_horizon(found: Any, columns: list[str], title: str | None) -> Figure:
    shown = columns[:_MOST_PANELS]
    figure, axes = panels([2.6] * len(shown), title)
    steps = np.arange(1, len(found.rmse) + 1)
    for i, (ax, name) in enumerate(zip(axes, shown, strict=True)):
        ax.plot(steps, style.column(found.rmse, i), ".-", color=style.colour(0), label="model")
        ax.plot(steps, style.column(found.naive_rmse, i), ".--", color=style.DATA, label="naive")
        ax.set(ylim=(0, None), ylabel=_literal(f"RMSE of {name}"))
        style.legend(ax)
    axes[-1].xaxis.get_major_locator().set_params(integer=True)
    axes[-1].set_xlabel("steps ahead")
    return figure


def _tracks(y: np.ndarray, state: np.ndarray) -> bool:
    return bool(np.nanmedian(np.abs(y - state)) < 1.1 * np.nanmedian(np.abs(y - np.nanmedian(y, 0))))


def _mark_series(dataset: Dataset, axes: Any) -> None:
    ends = np.cumsum([len(y) for y in dataset.values])
    for ax in axes:
        ax.vlines(ends[:-1] - 0.5, 0, 1, transform=ax.get_xaxis_transform(), color="#999999", linewidth=0.5)
    every = -(-len(ends) // 24)
    centres = (ends + np.r_[0, ends[:-1]]) / 2
    axes[-1].set_xticks(centres[::every], [_literal(str(one.name)) for one in dataset.series][::every])
    axes[-1].set_xlabel("series")


def parameter_paths(paths: pd.DataFrame, truth: dict[str, Any], title: str | None) -> Figure:
    """One panel for each field that moves, with any true values dashed."""
    moving = [name for name in paths if paths[name].nunique() > 1] or list(paths)
    fields = list(dict.fromkeys(name.partition("[")[0] for name in moving))
    figure, axes = panels([2.2] * len(fields), title)
    for ax, field in zip(axes, fields, strict=True):
        for i, name in enumerate(name for name in moving if name.partition("[")[0] == field):
            ax.plot(paths.index, paths[name], color=style.colour(i), linewidth=1.2, label=name)
            if name in truth:
                ax.axhline(truth[name], color=style.colour(i), linewidth=0.8, linestyle="--")
        ax.margins(x=0)
        style.legend(ax)
    axes[-1].set_xlabel(paths.index.name)
    return figure


def fans(
    dataset: Dataset, forecasts: list[Any], indices: list[pd.Index], title: str | None, output: Output
) -> Figure:
    """The first few series' forecasts, after their latest data."""
    shown = list(zip(dataset.series, forecasts, indices, strict=True))[:_MOST_PANELS]
    figure, axes = panels([3.2] * len(shown), title, sharex=False)
    for ax, (series, forecast, ahead) in zip(axes, shown, strict=True):
        recent = slice(-max(60, 4 * len(ahead)), None)
        dated = ahead.name == series.times.name
        plot.forecast(
            forecast, series.y[recent], index=series.times[recent].append(ahead) if dated else None, ax=ax
        )
        ax.set_ylabel(_literal(series.name or output.label or dataset.columns[0]))
    return figure


def _literal(text: str) -> str:
    """matplotlib would read dollars as mathematics."""
    return text.replace("$", r"\$")
