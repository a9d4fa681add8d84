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
        figure.suptitle(title.replace("$", r"\$"), x=0.01, ha="left", fontweight="bold")
    return figure, [style.axes(ax) for ax in axes]


def overview(dataset: Dataset, results: list[Any], title: str | None, output: Output) -> Figure:
    """The data with its regimes or states. Several series are laid end to end."""
    law = jax.tree.map(lambda *parts: np.concatenate(parts), *map(best_law, results))
    y, first = np.concatenate(dataset.values), dataset.series[0]
    index = first.index if len(results) == 1 else np.arange(len(y))
    if hasattr(law, "probs"):
        figure, axes = panels([3, 1.2], title)
        plot.regimes(law, y, index=index, names=output.states, ax=axes[0])
        plot.regimes(law, index=index, names=output.states, ax=axes[1])
    else:
        count = min(np.reshape(law.mean, (len(y), -1)).shape[1], _MOST_PANELS)
        figure, axes = panels([3.6] if count == 1 else [2] * count, title)
        names = output.states or (["state"] if count == 1 else [f"state {i}" for i in range(count)])
        for i, (ax, name) in enumerate(zip(axes, names, strict=False)):
            plot.states(
                law, y if y.shape == law.mean.shape else None, index=index, component=i, label=name, ax=ax
            )
    axes[0].set_ylabel((output.label or ", ".join(dataset.columns)).replace("$", r"\$"))
    if len(results) > 1:
        _mark_series(dataset, axes)
    return figure


def _mark_series(dataset: Dataset, axes: Any) -> None:
    ends = np.cumsum([len(y) for y in dataset.values])
    for ax in axes:
        ax.vlines(ends[:-1] - 0.5, 0, 1, transform=ax.get_xaxis_transform(), color="#999999", linewidth=0.5)
    every = -(-len(ends) // 24)
    centres = (ends + np.r_[0, ends[:-1]]) / 2
    axes[-1].set_xticks(
        centres[::every], [str(one.name).replace("$", r"\$") for one in dataset.series][::every]
    )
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
