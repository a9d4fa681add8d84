"""Numbers that sources write where a value is missing."""

import numpy as np
import pandas as pd

from filtrax.io.tables.column import Column

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 11) for part in range(6)]
_REPEATED = [float(digit * count) for digit in "678" for count in range(3, 7)]
_LIMITS = [2.0**15 - 1, 2.0**15, 2.0**16 - 1, 2.0**31 - 1, 2.0**31, 2.0**32 - 1]
_USUAL = [sign * size for size in _NINES + _REPEATED + _LIMITS for sign in (1, -1)]
# These are common as data too, so they must lie further out.
_SMALL = [-1.0, -9.0, -9.9, -9.99, -9.999, 9.99, 9.999, 99.0]
_HUGE = 1e20


def warn_of_sentinels(column: Column, values: np.ndarray) -> None:
    """Warn of each usual sentinel that lies far from the rest of the values."""
    is_code = pd.Series(values).isin(_USUAL + _SMALL).to_numpy() | (np.abs(values) >= _HUGE)
    rest = values[~is_code & ~np.isnan(values)]
    low, high = (rest.min(), rest.max()) if rest.size else (0, 0)
    codes = np.unique(values[is_code])
    for code in codes if len(codes) < len(_USUAL) else ():
        distance = max(low - code, code - high)
        if abs(code) >= _HUGE:
            is_far = rest.size > 0 and distance > 1e6 * max(-low, high)
        elif code in _SMALL:
            is_far = distance > 3 * (high - low) > 0
        elif code > 0:
            is_far = distance > (high - low) / 2 > 0 or distance > high > 0
        else:
            is_far = distance > (high - low) / 2 or low >= 0
        if is_far:
            column.warn(values == code, "is taken as data; if it means missing, give the missing option")
