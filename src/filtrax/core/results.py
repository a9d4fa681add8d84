"""What the verbs return."""

from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from filtrax.core.distribution import Distribution
from filtrax.core.showing import Tabulated
from filtrax.core.status import Status
from filtrax.frames.labels import Labels, labelled, labels_of
from filtrax.frames.tables import flattened, frame_of, prefixed
from filtrax.frames.views import Table, View

if TYPE_CHECKING:
    import pandas as pd


class FilterResult(Tabulated, eqx.Module):
    """What `filter` returns. `step` returns one with no time axis, whose totals are those so far.

    Attributes:
        filtered: At each time `t`, the law of the state given `y[:t + 1]`.
        predicted: The same, given `y[:t]`.
        loglik: The log density of all the observations.
        step_loglik: Each observation's share of it.
        truncation_error: The most mass dropped in any one step; zero for an exact method.
        status: Whether the filter failed, which under a transform it cannot say by raising.
    """

    filtered: Distribution
    predicted: Distribution
    loglik: Float[Array, ""]
    step_loglik: Float[Array, " time"]
    truncation_error: Float[Array, ""]
    status: Status

    def to_pandas(self, level: float = 0.95, *, index: Any = None) -> "pd.DataFrame":
        """A row for each time, dated like the data, with each law's summary and a central interval.

        Args:
            level: The probability between the columns that end in `lower` and `upper`.
            index: The rows' labels, if not those of the data.

        Returns:
            Columns such as `filtered_mean`, `filtered_lower` or `filtered_prob_0`, and `step_loglik`.
        """
        _require_one(self.status)
        columns: dict[str, Any] = {}
        for role, law in self._laws().items():
            columns |= prefixed(role, self._per_time(law)._named_columns(level))
        return frame_of(columns | flattened({"step_loglik": self.step_loglik}), index, labels_of(self))

    def to_frame(self, index: Any = None) -> "pd.DataFrame":
        """A row for each time, with no dates or intervals.

        Args:
            index: The rows' labels. By default they count from zero.
        """
        return _frame(self._laws(), {"step_loglik": self.step_loglik}, self.status, index)

    def _laws(self) -> dict[str, Distribution]:
        return {"predicted": self.predicted, "filtered": self.filtered}

    def _per_time(self, law: Distribution) -> Distribution:
        return law if self.step_loglik.ndim else jax.tree.map(lambda leaf: leaf[None], law)

    def _labelled(self, labels: Labels) -> Self:
        for law in self._laws().values():
            labelled(law, labels._replace(columns=None))  # the data's names are not the states'
        return labelled(self, labels._replace(columns=None))

    def _tabulated(self) -> View:
        _require_one(self.status)
        role, law = list(self._laws().items())[-1]
        frame = frame_of(prefixed(role, self._per_time(law)._named_columns(None)), None, labels_of(self))
        lines = [] if self.status.ok else [f"failed: {self.status.message}"]
        if self.truncation_error > 0:
            lines.append(f"at most {float(self.truncation_error):.2g} of the mass was dropped in a step")
        title = f"{type(self).__name__}: log-likelihood {float(self.loglik):.4f}"
        return View(title, [lines, Table.of(frame)])


class SmoothResult(FilterResult):
    """What `smooth` returns: a `FilterResult` with one more law.

    Attributes:
        smoothed: At each time, the law of the state given all of `y`.
        filtered: As in `FilterResult`.
        predicted: The same.
        loglik: The same.
        step_loglik: The same.
        truncation_error: The same.
        status: The same.
    """

    smoothed: Distribution

    def _laws(self) -> dict[str, Distribution]:
        laws = {**super()._laws(), "smoothed": self.smoothed}
        return {role: law for role, law in laws.items() if law is not None}  # a posterior's has only the last


class Forecast(Tabulated, eqx.Module):
    """What `forecast` returns. Row `h - 1` of each law is for `h` steps after the last observation.

    Attributes:
        state: The laws of the hidden state.
        observation: The laws of the observation.
        status: Whether the forecast failed, which under a transform it cannot say by raising.
    """

    state: Distribution
    observation: Distribution
    status: Status

    def to_pandas(self, level: float = 0.95, *, index: Any = None) -> "pd.DataFrame":
        """The observation's forecast, with a row for each date ahead. For the state's, see `state.to_pandas`.

        Args:
            level: The probability between `lower` and `upper`.
            index: The rows' labels. By default they continue the data's index or, if that has no regular
                step, count the steps `ahead`.

        Returns:
            Columns such as `mean`, `std`, `lower` and `upper`. Those of a vector end in the data's names.
            A batch of forecasts has the `series` as the outer level of its index.
        """
        labels = labels_of(self)
        unknown = Labels(forecasts=True)
        law = self.observation
        if self.status.code.ndim == 1:
            series = labels.series or dict.fromkeys(range(len(self.status.code)), unknown)
            labels = labels._replace(series=series)
            law = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), law)
        else:
            _require_one(self.status)
            labels = labels._replace(forecasts=True) if labels.times is None else labels
        return frame_of(law._named_columns(level, labels.columns), index, labels)

    def to_frame(self, index: Any = None) -> "pd.DataFrame":
        """A row for each step ahead, with the state and a central 95% interval for the observation.

        Args:
            index: The rows' labels. By default they count from one.
        """
        if self.status.code.ndim == 1:
            raise ValueError("to_frame takes one trajectory; for a batch of forecasts, use to_pandas")
        lower, upper = np.asarray(self.observation.quantile([0.025, 0.975]))
        interval = {"observation_lower95": lower, "observation_upper95": upper}
        index = range(1, len(lower) + 1) if index is None else index
        return _frame({"state": self.state, "observation": self.observation}, interval, self.status, index)

    def _labelled(self, labels: Labels) -> Self:
        if self.state is not None:
            labelled(self.state, labels._replace(columns=None))
        labelled(self.observation, labels)
        return labelled(self, labels)

    def _tabulated(self) -> View:
        frame = self.to_pandas()
        lines = [] if self.status.ok.all() else [f"failed: {self.status.message}"]
        if lines and (series := labels_of(self).series):
            failed = [name for name, ok in zip(series, np.asarray(self.status.ok), strict=True) if not ok]
            lines = [f"{len(failed)} of {len(series)} series have no forecast; the first is {failed[0]!r}"]
        subject = "" if frame.columns.name is None else f" of {frame.columns.name}"
        return View(f"Forecast{subject}, with 95% intervals", [lines, Table.of(frame, 12)])


def _require_one(status: Status) -> None:
    if status.code.ndim:
        raise ValueError("a table holds one trajectory; pick it with jax.tree.map(lambda a: a[i], result)")


def _frame(
    laws: dict[str, Distribution], extra: dict[str, Array], status: Status, index: Any
) -> "pd.DataFrame":
    _require_one(status)
    named: dict[str, Any] = {}
    for role, law in laws.items():
        named |= {} if law is None else prefixed(role, law.columns())
    return frame_of(flattened(named | extra), index)
