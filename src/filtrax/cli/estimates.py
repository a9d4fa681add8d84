"""A model's states for a table: what goes in `states.csv`, and in the panels of `states.png`."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import filtrax as fx
from filtrax.cli import figures, forecasts, meanings, models
from filtrax.cli.config import Output
from filtrax.cli.figures import Panel
from filtrax.cli.report import Report, stacked
from filtrax.core.binding import as_panel
from filtrax.core.model import Method, Model
from filtrax.core.numpy_or_jax import to_host
from filtrax.frames.tables import prefixed
from filtrax.io import transforms
from filtrax.io.dataset import Dataset, Series
from filtrax.plot.laws import best_law


class _Found(NamedTuple):
    """For one series. The first panel is that of the modelled data."""

    frame: pd.DataFrame
    panels: list[Panel]


def estimate_states(
    model: Model, method: Method | None, dataset: Dataset, title: str | None, output: Output, report: Report
) -> None:
    is_in_terms = isinstance(model, fx.ARIMA) or (isinstance(model, fx.Structural) and output.smooth)
    found = (_terms if is_in_terms else _states)(model, method, dataset, output, report)
    found = [
        _with_data(model, method, one, part, dataset.columns, output)
        for one, part in zip(dataset.series, found, strict=True)
    ]
    report.table("states", stacked(dataset, [one.frame for one in found]))
    report.figure("states", figures.overview(dataset, [one.panels for one in found], title))
    if not output.forecast and (stale := report.directory / "forecast.csv").exists():
        warnings.warn(f"{stale} is from an earlier run, and does not belong to these states", stacklevel=2)
    if output.forecast:
        aheads = [forecasts.forecast(model, method, one, output.forecast) for one in dataset.series]
        table = forecasts.write(dataset, aheads, title, output, report)
        forecasts.show(table, aheads[0], dataset.columns, report)


def _terms(
    model: Model, method: Method | None, dataset: Dataset, output: Output, report: Report
) -> list[_Found]:
    """These models' states are only bookkeeping, so their components or one-step forecasts stand for them."""
    found = []
    for one in dataset.series:
        given = {"method": method, **models.beside(model, one)}
        laws = (
            fx.decompose(model, one.y, **given)
            if isinstance(model, fx.Structural)
            else {"fitted": fx.fitted(model, one.y, **given)}
        )
        columns: dict[str, Any] = {}
        for name, law in laws.items():
            columns |= prefixed(name, to_host(law.columns()))
        behind = "trend" if "trend" in laws else next(iter(laws))
        panels = [Panel(data=one.y, band=meanings.band(laws[behind])[:, 0], name=behind, height=3)]
        panels += [
            Panel(band=meanings.band(law)[:, 0], name=name, height=1.5)
            for name, law in laws.items()
            if name != behind
        ]
        found.append(_Found(pd.DataFrame(columns, one.times), panels))
    if "loglik" not in report.figures:
        _say_loglik(
            [fx.loglik(model, one.y, method=method, **models.beside(model, one)) for one in dataset.series],
            report,
        )
    return found


def _say_loglik(logliks: list[Any], report: Report) -> None:
    report.figures["loglik"] = sum(map(float, logliks))
    report.say(f"log-likelihood {report.figures['loglik']:.4f}")


def _states(
    model: Model, method: Method | None, dataset: Dataset, output: Output, report: Report
) -> list[_Found]:
    results = _results(model, method, dataset, fx.smooth if output.smooth else fx.filter)
    if "loglik" not in report.figures:
        _say_loglik([result.loglik for result in results], report)
    if np.any([getattr(result.filtered, "collapsed", [False])[-1] for result in results]):
        report.say(
            "The posterior has collapsed onto a few points of the grid, so its spread is not to be trusted."
        )
    laws = list(map(best_law, results))
    is_volatility = isinstance(model, fx.StochasticVolatility)
    draw = _regimes if hasattr(laws[0], "probs") else _volatilities if is_volatility else _numbers
    return [
        _Found(result.to_frame(one.times).assign(**columns), panels)
        for one, result, (columns, panels) in zip(
            dataset.series, results, draw(model, laws, dataset, output, report), strict=True
        )
    ]


def _results(model: Model, method: Method | None, dataset: Dataset, verb: Any) -> list[Any]:
    if models.beside_each(model, dataset):
        return [
            to_host(verb(model, one.y, method=method, **models.beside(model, one))) for one in dataset.series
        ]
    # Padded to one length, the series share one compilation.
    panel = np.asarray(as_panel(model, dataset.values)[1])
    return [
        _cut(verb(model, padded, method=method), len(one.y))
        for padded, one in zip(panel, dataset.series, strict=True)
    ]


