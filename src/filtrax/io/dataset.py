"""Series with their times and names, and the transforms applied before modelling."""

import warnings
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

Transform = Literal["demean", "anomaly", "log_return"]


class Series(NamedTuple):
    y: np.ndarray
    times: pd.Index
    name: str | None = None
    states: np.ndarray | None = None
    """The hidden truth, if the series was simulated."""
    inputs: np.ndarray | None = None
    """A row for each time. Those after the last observation serve a forecast."""


class Dataset(NamedTuple):
    series: list[Series]
    columns: list[str]

    @property
    def values(self) -> list[np.ndarray]:
        return [one.y for one in self.series]


def transformed(dataset: Dataset, transform: Transform, centres: Any = None) -> tuple[Dataset, Any]:
    """The transformed data, and the means it lost. Giving those back treats new data as the old was."""
    if transform == "log_return":
        return dataset._replace(series=[_log_returns(one) for one in dataset.series]), None
    if transform == "anomaly" and not all(hasattr(one.times, "month") for one in dataset.series):
        raise ValueError("the anomaly transform subtracts each calendar month's mean, so it needs dates")
    groups = [
        np.asarray(one.times.month - 1) if transform == "anomaly" else np.zeros(len(one.y), int)
        for one in dataset.series
    ]
    if centres is None:
        means = pd.DataFrame(np.concatenate(dataset.values)).groupby(np.concatenate(groups)).mean()
        centres = (
            means.reindex(range(12 if transform == "anomaly" else 1))
            .fillna(means.mean())
            .fillna(0)
            .to_numpy()
            .tolist()
        )
    table = np.array(centres, float)
    if table.shape != (12 if transform == "anomaly" else 1, len(dataset.columns)):
        raise ValueError(f"the saved means do not fit the {len(dataset.columns)} columns of this data")
    series = [
        one._replace(y=one.y - table[group].reshape(one.y.shape))
        for one, group in zip(dataset.series, groups, strict=True)
    ]
    return dataset._replace(series=series), centres


def _log_returns(series: Series) -> Series:
    if (bad := np.argwhere(series.y <= 0)).size:
        where = series.times[bad[0, 0]]
        value = series.y[tuple(bad[0])]
        raise ValueError(f"log returns need positive values, but at {where} there is {value:g}")
    # Each return is from the last price known, so that the move across a holiday is not lost.
    logs = np.log(series.y)
    returns = logs[1:] - pd.DataFrame(logs).ffill().to_numpy().reshape(logs.shape)[:-1]
    if spanning := int((np.isnan(logs[:-1]) & ~np.isnan(returns)).sum()):
        warnings.warn(f"{spanning} log returns span missing values, and count as one step each", stacklevel=2)
    return series._replace(
        y=returns, times=series.times[1:], inputs=None if series.inputs is None else series.inputs[1:]
    )
