"""Whether a pandas index is one of successive times, and the times that follow it."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from filtrax.frames.calendars import as_ticks, in_steps

_BY_POSITION = "to take the rows as successive steps, pass a plain array"


def irregularity(index: pd.Index, name: str, equal_steps: bool) -> str | None:
    """What to tell a user whose series has this index, if anything."""
    step = getattr(index, "step", None) or getattr(getattr(index, "freq", None), "n", None)
    if (step and step > 0 and not isinstance(index, pd.PeriodIndex)) or (times := _as_times(index)) is None:
        return None
    if times.hasnans:
        return f"the index of {name} has a missing time, at row {times.isna().argmax()}; {_BY_POSITION}"
    if not times.is_monotonic_increasing:
        at = (times[1:] < times[:-1]).argmax()
        how = "descends" if times.is_monotonic_decreasing else "is out of order"
        return (
            f"the index of {name} {how} ({_pair(index, at)}), but the first row is taken as the earliest; "
            "put it in time order with sort_index()"
        )
    if not equal_steps:
        return None
    if not times.is_unique:
        return (
            f"the index of {name} repeats {index.astype(str)[times.duplicated().argmax()]}, but each row is "
            f"taken as a new time; merge the repeats, or give several series as a list; or {_BY_POSITION}"
        )
    _, counts, uneven = in_steps(as_ticks(times)[0])
    if uneven.any():
        return (
            f"the index of {name} is not evenly spaced ({_pair(index, uneven.argmax())}), but the model "
            f"moves in equal steps; resample it, or use a model that takes times=; or {_BY_POSITION}"
        )
    if absent := int((counts - 1).sum()):
        return (
            f"the index of {name} skips {absent} period{'s' * (absent > 1)} (first "
            f"{_pair(index, (counts > 1).argmax())}), but each row is taken as the next step; mark those "
            f"missing with asfreq() or reindex(); or {_BY_POSITION}"
        )
    return None


def continued(index: pd.Index | None, count: int) -> pd.Index:
    """The next times, by the usual step; or if there is none, the steps ahead."""
    ahead = np.arange(1, count + 1)
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None and index.freq.n > 0:
        return pd.date_range(index[-1], periods=count + 1, freq=index.freq, name=index.name)[1:]
    if isinstance(index, pd.PeriodIndex) and len(index) == 1:
        return pd.period_range(index[0] + 1, periods=count, name=index.name)
    times = None if index is None else _as_times(index)
    if index is not None and times is not None and times.is_monotonic_increasing and times.is_unique:
        ticks, restore = as_ticks(times)
        usual, counts, uneven = in_steps(ticks)
        if not uneven.any():
            step = np.ptp(ticks) / counts.sum() if ticks.dtype.kind == "f" else usual
            return _like(index, restore(ticks[-1] + step * ahead)).rename(index.name)
    return pd.RangeIndex(1, count + 1, name="ahead")


def _as_times(index: Any) -> Any:
    """As dates or numbers; `None` if it has no steps, or is not of times at all."""
    if len(index) < 2 or isinstance(index, pd.MultiIndex):
        return None
    if isinstance(index, pd.PeriodIndex):
        return pd.Index(index.asi8).where(~index.isna()) if index.hasnans else pd.Index(index.asi8)
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds()
    if index.dtype.kind in "iuf":
        return pd.Index(index.to_numpy(float if index.dtype.kind == "f" or index.hasnans else np.int64))
    if index.dtype.kind == "M" or index.inferred_type in ("date", "datetime", "string"):
        with contextlib.suppress(ValueError, TypeError):  # text is a date only in the one unambiguous form
            return pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601"))
    return None


def _like(index: pd.Index, times: pd.Index) -> pd.Index:
    if isinstance(index, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(times.to_numpy(), freq=index.freq)
    if isinstance(index, pd.TimedeltaIndex):
        return pd.to_timedelta(times, unit="s").round("us").as_unit(index.unit)
    return times.as_unit(index.unit) if isinstance(index, pd.DatetimeIndex) else times


def _pair(index: pd.Index, at: Any) -> str:
    return "from {} to {}".format(*index[at : at + 2].astype(str))
