"""What the plots share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from filtrax.frames.labels import as_pandas, index_of, labels_of

DATA = "#333333"
# Okabe and Ito's colours, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442", "#999999")
_LETTERS_A_COLUMN = 19


def colour(i: int) -> str:
    return COLOURS[i % len(COLOURS)]


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(9, 3.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def times(index: Any, length: int, *sources: Any) -> np.ndarray:
    """The horizontal positions: `index`, else the first dates among `sources`, else 0, 1, ..."""
    for source in sources if index is None else ():
        labels = labels_of(source)
        index = index_of(source) if labels.times is None else labels.rows(length)
        if index is not None:
            break
    index = range(length) if index is None else index
    if len(index) != length:
        raise ValueError(f"index has {len(index)} entries, but there are {length} times to draw")
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    # Local times, where matplotlib would show UTC.
    return np.asarray(index.tz_localize(None) if getattr(index, "tz", None) else index)


def column(values: Any, component: int) -> np.ndarray:
    """One component over time, with anything infinite left undrawn."""
    table = np.asarray(as_pandas(values), float).reshape(len(values), -1)
    if not -table.shape[1] <= component < table.shape[1]:
        raise ValueError(f"component is {component}, but there are {table.shape[1]}")
    return np.where(np.isfinite(table), table, np.nan)[:, component]


def along_time(ax: Axes, x: np.ndarray, margin: float) -> None:
    ax.margins(x=margin)
    if x.dtype.kind == "M":  # dates in full would run into each other
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif x.dtype.kind in "iu" and isinstance(locator := ax.xaxis.get_major_locator(), MaxNLocator):
        locator.set_params(integer=True)


def legend(ax: Axes, across: int = 6) -> None:
    """Above the axes, where it hides nothing. Long entries take more rows."""
    if not (labels := ax.get_legend_handles_labels()[1]):
        return
    columns = max(1, min(across, _LETTERS_A_COLUMN * across // max(map(len, labels))))
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
    )


def literal(text: str) -> str:
    """matplotlib would read dollars as mathematics, and leave what starts with `_` out of a legend."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")
