"""What the verbs return."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from filtrax.core.distribution import Distribution
from filtrax.core.status import Status

if TYPE_CHECKING:
    import pandas as pd


class FilterResult(eqx.Module):
    """`filtered[t]` is the law of `x[t]` given `y[:t + 1]`, and `predicted[t]` given `y[:t]`.

    `step` returns one of these with no time axis, its `loglik` and `truncation_error` those so far.
    """

    filtered: Distribution
    predicted: Distribution
    loglik: Float[Array, ""]
    step_loglik: Float[Array, " time"]
    truncation_error: Float[Array, ""]
    """The most mass dropped in any one step; zero for an exact method."""
    status: Status

    def to_frame(self, index: Any = None) -> "pd.DataFrame":
        """One row for each time."""
        return _frame(self._laws(), {"step_loglik": self.step_loglik}, self.status, index)

    def _laws(self) -> dict[str, Distribution]:
        return {"predicted": self.predicted, "filtered": self.filtered}


class SmoothResult(FilterResult):
    """Adds `smoothed[t]`, the law of `x[t]` given all of `y`."""

    smoothed: Distribution

    def _laws(self) -> dict[str, Distribution]:
        return {**super()._laws(), "smoothed": self.smoothed}


class Forecast(eqx.Module):
    """Row `h - 1` holds the laws `h` steps after the last observation."""

    state: Distribution
    observation: Distribution
    status: Status

    def to_frame(self, index: Any = None) -> "pd.DataFrame":
        """One row for each step ahead, with a central 95% interval for the observation."""
        lower, upper = np.asarray(self.observation.quantile([0.025, 0.975]))
        interval = {"observation_lower95": lower, "observation_upper95": upper}
        index = range(1, len(lower) + 1) if index is None else index
        return _frame({"state": self.state, "observation": self.observation}, interval, self.status, index)


def _frame(
    laws: dict[str, Distribution], extra: dict[str, Array], status: Status, index: Any
) -> "pd.DataFrame":
    import pandas as pd

    if status.code.ndim:
        raise ValueError("to_frame takes one trajectory; pick it with jax.tree.map(lambda a: a[i], result)")
    named = {
        f"{role}_{name}": values
        for role, law in laws.items()
        if law is not None
        for name, values in law.columns().items()
    }
    columns = {}
    for name, values in (named | extra).items():
        table = np.atleast_1d(np.asarray(values))
        if table.ndim == 1:
            columns[name] = table
        else:
            columns |= {f"{name}_{i}": column for i, column in enumerate(table.T)}
    if index is not None and len(index) != len(table):
        raise ValueError(f"index has {len(index)} entries, but the result has {len(table)} rows")
    return pd.DataFrame(columns, index=index)
