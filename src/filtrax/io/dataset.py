"""Series with their times and names."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd


class Step(NamedTuple):
    """One transform that a series has been through."""

    transform: str
    before: pd.DataFrame
    """The series as it was, by time."""
    centres: np.ndarray | None
    """Any means that it lost: a row for each month, or one for all."""

    def of_column(self, column: int) -> Self:
        centres = None if self.centres is None else self.centres[:, [column]]
        return self._replace(before=self.before.iloc[:, [column]], centres=centres)


class Series(NamedTuple):
    y: np.ndarray
    times: pd.Index
    name: str | None = None
    states: np.ndarray | None = None
    """The hidden truth, if the series was simulated."""
    inputs: np.ndarray | None = None
    """A row for each time. Those after the last observation serve a forecast."""
    steps: tuple[Step, ...] = ()

    def until(self, end: int) -> Self:
        """Its first rows, with all the inputs."""
        return self._replace(y=self.y[:end], times=self.times[:end])


class Dataset(NamedTuple):
    series: list[Series]
    columns: list[str]

    @property
    def values(self) -> list[np.ndarray]:
        return [one.y for one in self.series]
