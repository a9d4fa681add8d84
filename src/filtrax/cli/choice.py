"""What the command decides for itself, and says: the season's length, and which model to fit."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from filtrax.choosing import differencing
from filtrax.cli.report import Report
from filtrax.core.parameters import require_count
from filtrax.frames import calendars
from filtrax.io.dataset import Dataset

AUTOMATIC = "auto"
_LONGEST_BY_STEPS = 24
_HARMONICS = 4
_LONGEST_IN_ARIMA = 60
_MOST_FACTORS = 8
_TRENDING = 0.97


def resolved(
    family: str, options: dict[str, Any], dataset: Dataset, each: bool, report: Report
) -> tuple[str, dict[str, Any]]:
    """The family, and its guess's options with those that were left to the data filled in."""
    options = dict(options)
    if family == "dynamic_factor" or (family == AUTOMATIC and len(dataset.columns) > 1):
        if family == AUTOMATIC:
            report.say(
                f"Chose dynamic_factor, since there are {len(dataset.columns)} series side by side. "
                "For one alone give --column, and for each by itself, --each."
            )
        return "dynamic_factor", _with_factors(options, dataset, report)
    if family not in (AUTOMATIC, "arima", "structural"):
        return family, options
    stated = "seasonal" in options and (family == "structural" or np.size(options["seasonal"]) != 3)
    periods = () if stated else _periods(options.pop("period", None), dataset, report)
    if family == AUTOMATIC:
        family, why = _family(options, periods, dataset, each)
        report.say(report.worded(f"Chose {family}, since {why}. To choose otherwise, give --model."))
    if stated:
        return family, options
    if family == "structural":
        count = options.pop("harmonics", None)
        if count is not None:
            require_count("harmonics", count)
        if count is not None and not periods:
            raise ValueError("harmonics is given, but the data has no season; give its period")
        return family, options | {"seasonal": [_season(one, count) for one in periods]}
    return family, _with_period(options, periods[0] if periods else 1)


def _periods(given: Any, dataset: Dataset, report: Report) -> tuple[float, ...]:
    if given is not None:
        listed = given if isinstance(given, list) else [given]
        if not all(isinstance(one, int | float) and (one == 1 or 2 <= one < np.inf) for one in listed):
            raise ValueError(f"period is {given!r}, but it must be at least 2, or 1 for no season")
        return tuple(sorted(int(one) if one == int(one) else one for one in listed if one > 1))
    longest = max(dataset.series, key=lambda one: len(one.y))
    seasons = calendars.seasons(longest.times)
    usual = np.median([(~np.isnan(y)).sum() for y in dataset.values])
    kept = {name: steps for name, steps in seasons.items() if usual >= 2 * steps + 4}
    if kept:
        report.say(
            f"By the dates, {' and '.join(f'a {name} is {steps:.5g} steps' for name, steps in kept.items())}."
        )
    elif seasons:
        report.say(f"There is no season, since the data does not cover two {next(iter(seasons))}s and more.")
    else:
        report.say("The times tell of no season; --period gives one.")
    return tuple(kept.values())


def _family(
    options: dict[str, Any], periods: tuple[float, ...], dataset: Dataset, each: bool
) -> tuple[str, str]:
    if {"order", "seasonal"} & set(options) and (clash := {"trend", "harmonics", "cycle"} & set(options)):
        raise ValueError(
            f"order is an option of arima, and {min(clash)} one of structural; give only one kind"
        )
    for family, own in (
        ("arima", {"order", "seasonal", "drift"}),
        ("structural", {"trend", "harmonics", "cycle"}),
    ):
        if named := sorted(own & set(options)):
            return family, f"{named[0]} is an option of that model"
    if options:
        raise ValueError(
            f"{next(iter(options))} is an option of a model that is not chosen unasked; give --model"
        )
    if each or len(dataset.series) > 1:
        return "structural", "its one form serves many series, whatever their trends and seasons"
    y = dataset.series[0].y
    strength = max((differencing.seasonal_strength(y, round(one)) for one in periods), default=0)
    explains = f"the season explains {strength:.0%} of the variance about the trend"
    if strength > differencing.STRONG_SEASON:
        return "structural", explains
    if len(periods) > 1 or any(one != int(one) or one > _LONGEST_IN_ARIMA for one in periods):
        return "structural", "its waves can follow a season that is long, or no whole number of steps"
    return "arima", f"{explains}, which is weak" if periods else "there is no season"


def _season(period: float, harmonics: int | None) -> Any:
    if harmonics is None and period == int(period) and period <= _LONGEST_BY_STEPS:
        return period
    return period, min(harmonics or _HARMONICS, int(period / 2))


def _with_period(options: dict[str, Any], period: float) -> dict[str, Any]:
    if "order" in options and "seasonal" not in options:
        return options
    if period != int(period):
        warnings.warn(
            f"ARIMA needs a whole period, so {period:.5g} is taken as {round(period)}", stacklevel=2
        )
    if "seasonal" not in options:
        return options | {"period": round(period)}
    if period == 1:
        raise ValueError("a seasonal order is given, but the data has no season; give its period")
    return options | {"seasonal": [*options["seasonal"], round(period)]}


def _with_factors(options: dict[str, Any], dataset: Dataset, report: Report) -> dict[str, Any]:
    """Their number is where the correlations' eigenvalues fall most steeply (Ahn and Horenstein, 2013)."""
    if len(dataset.columns) < 2:
        raise ValueError("dynamic_factor needs several columns of data")
    table = pd.DataFrame(np.concatenate(dataset.values), columns=dataset.columns)
    standard = ((table - table.mean()) / table.std()).fillna(0)
    with np.errstate(all="ignore"):
        trending = [name for name, column in standard.items() if column.autocorr() > _TRENDING]
    if trending:
        warnings.warn(
            f"{len(trending)} columns, such as {trending[0]!r}, seem to trend, but factors are stationary; "
            "model their changes, as --log-returns does",
            stacklevel=2,
        )
    if "factors" in options:
        return options
    values = np.linalg.svd(standard, compute_uv=False)[: min(_MOST_FACTORS, min(table.shape) // 2) + 1] ** 2
    count = int((values[:-1] / np.maximum(values[1:], 1e-12)).argmax()) + 1 if len(values) > 1 else 1
    report.say(f"The correlations' eigenvalues fall most after the first {count}, so --factors is {count}.")
    return options | {"factors": count}
