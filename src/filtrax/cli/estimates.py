"""A model's states and forecasts for a table, written out."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

import filtrax as fx
from filtrax.cli import figures, models
from filtrax.cli.config import Output
from filtrax.cli.report import Report, stacked, warn_if_unbounded
from filtrax.core.binding import as_panel
from filtrax.core.model import Method, Model
from filtrax.core.numpy_or_jax import to_host
from filtrax.frames import calendars
from filtrax.io.dataset import Dataset, Series


def estimate_states(
    model: Model, method: Method | None, dataset: Dataset, title: str | None, output: Output, report: Report
) -> None:
    is_in_terms = isinstance(model, fx.ARIMA) or (isinstance(model, fx.Structural) and output.smooth)
    (_write_terms if is_in_terms else _write_states)(model, method, dataset, title, output, report)
    if not output.forecast and (stale := report.directory / "forecast.csv").exists():
        warnings.warn(f"{stale} is from an earlier run, and does not belong to these states", stacklevel=2)
    if output.forecast:
        table = write_forecasts(*_forecasts(model, method, dataset, output.forecast), title, output, report)
        report.show("forecast", table.filter(regex="^series$|^observation"))


def write_forecasts(
    dataset: Dataset,
    aheads: list[fx.Forecast],
    indices: list[pd.Index],
    title: str | None,
    output: Output,
    report: Report,
) -> pd.DataFrame:
    """Their table and picture."""
    table = stacked(dataset, list(map(fx.Forecast.to_frame, aheads, indices)))
    warn_if_unbounded(table)
    report.table("forecast", table)
    report.figure("forecast", figures.fans(dataset, aheads, indices, title, output))
    return table


def _write_terms(
    model: Model, method: Method | None, dataset: Dataset, title: str | None, output: Output, report: Report
) -> None:
    """These models' states are only bookkeeping, so their components or one-step forecasts stand for them."""
    found = []
    frames = []
    for one in dataset.series:
        given = {"method": method, **models.beside(model, one)}
        laws = (
            fx.decompose(model, one.y, **given)
            if isinstance(model, fx.Structural)
            else {"fitted": fx.fitted(model, one.y, **given)}
        )
        columns = {
            f"{name}_{role}": np.asarray(values)
            for name, law in laws.items()
            for role, values in law.columns().items()
        }
        found.append(laws)
        frames.append(_beside_data(one, dataset.columns, pd.DataFrame(columns, one.times)))
    if "loglik" not in report.figures:
        _say_loglik(
            [fx.loglik(model, one.y, method=method, **models.beside(model, one)) for one in dataset.series],
            report,
        )
    report.table("states", stacked(dataset, frames))
    report.figure("states", figures.terms(dataset, found, title, output))


def _say_loglik(logliks: list[Any], report: Report) -> None:
    report.figures["loglik"] = sum(map(float, logliks))
    report.say(f"log-likelihood {report.figures['loglik']:.4f}")


def _write_states(
    model: Model, method: Method | None, dataset: Dataset, title: str | None, output: Output, report: Report
) -> None:
    verb = fx.smooth if output.smooth else fx.filter
    if models.beside_each(model, dataset):
        results = [
            to_host(verb(model, one.y, method=method, **models.beside(model, one))) for one in dataset.series
        ]
    else:  # padded to one length, the series share one compilation
        panel = np.asarray(as_panel(model, dataset.values)[1])
        results = [
            _cut(verb(model, padded, method=method), len(one.y))
            for padded, one in zip(panel, dataset.series, strict=True)
        ]
    if "loglik" not in report.figures:
        _say_loglik([result.loglik for result in results], report)
    if np.any([getattr(result.filtered, "collapsed", [False])[-1] for result in results]):
        report.say(
            "The posterior has collapsed onto a few points of the grid, so its spread is not to be trusted."
        )
    frames = [
        _beside_data(one, dataset.columns, result.to_frame(one.times))
        for one, result in zip(dataset.series, results, strict=True)
    ]
    report.table("states", stacked(dataset, frames))
    report.figure("states", figures.overview(dataset, results, title, output))


def _cut(result: Any, length: int) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:length] if leaf.ndim else leaf, result)


def _forecasts(
    model: Model, method: Method | None, dataset: Dataset, steps: int
) -> tuple[Dataset, list[fx.Forecast], list[pd.Index]]:
    """The data that they start from, the forecasts, and their times."""
    known = []
    aheads = []
    indices = []
    for one in dataset.series:
        given = models.beside(model, one)
        end = models.known_length(one) if given else len(one.y)
        known.append(one._replace(y=one.y[:end], times=one.times[:end]))
        aheads.append(fx.forecast(model, one.y[:end], steps, method=method, **given))
        indices.append(one.times[end : end + steps] if given else calendars.following(one.times, steps))
    return dataset._replace(series=known), aheads, indices


def _beside_data(series: Series, columns: list[str], frame: pd.DataFrame) -> pd.DataFrame:
    parts = [pd.DataFrame(series.y, series.times, columns)]
    if series.states is not None:
        names = (
            ["true_state"]
            if series.states.ndim == 1
            else [f"true_state_{i}" for i in range(series.states.shape[1])]
        )
        parts.append(pd.DataFrame(series.states, series.times, names))
    return pd.concat([*parts, frame], axis=1)
