"""The pictures that a run writes."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.figure import Figure

from filtrax.io.dataset import Dataset
from filtrax.plot import style
from filtrax.plot.laws import FAN, draw_band, draw_fan, draw_regimes

MOST_PANELS = 4
_MOST_SIDE_BY_SIDE = 3
_LETTERS_AN_INCH = 12
_LETTERS_ACROSS = 110
_YEARS = 1500, 2200


class Panel(NamedTuple):
    """One series' values for one pair of axes: data, with a band or with the regimes' probabilities."""

    label: str = ""
    data: Float[np.ndarray, "time ..."] | None = None
    band: Float[np.ndarray, "time 3"] | None = None
    """The median, and the ends of the central 95%."""
    probs: Float[np.ndarray, "time regimes"] | None = None
    name: str = ""
    """The band's."""
    names: Sequence[str] = ()
    """The regimes'."""
    columns: Sequence[str] = ()
    """The data's."""
    height: float = 1.8


class Fan(NamedTuple):
    label: str
    times: pd.Index | None
    """Those of the past and of the forecast."""
    past: Float[np.ndarray, " time"]
    quantiles: Float[np.ndarray, "levels steps"]


def panels(heights: list[float], title: str | None, sharex: bool = True) -> tuple[Figure, Any]:
    figure, axes = _grid(heights, 1, title, sharex)
    return figure, list(axes[:, 0])


def _grid(heights: list[float], columns: int, title: str | None, sharex: bool = True) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(10, 6 * columns), sum(heights) + 0.6), layout="constrained")
    axes = figure.subplots(
        len(heights), columns, sharex=sharex and "col", height_ratios=heights, squeeze=False
    )
    if title:
        figure.suptitle(style.literal(title), x=0.01, ha="left", fontweight="bold")
    for ax in axes.flat:
        style.axes(ax)
    return figure, axes


def overview(dataset: Dataset, found: list[list[Panel]], title: str | None) -> Figure:
    """The first few dated series stand side by side. Those without dates are laid end to end."""
    if len(found) > 1 and not _is_dated(dataset.series[0].times):
        joined = [_end_to_end(row) for row in zip(*found, strict=True)]
        figure, axes = panels([one.height for one in joined], title)
        _draw(axes, joined, None)
        _mark_series(dataset, axes)
        return figure
    shown = dataset.series[:_MOST_SIDE_BY_SIDE]
    title = _with_count(title, len(shown), len(found))
    figure, grid = _grid([one.height for one in found[0]], len(shown), title)
    for series, own, axes in zip(shown, found, grid.T, strict=False):
        _draw(axes, own, series.times, across=6 if len(shown) == 1 else 3)
        if series.name is not None:
            axes[-1].set_xlabel(style.literal(series.name), fontweight="bold")
        elif not _is_dated(series.times):
            axes[-1].set_xlabel(style.literal(str(series.times.name or "")))
    return figure


def _with_count(title: str | None, shown: int, count: int) -> str | None:
    return title if shown >= count else f"{title or 'Series'}: the first {shown} of {count}"


def _is_dated(times: pd.Index) -> bool:
    return isinstance(times, pd.DatetimeIndex) or _YEARS[0] < times.min() <= times.max() < _YEARS[1]


def _end_to_end(row: Sequence[Panel]) -> Panel:
    arrays = [name for name in ("data", "band", "probs") if getattr(row[0], name) is not None]
    joined: Any = {name: np.concatenate([getattr(one, name) for one in row]) for name in arrays}
    return row[0]._replace(**joined)


def _draw(axes: Any, column: list[Panel], times: pd.Index | None, across: int = 6) -> None:
    bands = list(dict.fromkeys(one.name for one in column if one.band is not None))
    for ax, (label, data, band, probs, name, names, columns, height) in zip(axes, column, strict=True):
        x = style.times(times, len(next(one for one in (data, band, probs) if one is not None)))
        several = data is not None and data.size > len(data)
        if data is not None and several and _differ_in_scale(data):
            data = (data - np.nanmean(data, 0)) / np.nanstd(data, 0)
            label += ", standardised"
        if probs is not None:
            draw_regimes(ax, x, probs, names, data)
        elif band is not None:
            draw_band(ax, x, band, data, 0.95, name, style.colour(bands.index(name)))
        elif several and len(columns) <= len(style.COLOURS):
            for j, one in enumerate(columns):
                ax.plot(
                    x, style.column(data, j), color=style.colour(j), linewidth=0.7, label=style.literal(one)
                )
        else:
            ax.plot(x, data, color=style.DATA, linewidth=0.7, alpha=0.25 if several else 1)
        style.along_time(ax, x, 0.005)
        style.legend(ax, across)
        if label:
            _label(ax, label, height)


def _differ_in_scale(data: Float[np.ndarray, "time columns"]) -> bool:
    spreads = np.nanstd(data, 0)
    return bool(np.nanmax(data) - np.nanmin(data) > 50 * spreads.min() > 0)


def _label(ax: Any, text: str, height: float) -> None:
    ax.set_ylabel(style.literal(textwrap.fill(text, int(_LETTERS_AN_INCH * height), max_lines=4)))


def _mark_series(dataset: Dataset, axes: Any) -> None:
    ends = np.cumsum([len(y) for y in dataset.values])
    for ax in axes:
        ax.vlines(ends[:-1] - 0.5, 0, 1, transform=ax.get_xaxis_transform(), color="#999999", linewidth=0.5)
    ticks: dict[float, str] = {}
    free_from = -np.inf
    for centre, one in zip((ends + np.r_[0, ends[:-1]]) / 2, dataset.series, strict=True):
        half = (len(str(one.name)) + 1) * ends[-1] / _LETTERS_ACROSS / 2
        if centre - half >= free_from:
            ticks[centre] = style.literal(str(one.name))
            free_from = centre + half
    axes[-1].set_xticks(list(ticks), list(ticks.values()))
    axes[-1].set_xlabel("series")


def errors_by_horizon(found: Any, columns: list[str], title: str | None) -> Figure:
    shown = columns[:MOST_PANELS]
    figure, axes = panels([2.6] * len(shown), title)
    steps = np.arange(1, len(found.rmse) + 1)
    for i, (ax, name) in enumerate(zip(axes, shown, strict=True)):
        ax.plot(steps, style.column(found.rmse, i), ".-", color=style.colour(0), label="model")
        ax.plot(steps, style.column(found.naive_rmse, i), ".--", color=style.DATA, label="naive")
        ax.set_ylim(0, None)
        _label(ax, f"RMSE of {name}", 2.6)
        style.legend(ax)
    axes[-1].xaxis.get_major_locator().set_params(integer=True)
    axes[-1].set_xlabel("steps ahead")
    return figure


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
    axes[-1].set_xlabel(style.literal(str(paths.index.name or "")))
    return figure


def fans(each: list[Fan], count: int, title: str | None) -> Figure:
    """The first few of `count` forecasts, after their latest data."""
    shown = each[:MOST_PANELS]
    height = 3.2 if len(shown) == 1 else 2.4
    figure, axes = panels([height] * len(shown), _with_count(title, len(shown), count), sharex=False)
    for ax, (label, times, past, quantiles) in zip(axes, shown, strict=True):
        steps = np.arange(1 - len(past), 1 + quantiles.shape[1])
        draw_fan(ax, style.times(steps if times is None else times, len(steps)), past, quantiles, FAN)
        ax.set_xlabel("steps ahead" if times is None else "")
        if np.isnan(past).all() and ax is not axes[0]:  # in line with the panels that show data
            ax.set_xlim(axes[0].get_xlim())
        _label(ax, label, height)
    return figure
