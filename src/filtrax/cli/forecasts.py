"""A table's forecasts, in the data's own units."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

import filtrax as fx
from filtrax.cli import figures, meanings, models
from filtrax.cli.config import Output
from filtrax.cli.report import Report, stacked
from filtrax.core.futures import sample_ahead
from filtrax.core.model import Method, Model
from filtrax.core.shell import Call
from filtrax.frames import calendars
from filtrax.frames.indexes import continued
from filtrax.io import transforms
from filtrax.io.dataset import Dataset, Series
from filtrax.plot.laws import FAN, fan_levels

_PATHS = 10_000
_FEWEST_PATHS = 1000
_MOST_DRAWS = 2 * 10**7
_MOST_LOST = 0.002
_SUMMARY = {"median": 0, "lower95": 1, "upper95": 2}
"""Their places among a fan's quantiles."""

Quantiles = Float[np.ndarray, "levels steps columns"]


class Ahead(NamedTuple):
    series: Series
    """The data that it starts from."""
    laws: fx.Forecast
    times: pd.Index
    quantiles: Quantiles
    """Those of a fan."""
    dates: pd.Index | None
    """Those by which the quantiles were put in the data's own units; `None` if they could not be."""
    volatility: Quantiles | None


def forecast(model: Model, method: Method | None, series: Series, steps: int) -> Ahead:
    given = models.beside(model, series)
    end = models.known_length(series) if given else len(series.y)
    times = series.times[end : end + steps] if given else calendars.following(series.times, steps)
    laws = fx.forecast(model, series.y[:end], steps, method=method, **given)
    return in_own_units(model, method, series.until(end), laws, times, given)


def in_own_units(
    model: Model, method: Method | None, series: Series, laws: fx.Forecast, times: pd.Index, given: Any
) -> Ahead:
    levels = fan_levels(FAN)
    quantiles = np.reshape(laws.observation.quantile(levels), (len(levels), len(times), -1))
    dates = continued(series.times, len(times)) if times.name == "ahead" else times
    try:
        if transforms.accumulates(series):
            quantiles = _simulated(
                Call(model, None, given.get("inputs"), given.get("times"), method), series, dates
            )
        else:
            quantiles = transforms.restored(quantiles, series, dates)
    except (ValueError, NotImplementedError) as error:
        modelled = transforms.in_words("data", series)
        warnings.warn(f"only the {modelled} is forecast, and not in its own units: {error}", stacklevel=2)
        dates = None
    volatility = None
    if isinstance(model, fx.StochasticVolatility) and laws.state is not None:
        volatility = meanings.volatility(model, laws.state, levels)[..., None]
    return Ahead(series, laws, times, quantiles, dates, volatility)


def _simulated(call: Call, series: Series, times: pd.Index) -> Quantiles:
    """A price ahead is the product of returns that depend on each other, so its law is found from paths."""
    end = models.known_length(series)
    span = series.times[end:].append(times) if end < len(series.y) else times
    columns = series.y[0].size
    count = int(np.clip(_MOST_DRAWS // (len(span) * columns), _FEWEST_PATHS, _PATHS))
    call = call._replace(y=series.y[:end])
    paths = np.reshape(sample_ahead(call, len(span), jax.random.key(0), count), (count, len(span), columns))
    kept = paths[~np.isnan(paths).any((1, 2))]
    if len(kept) < (1 - _MOST_LOST) * count:
        raise ValueError(f"the filter failed on {count - len(kept)} of {count} simulated futures")
    if np.isnan(series.y[end - 1]).any():
        warnings.warn("a column that ends before the others has only its returns forecast", stacklevel=2)
    values = transforms.restored(kept, series, span, ahead=True)[:, -len(times) :]
    return np.quantile(values, fan_levels(FAN), 0, method="closest_observation")


def write(
    dataset: Dataset, aheads: list[Ahead], title: str | None, output: Output, report: Report
) -> pd.DataFrame:
    """Their table and picture."""
    own = [_own_columns(one, dataset.columns) for one in aheads]
    frames = [
        one.laws.to_frame(one.times).assign(**columns, **meanings.transform_column(one.series))
        for one, columns in zip(aheads, own, strict=True)
    ]
    table = stacked(dataset._replace(series=[one.series for one in aheads]), frames)
    if count := int(np.isinf(table.filter(regex="^observation_(lower|upper)95")).any(axis=1).sum()):
        warnings.warn(
            f"the data does not determine {count} of the forecasts, as when a step of the season is never "
            "observed; their spreads are infinite, and their means mean nothing",
            stacklevel=2,
        )
    report.table("forecast", table)
    fans = [fan for one in aheads[: figures.MOST_PANELS] for fan in _fans(one, dataset.columns, output)]
    report.figure("forecast", figures.fans(fans, len(aheads) * len(dataset.columns), title))
    return table


def show(table: pd.DataFrame, first: Ahead, columns: list[str], report: Report) -> None:
    how = ", from simulated futures" if transforms.accumulates(first.series) else ""
    report.say(f"Forecasts in the data's own units, with 95% intervals{how}:")
    own = list(_own_columns(first, columns))
    ids = list(table.filter(regex="^series$"))
    shown = table[ids + own]
    if len(columns) > 1:  # one under another, as they would not fit side by side
        roles = ["mean", *_SUMMARY][-len(own) // len(columns) :]
        parts = [
            table[ids + list(names)].set_axis(ids + roles, axis=1)
            for names in np.reshape(own, (len(columns), -1))
        ]
        shown = pd.concat(parts, keys=columns, names=["column"])
    report.show("forecast", shown)
    report.record(
        "forecast",
        table[list(dict.fromkeys([*table.filter(regex="^series$|^observation|^transform$"), *own]))],
    )


def _own_columns(ahead: Ahead, names: list[str]) -> dict[str, np.ndarray]:
    blank = np.full(ahead.quantiles.shape[1:], np.nan)
    summaries = {
        role: blank if ahead.dates is None else ahead.quantiles[place] for role, place in _SUMMARY.items()
    }
    if transforms.only_shifts(ahead.series):
        mean = np.reshape(ahead.laws.observation.mean, (len(ahead.times), -1))
        mean = blank if ahead.dates is None else transforms.restored(mean, ahead.series, ahead.dates)
        summaries = {"mean": mean} | summaries
    columns = {
        f"{meanings.prefix(name)}_{role}": values[:, j]
        for j, name in enumerate(names)
        for role, values in summaries.items()
    }
    if ahead.volatility is not None:
        columns |= meanings.band_columns("volatility", ahead.volatility[:3, :, 0].T)
    return columns


def _fans(ahead: Ahead, names: list[str], output: Output) -> list[figures.Fan]:
    series = ahead.series
    recent = slice(-max(60, 4 * len(ahead.times)), None)
    past = transforms.original(series)[recent]
    if ahead.dates is None:
        past = series.y[recent].reshape(past.shape)
        names = [transforms.in_words(name, series) for name in names]
    times = series.times[recent].append(ahead.times) if ahead.times.name == series.times.name else None
    label = output.label if len(names) == 1 and not series.steps else None
    fans = [
        figures.Fan(meanings.titled(series, label or name), times, past[:, j], ahead.quantiles[..., j])
        for j, name in enumerate(names)
    ]
    if ahead.volatility is not None:
        fans.append(figures.Fan("volatility", times, np.full(len(past), np.nan), ahead.volatility[..., 0]))
    return fans
