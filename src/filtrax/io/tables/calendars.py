"""A table's times placed on their regular calendar, with the absent ones filled in."""

import warnings

import numpy as np
import pandas as pd

from filtrax.frames.calendars import as_ticks, in_steps
from filtrax.io.tables.column import MOST_ROWS

# A spreadsheet's counts of days, from 1927 to 2119.
_SERIAL_DAYS = 10_000, 80_000


def could_be_serial_dates(index: pd.Index) -> bool:
    return index.dtype.kind in "if" and _SERIAL_DAYS[0] < index.min() <= index.max() < _SERIAL_DAYS[1]


def is_regular(index: pd.Index) -> bool:
    """Whether two or more increasing times lie on a calendar."""
    return _fits(*in_steps(as_ticks(index)[0])[1:])


def _fits(counts: np.ndarray, uneven: np.ndarray) -> bool:
    most = min(2 * (len(counts) + 1), MOST_ROWS)
    return bool(not uneven.any() and (counts == 1).mean() >= 0.5 and counts.sum() < most)


def on_calendar(index: pd.Index, where: str) -> tuple[pd.Index, np.ndarray]:
    """The regular index that holds the increasing `index`, and each of its times' place there."""
    ticks, restore = as_ticks(index)
    if len(ticks) == 1:
        return index, np.zeros(1, int)
    usual, counts, uneven = in_steps(ticks)
    if not _fits(counts, uneven):
        i = int(uneven.argmax() if uneven.any() else counts.argmax())
        before, after = index[i : i + 2].astype(str)
        serial = "if they are a spreadsheet's serial dates, format them as dates and save again; "
        raise ValueError(
            f"the times{where} are not evenly spaced (see {before} to {after}); "
            f"{serial if could_be_serial_dates(index) else ''}"
            "to take the rows as successive steps all the same, set the gaps option to close"
        )
    places = np.r_[0, counts.cumsum()].astype(int)
    if places[-1] + 1 == len(index):
        return index, places
    absent = places[-1] + 1 - len(index)
    first = index[[(counts > 1).argmax()]].astype(str)[0]
    message = (
        f"1 time{where} is absent, after {first}; it counts as a missing value"
        if absent == 1
        else f"{absent} times{where} are absent, the first after {first}; they count as missing values"
    )
    warnings.warn(f"{message}, unless you set the gaps option to close", stacklevel=2)
    every = np.arange(places[-1] + 1)
    full = np.interp(every, places, ticks) if ticks.dtype.kind == "f" else ticks[0] + usual * every
    sources = every.copy()
    sources[places] = len(every) + np.arange(len(index))
    return restore(full).append(index)[sources].rename(index.name), places
