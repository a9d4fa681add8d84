"""What the plots share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

DATA = "#333333"
# Okabe and Ito's colours, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442", "#999999")


def colour(i: int) -> str:
    return COLOURS[i % len(COLOURS)]


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(9, 3.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def times(index: Any, length: int, y: Any = None) -> np.ndarray:
    """The horizontal positions: `index`, else that of a pandas `y`, else 0, 1, ..."""
    if index is None:
        index = y.index if hasattr(y, "iloc") else range(length)
    if len(index) != length:
        raise ValueError(f"index has {len(index)} entries, but there are {length} times to draw")
    return np.asarray(index.to_timestamp() if hasattr(index, "to_timestamp") else index)


def column(values: Any, component: int) -> np.ndarray:
    """One component over time, with anything infinite left undrawn."""
    table = np.asarray(values, float).reshape(len(values), -1)
    if not -table.shape[1] <= component < table.shape[1]:
        raise ValueError(f"component is {component}, but there are {table.shape[1]}")
    return np.where(np.isfinite(table), table, np.nan)[:, component]


def legend(ax: Axes) -> None:
    """Above the axes, where it hides nothing."""
    ax.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=6, frameon=False, fontsize="small", borderaxespad=0.2
    )
