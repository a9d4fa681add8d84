"""`filtrax backtest`: fit the early part of a table, and score forecasts of the rest."""

import dataclasses
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

import filtrax as fx
from filtrax.cli import analysis, figures, meanings, models
from filtrax.cli.config import Config
from filtrax.cli.report import Report
from filtrax.fitting.backtesting import Backtest
from filtrax.io import transforms
from filtrax.io.dataset import Series
from filtrax.io.schema import Section

_SHARE_FITTED = 0.75


class Rolling(Section):
    horizon: Annotated[int, Field(ge=1, le=10**4)]
    start: Annotated[int, Field(ge=1)] | None = None
    refit: Annotated[int, Field(ge=0)] = 0


def run(config: Config, rolling: Rolling, report: Report) -> None:
    assert config.data is not None and config.fit is not None
    report.require_writable("backtest.csv", "backtest.png")
    dataset, _ = analysis.load(
        models.as_read_for(models.family_name(config.model), config.data), Path(), report
    )
    if len(dataset.series) > 1:
        raise ValueError(f"a backtest takes one series, but the table has {len(dataset.series)}")
    (series,) = dataset.series
    length = models.known_length(series)
    start = rolling.start or min(int(_SHARE_FITTED * length), length - rolling.horizon)
    if not 0 < start <= length - rolling.horizon:
        raise ValueError(
            f"the {length} rows are too few to score {rolling.horizon} steps after the first {max(start, 1)}"
        )
    # Nothing after the first origin may bear on the model, nor on the choice of it.
    early = dataset._replace(series=[series.until(start)])
    spec = analysis.chosen(config, early, report)
    model, fit = analysis.fitted(config, spec, None, early, ahead=rolling.horizon)
    assert fit is not None
    report.say(f"Fitted to the first {start} rows, up to {early.series[0].times[-1:].astype(str)[0]}:")
    report.fit(fit)
    period = models.season_of(model)
    options = models.fit_options(config.fit) if rolling.refit else {}
    given = models.beside(model, series)
    found = fx.backtest(
        model, series.y[:length], rolling.horizon, start, rolling.refit, period=period, **given, **options
    )
    naive = "the last value" if period == 1 else f"the last season of {period} steps"
    report.say(
        f"Forecasts from {len(found.origins)} origins, with 95% intervals. The naive one repeats {naive}."
    )
    table = found.to_frame()
    if series.steps:
        report.say(
            f"The scores are for the {transforms.in_words('data', series)}. "
            "Those called original are in the data's own units"
            + (", where the naive forecast is the last value." if transforms.accumulates(series) else ".")
        )
        found = _in_own_units(found, series)
        own = found.to_frame()[["mae", "rmse", "naive_mae", "naive_rmse"]].add_prefix("original_")
        table = table.join(own).assign(**meanings.transform_column(series))
    if len(dataset.columns) > 1:
        table = table.rename(index=dict(enumerate(dataset.columns)), level="component")
    report.table("backtest", table, show=True)
    report.figure("backtest", figures.errors_by_horizon(found, dataset.columns, config.title))


def _in_own_units(found: Backtest, series: Series) -> Backtest:
    """With the errors of the data, whose logarithms or log returns were forecast."""
    times = np.minimum(found.origins[:, None] + np.arange(found.errors.shape[1]), len(series.y) - 1)
    errors, naive = found.errors, found.naive_errors
    if transforms.accumulates(series):
        errors = errors.cumsum(1)
        naive = np.where(np.isnan(errors), np.nan, series.y[times].cumsum(1))
    actual = transforms.original(series)[times].reshape(errors.shape)
    return dataclasses.replace(
        found, errors=-actual * np.expm1(-errors), naive_errors=-actual * np.expm1(-naive)
    )