def _cut(result: Any, length: int) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:length] if leaf.ndim else leaf, result)


def _regimes(model: Model, laws: list[Any], dataset: Dataset, output: Output, report: Report) -> list[Any]:
    each = [np.asarray(law.probs) for law in laws]
    probs = np.concatenate(each)
    names = output.states or meanings.regime_names(model, probs, dataset)
    shares = pd.DataFrame({"regime": names, "share of the time": probs.mean(0)}).rename_axis("state")
    report.show("regimes", shares)
    return [
        (
            {"regime": np.array(names, object)[own.argmax(1)]},
            [Panel(data=one.y, probs=own, names=names, height=3), Panel(probs=own, names=names, height=1.2)],
        )
        for one, own in zip(dataset.series, each, strict=True)
    ]


def _volatilities(model: Any, laws: list[Any], dataset: Dataset, output: Output, report: Report) -> list[Any]:
    name = (output.states or ["volatility"])[0]
    found = []
    for one, law in zip(dataset.series, laws, strict=True):
        band = meanings.volatility(model, law, meanings.BAND).T
        panels = [Panel(data=one.y), Panel("standard deviation of a step", band=band, name=name, height=2.6)]
        found.append((meanings.band_columns("volatility", band), panels))
    return found


def _numbers(model: Model, laws: list[Any], dataset: Dataset, output: Output, report: Report) -> list[Any]:
    bands = list(map(meanings.band, laws))
    names = (output.states or meanings.state_names(model, bands[0].shape[1]))[: figures.MOST_PANELS]
    # Data that is not the state plus noise has other units, and gets a panel of its own.
    y, medians = np.concatenate(dataset.values), np.concatenate(bands)[..., 0]
    together = y.size == medians.size == len(y) and _tracks(y.ravel(), medians.ravel())
    found: list[Any] = []
    for one, band in zip(dataset.series, bands, strict=True):
        height = 3.2 if len(names) == 1 else 2
        panels = [
            Panel(band=own, name=name, height=height)
            for own, name in zip(band.swapaxes(0, 1), names, strict=False)
        ]
        found.append(({}, [panels[0]._replace(data=one.y)] if together else [Panel(data=one.y), *panels]))
    return found


def _tracks(y: np.ndarray, state: np.ndarray) -> bool:
    return bool(np.nanmedian(np.abs(y - state)) < 1.1 * np.nanmedian(np.abs(y - np.nanmedian(y))))


def _with_data(
    model: Model, method: Method | None, series: Series, found: _Found, columns: list[str], output: Output
) -> _Found:
    """With the data in the table and named in the picture, and above that any that was transformed."""
    parts = [pd.DataFrame(series.y, series.times, columns)]
    if series.states is not None:
        truth = pd.DataFrame(series.states, series.times).add_prefix("true_state_")
        parts.append(truth if series.states.ndim > 1 else truth.set_axis(["true_state"], axis=1))
    parts.append(found.frame)
    named = ", ".join(columns) if len(columns) <= 3 else f"{len(columns)} columns"
    first, *rest = found.panels
    first = first._replace(label=output.label or transforms.in_words(named, series), columns=columns)
    if not series.steps:
        return _Found(pd.concat(parts, axis=1), [first, *rest])

    original = transforms.original(series)
    try:
        one_step = meanings.band(fx.fitted(model, series.y, method=method, **models.beside(model, series)))
    except (fx.FilterError, NotImplementedError) as error:
        warnings.warn(f"the one-step forecasts are left blank: {error}", stacklevel=2)
        one_step = np.full((*original.shape, 3), np.nan)
    bands = transforms.restored(np.moveaxis(one_step, -1, 0), series, series.times)
    added: dict[str, Any] = {}
    for j, name in enumerate(map(meanings.prefix, columns)):
        added |= {f"{name}_original": original[:, j]} | meanings.band_columns(
            f"{name}_fitted", bands[..., j].T
        )
    top = Panel(named, original, probs=first.probs, names=first.names, columns=columns)
    if first.band is not None and not transforms.accumulates(series):
        band = transforms.restored(first.band.T[..., None], series, series.times)[..., 0].T
        added |= meanings.band_columns(f"{meanings.prefix(columns[0])}_{first.name}", band)
        top = top._replace(band=band, name=first.name, height=2.4)
    parts.append(pd.DataFrame(added | meanings.transform_column(series), series.times))
    return _Found(pd.concat(parts, axis=1), [top, first._replace(height=min(first.height, 2.4)), *rest])
