"""`--each`: a fit and a forecast for every series of a table."""

import warnings
from typing import Any

import jax
import numpy as np

import filtrax as fx
from filtrax.cli import forecasts, models
from filtrax.cli.config import Config
from filtrax.cli.report import Report
from filtrax.core.model import Method
from filtrax.fitting.fits import Fits, Given
from filtrax.frames import calendars
from filtrax.host.progress import Progress
from filtrax.io.dataset import Dataset, Series

_MOST_SHOWN = 10


def apart(dataset: Dataset) -> Dataset:
    """Each column as a series of its own, from its first value to its last."""
    if len(dataset.columns) == 1:
        return dataset
    series = []
    for one in dataset.series:
        for j, (name, y) in enumerate(zip(dataset.columns, one.y.T, strict=True)):
            seen = np.flatnonzero(~np.isnan(y))
            rows = (
                slice(seen[0], None if one.inputs is not None else seen[-1] + 1) if len(seen) else slice(None)
            )
            inputs = None if one.inputs is None else one.inputs[rows]
            label = name if one.name is None else f"{one.name}: {name}"
            steps = tuple(step.of_column(j) for step in one.steps)
            series.append(Series(y[rows], one.times[rows], label, None, inputs, steps))
    return Dataset(series, ["y"])


def run(
    config: Config, spec: dict[str, Any], method: Method | None, dataset: Dataset, report: Report
) -> None:
    settings, steps = config.fit, config.output.forecast
    assert settings is not None
    if settings.starts > 1 or config.online or config.study:
        raise ValueError(
            "the each option fits from one start, so leave out the starts option, [online] and [study]"
        )
    if settings.robust:
        raise ValueError("the each option gives no standard errors, so it does not go with the robust option")
    if models.is_continuous(spec["family"]):
        raise ValueError("the each option takes no model in continuous time; use fit_each from Python")
    given = {}
    known = []
    for one in dataset.series:
        end = len(one.y) if one.inputs is None else models.known_length(one)
        if one.inputs is not None:
            models.require_rows(one, steps, "inputs")
        known.append(one.until(end)._replace(name=one.name or dataset.columns[0]))
        given[known[-1].name] = Given(one.y[:end], one.inputs, None)
    fits = _searched(spec, given, config) if models.is_search(spec) else _fitted(spec, given, config, method)
    table = fits.to_frame()
    table["message"] = table["message"].str.removeprefix("in model.guess: ").map(report.worded)
    if np.isnan(fits.loglik).all():
        raise ValueError(f"no series could be fitted; for {fits.names[0]!r}: {table['message'].iloc[0]}")
    if models.is_search(spec):
        table.insert(
            0,
            "orders",
            [
                "" if np.isnan(value) else fits[name].model._orders_in_words
                for name, value in table["loglik"].items()
            ],
        )
    report.table("fits", table)
    report.say(
        f"Of {len(fits)} series, {fits.converged.sum()} converged and {np.isnan(fits.loglik).sum()} failed."
    )
    report.show("fits", table, _MOST_SHOWN)
    if not steps:
        return
    found = jax.tree.map(np.asarray, fits.forecast(steps))
    made = np.flatnonzero(found.status.ok)
    if lost := len(fits) - len(made) - np.isnan(fits.loglik).sum():
        warnings.warn(f"{lost} series were fitted, but could not be forecast", stacklevel=2)
    aheads = []
    for i in made:
        one = known[i]
        laws = jax.tree.map(lambda leaf, i=i: leaf[i, ...], found)
        model = fits._numbers[i].model  # type: ignore[union-attr]
        times = calendars.following(one.times, steps)
        aheads.append(forecasts.in_own_units(model, method, one, laws, times, models.beside(model, one)))
    forecasts.write(dataset, aheads, config.title, config.output, report)


def _fitted(spec: dict[str, Any], given: dict[Any, Given], config: Config, method: Method | None) -> Fits:
    assert config.fit is not None
    inputs = {name: one.inputs for name, one in given.items() if one.inputs is not None}
    return fx.fit_each(
        lambda *data: models.starting_model(spec, *data),
        {name: one.y for name, one in given.items()},
        inputs=inputs or None,
        method=method,
        **models.fit_options(config.fit),
    )


def _searched(spec: dict[str, Any], given: dict[Any, Given], config: Config) -> Fits:
    outcomes: list[Any] = []
    with Progress("searches", len(given), None) as bar:
        for one in given.values():
            try:
                outcomes.append(models.searched(spec, [one.y], one.inputs, config.fit))
            except ValueError as error:
                outcomes.append(str(error))
            bar.update(len(outcomes), "")
    fits = Fits(list(given), list(given.values()), outcomes)
    fits._review(seeks_top=True)
    return fits
