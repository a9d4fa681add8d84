"""Running means and sums of squares, kept on the host in float64."""

from typing import NamedTuple

import numpy as np


class Summary(NamedTuple):
    """Over the runs that succeeded. Each run's results are one flat vector."""

    succeeded: int
    mean: np.ndarray
    squares: np.ndarray
    """About the mean."""

    @classmethod
    def of(cls, rows: np.ndarray) -> "Summary":
        mean = rows.sum(0) / max(len(rows), 1)
        return cls(len(rows), mean, ((rows - mean) ** 2).sum(0))

    def merged(self, other: "Summary") -> "Summary":
        """Chan, Golub and LeVeque's update, which never subtracts two large sums."""
        total = self.succeeded + other.succeeded
        gap = other.mean - self.mean
        share = other.succeeded / max(total, 1)
        return Summary(
            total, self.mean + share * gap, self.squares + other.squares + self.succeeded * share * gap**2
        )


class Share(NamedTuple):
    """How far one process has got with its runs."""

    done: int
    summary: Summary
    failures: np.ndarray
    """The indices of the first few runs that failed."""
    kept: list[np.ndarray]
