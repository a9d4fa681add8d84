"""What `fit` returns."""

import dataclasses
from typing import Any

import jax

from filtrax.fitting import summary
from filtrax.fitting.estimate import Estimate


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult(Estimate):
    """A fitted model and how it was reached. Print it for a summary."""

    @property
    def message(self) -> str:
        """Why the fit stopped."""
        return summary.why_stopped(self)

    def to_frame(self) -> Any:
        """A pandas table with a row for each parameter: its estimate, standard error and any note."""
        import pandas as pd

        return pd.DataFrame(summary.rows(self), columns=summary.Row._fields).set_index("parameter")

    def __repr__(self) -> str:
        return summary.describe(self)
