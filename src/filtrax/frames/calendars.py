"""The regular calendar that times lie on."""

from typing import Any

import numpy as np
import pandas as pd

# Weekends and holidays move a monthly date by up to this many days.
_MOST_DRIFT = 4
_YEAR = 365.2425


def following(index: pd.Index, count: int) -> pd.Index:
    """The next times of a regular index; for any other, the steps ahead."""
    ticks, restore = as_ticks(index)
    steps = np.diff(ticks)
    if len(steps) == 0 or not np.allclose(steps, steps[0], rtol=0.15 if ticks.dtype.kind == "f" else 0):
        return pd.RangeIndex(1, count + 1, name="ahead")
    step = steps.mean() if ticks.dtype.kind == "f" else steps[0]
    return restore(ticks[-1] + step * np.arange(1, count + 1)).rename(index.name)


def as_ticks(index: Any) -> tuple[np.ndarray, Any]:
    """Times as numbers in their natural unit (months, working days, microseconds), and the way back."""
    if not isinstance(index, pd.DatetimeIndex):
        return np.asarray(index), pd.Index
    if index.tz is not None:
        return _zoned(index)
    stamps = index.as_unit("us").to_numpy()
    days = stamps.astype("datetime64[D]")
    clock = (stamps - days)[0]
    if monthly := _monthly(days):
        return monthly[0], lambda ticks: pd.DatetimeIndex(monthly[1](ticks) + clock)
    daily = (stamps - days == clock).all() and (np.diff(days).astype(int) == 1).any()
    if daily and np.is_busday(days).all():
        return np.busday_count(days[0], days), lambda ticks: pd.DatetimeIndex(
            np.busday_offset(days[0], ticks) + clock
        )
    return stamps.astype(np.int64), lambda ticks: pd.DatetimeIndex(ticks.astype("datetime64[us]"))


def in_steps(ticks: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """The usual step of increasing ticks, how many of it each step is, and which are no whole number."""
    steps = np.diff(ticks)
    usual = np.quantile(steps, 0.25, method="lower")
    counts = np.round(steps / usual)
    # Decimal years are regular only up to their printed digits.
    uneven = (np.abs(steps / usual - counts) > (0.15 if ticks.dtype.kind == "f" else 0)) | (counts == 0)
    return usual, counts, uneven


def _zoned(index: pd.DatetimeIndex) -> tuple[np.ndarray, Any]:
    """One local time each day follows the clocks when they change; other times are instants."""
    local = index.tz_localize(None)
    if (local - local.normalize()).nunique() > 1:
        ticks = index.tz_convert(None).as_unit("us").asi8
        return ticks, lambda ticks: pd.to_datetime(ticks, unit="us", utc=True).tz_convert(index.tz)
    ticks, restore = as_ticks(local)
    return ticks, lambda ticks: restore(ticks).tz_localize(
        index.tz, np.ones(len(ticks), bool), "shift_forward"
    )


def _monthly(days: np.ndarray) -> tuple[np.ndarray, Any] | None:
    """Months and the way back to days, if the days keep their place in the month."""

    def start(months: np.ndarray) -> np.ndarray:
        return months.astype("datetime64[M]").astype("datetime64[D]")

    months = days.astype("datetime64[M]").astype(np.int64)
    steps = np.diff(days).astype(int)
    if (np.diff(months) <= 0).any():
        return None
    since = (days - start(months)).astype(int)
    until = (start(months + 1) - days).astype(int)
    drift = min(np.ptp(since), np.ptp(until))
    if drift > _MOST_DRIFT or (drift and not (steps % steps.min()).any()):
        return None
    at_end = until.min() == 1 and until.max() <= 1 + _MOST_DRIFT and (np.ptp(since) > 0 or until.max() == 1)

    def restore(ticks: np.ndarray) -> np.ndarray:
        last = start(ticks + 1) - np.timedelta64(1, "D")
        dates = last if at_end else np.minimum(start(ticks) + since.min(), last)
        if drift and np.is_busday(days).all():
            return np.busday_offset(dates, 0, "backward" if at_end else "forward")
        return dates

    return months, restore


def seasons(index: pd.Index) -> dict[str, float]:
    """The calendar's cycles that a regular index resolves, shortest first, and their lengths in its steps."""
    if len(index) < 2:
        return {}
    ticks, _ = as_ticks(index)
    step = float(np.median(np.diff(ticks)))
    if not isinstance(index, pd.DatetimeIndex):
        are_years = ticks.dtype.kind == "f" and 1000 < ticks[0] < 3000 and 0 < step < 0.6
        count = round((len(ticks) - 1) / np.ptp(ticks)) if are_years else 0
        return {"year": count} if count in (2, 4, 12) else {}
    days = (index[-1] - index[0]) / pd.Timedelta(days=1) / (len(index) - 1)
    if _monthly(index.tz_localize(None).to_numpy().astype("datetime64[D]")):
        lengths = {"year": 12 / step}
    elif step == 1 and days > 0.5:  # working days
        lengths = {"week": 5, "year": _YEAR * 5 / 7}
    else:
        days = step / 86_400e6
        lengths = (
            {"day": 1 / days, "week": 7 / days} if days < 1 else {"week": 7 / days, "year": _YEAR / days}
        )
    if np.ptp(np.diff(ticks)):
        lengths = {name: _rows_in(ticks, one * step) for name, one in lengths.items()}
    whole = {name: round(one) for name, one in lengths.items() if np.isclose(one, round(one), 1e-9)}
    return {name: whole.get(name, one) for name, one in lengths.items() if one >= 2}


def _rows_in(ticks: np.ndarray, cycle: float) -> int:
    """How many rows a cycle holds, if absent times repeat with it, as Sundays do; else zero."""
    rows = int(np.searchsorted(ticks, ticks[0] + round(cycle)))
    return rows if rows < len(ticks) and (ticks[rows:] - ticks[:-rows] == round(cycle)).all() else 0
