"""Series with their times and names, and the transforms applied before modelling."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

Transform = Literal["demean", "anomaly", "log_return"]


class Series(NamedTuple):
    y: np.ndarray
    index: pd.Index
    name: str | None = None
    states: np.ndarray | None = None
    """The hidden truth, if the series was simulated."""


class Dataset(NamedTuple):
    series: list[Series]
    columns: list[str]

    @property
    def values(self) -> list[np.ndarray]:
        return [one.y for one in self.series]


def transformed(series: Series, transform: Transform) -> Series:
    y, index = series.y, series.index
    if transform == "demean":
        return series._replace(y=y - np.nanmean(y, 0))
    if transform == "anomaly":
        if not hasattr(index, "month"):
            raise ValueError("the anomaly transform subtracts each calendar month's mean, so it needs dates")
        means = pd.DataFrame(y).groupby(np.asarray(index.month)).transform("mean")
        return series._replace(y=y - means.to_numpy().reshape(y.shape))
    if (bad := np.argwhere(y <= 0)).size:
        raise ValueError(
            f"log returns need positive values, but at {index[bad[0, 0]]} there is {y[tuple(bad[0])]:g}"
        )
    return series._replace(y=np.diff(np.log(y), axis=0), index=index[1:])
