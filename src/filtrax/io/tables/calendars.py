"""A table's times placed on their regular calendar, with the absent ones filled in."""

import warnings

import numpy as np
import pandas as pd

from filtrax.frames.calendars import as_ticks, in_steps

MOST_ROWS = 10**7


def on_calendar(index: pd.Index, where: str) -> tuple[pd.Index, np.ndarray]:
    """The regular index that holds the increasing `index`, and each of its times' place there."""
    ticks, restore = as_ticks(index)
    if len(ticks) == 1:
        return index, np.zeros(1, int)
    usual, counts, uneven = in_steps(ticks)
    if uneven.any() or (counts == 1).mean() < 0.5 or counts.sum() >= min(2 * len(index), MOST_ROWS):
        i = int(uneven.argmax() if uneven.any() else counts.argmax())
        raise ValueError(
            f"the times{where} are not evenly spaced (see {index[i]} to {index[i + 1]}); "
            "to take the rows as successive steps all the same, set the gaps option to close"
        )
    places = np.r_[0, counts.cumsum()].astype(int)
    if places[-1] + 1 == len(index):
        return index, places
    absent = places[-1] + 1 - len(index)
    first = index[(counts > 1).argmax()]
    message = f"{absent} times{where} are absent, the first after {first}"
    warnings.warn(f"{message}; they count as missing values, unless the gaps option is close", stacklevel=2)
    every = np.arange(places[-1] + 1)
    full = np.interp(every, places, ticks) if ticks.dtype.kind == "f" else ticks[0] + usual * every
    sources = every.copy()
    sources[places] = len(every) + np.arange(len(index))
    return restore(full).append(index)[sources].rename(index.name), places
