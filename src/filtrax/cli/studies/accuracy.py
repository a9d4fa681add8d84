"""How often an estimate of a discrete state is right, run by run."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from filtrax.cli import figures
from filtrax.plot import style

TRUE_MODEL = "filtered, true model"


def best_matching(overlap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Imported here, or every command would wait a third of a second for it.
    from scipy.optimize import linear_sum_assignment  # type: ignore[import-untyped, unused-ignore]

    return linear_sum_assignment(-overlap)


def shares_right(counts: np.ndarray) -> np.ndarray:
    """From each run's counts of true against estimated states, however the estimate numbers them."""
    return np.array([one[best_matching(one)].sum() / one.sum() for one in counts])


def against_published(shares: pd.DataFrame, least: float) -> pd.DataFrame:
    """A row for each column of `shares`, beside the share that a paper says every run exceeds."""
    columns = {
        "mean": shares.mean(),
        "stderr": shares.sem(),
        "spread": shares.std(),
        "least": shares.min(),
        "published_least": least,
        "runs_above": (shares > least).sum(),
        "runs": shares.count(),
    }
    return pd.DataFrame(columns).rename_axis("estimate")


def verdict(table: pd.DataFrame) -> str:
    short = table[table.runs_above < table.runs]
    claim = f"The paper's claim, that over {table.published_least.iloc[0]:.0%} of the states are always right"
    if short.empty:
        return f"{claim}, holds in every run.\nIt is a bound, so our means need not be near it."
    misses = [
        f"  {name}: {row.runs - row.runs_above:.0f} of {row.runs:.0f} runs" for name, row in short.iterrows()
    ]
    cause = (
        "It fails even with the true parameters."
        if TRUE_MODEL in short.index
        else "With the true parameters it holds in every run, so the misses come from estimating them."
    )
    return "\n".join([f"{claim}, fails for", *misses, cause])


def picture(shares: pd.DataFrame, least: float, title: str | None) -> Figure:
    figure, (ax,) = figures.panels([0.6 * shares.shape[1] + 0.8], title)
    jitter = np.linspace(-0.25, 0.25, len(shares))
    for i, name in enumerate(shares):
        label = None if i else "one run"
        ax.plot(shares[name], i + jitter, ".", color=style.colour(0), alpha=0.5, label=label)
    ax.axvline(least, color=style.colour(1), linestyle="--", label="published bound")
    ax.set_yticks(range(shares.shape[1]), list(shares))
    ax.set(xlabel="states right", xlim=(None, 1), ylim=(shares.shape[1] - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])
    style.legend(ax)
    return figure
