"""What `fit_each` returns."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from filtrax.core import verbs
from filtrax.core.arrays import on_device
from filtrax.core.dating import unreviewed_indexes
from filtrax.core.numpy_or_jax import to_host
from filtrax.core.padding import shared_sizes
from filtrax.core.parameters import entries, require_count
from filtrax.core.results import Forecast
from filtrax.core.shell import Call
from filtrax.core.status import Fault, FilterError, Status
from filtrax.fitting import stopping
from filtrax.fitting.ascent import Ending
from filtrax.fitting.fit import FitWarning
from filtrax.fitting.jobs import Job, Settings
from filtrax.fitting.optimiser import Stop
from filtrax.fitting.result import FitResult
from filtrax.frames.labels import Labels, labelled
from filtrax.frames.views import Table, View, Viewed
from filtrax.host.devices import without_mesh


class Given(NamedTuple):
    """One series, as the user gave it."""

    y: Any
    inputs: Any
    times: Any


class Fitted(NamedTuple):
    """A fit's numbers, which become a `FitResult` only when it is asked for."""

    job: Job
    settings: Settings
    ending: Ending


class Fits(Viewed):
    """Independent fits. `fits[i]`, or `fits[name]`, is one `FitResult`, and raises if that series failed.

    Attributes:
        names: Those of a dict or frame, and otherwise the positions.
        loglik: Each maximum, or NaN for a series that failed.
        converged: Whether each fit did.
    """

    def __init__(
        self, names: list[Any], given: list[Given], outcomes: list[Fitted | FitResult | str]
    ) -> None:
        self.names = names
        self._given = given
        self._outcomes = outcomes
        self._numbers = [
            one.ending if isinstance(one, Fitted) else None if isinstance(one, str) else one
            for one in outcomes
        ]
        self.loglik = np.array([np.nan if one is None else float(one.loglik) for one in self._numbers])
        self.converged = np.array([_stop(one) == Stop.CONVERGED for one in self._numbers])

    @property
    def messages(self) -> list[str]:
        """Why each fit stopped, or could not be made."""
        return list(map(self._message, range(len(self))))

    def to_frame(self) -> Any:
        """A pandas table with a row for each series: its log-likelihood, estimates and message."""
        import pandas as pd

        rows = [{} if one is None else entries(one.model) for one in self._numbers]
        index = pd.Index(self.names, name="series", tupleize_cols=False)
        table = pd.DataFrame([{name: float(value) for name, value in row.items()} for row in rows], index)
        table.insert(0, "loglik", self.loglik)
        table.insert(1, "converged", self.converged)
        return table.assign(message=self.messages)

    def to_pandas(self) -> Any:
        """The same as `to_frame`."""
        return self.to_frame()

    def forecast(self, steps: int) -> Forecast:
        """The laws of the next `steps` observations, with the series leading, and NaN for any that failed.

        Any inputs or times must have had rows for them. There is no `state`; forecast one fit for that.

        Args:
            steps: How many times ahead.
        """
        steps = require_count("steps", steps)
        sizes = shared_sizes(
            [
                0 if one is None else len(given.y)
                for one, given in zip(self._numbers, self._given, strict=True)
            ]
        )
        alike = len({jax.tree.structure(one.model) for one in self._numbers if one is not None}) == 1
        with without_mesh():
            found = _stacked([self._forecast(i, steps, size, alike) for i, size in enumerate(sizes)])
        series = {
            name: Labels.of(y).ahead(0, steps, None)
            if one is None
            else Labels.of(y).ahead(len(y), steps, times)
            for name, one, (y, _, times) in zip(self.names, self._numbers, self._given, strict=True)
        }
        columns = next(iter(series.values())).columns
        return labelled(found, Labels(columns=columns if len(columns or ()) > 1 else None, series=series))

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[FitResult]:
        return map(self._result, range(len(self)))

    def __getitem__(self, which: Any) -> FitResult:
        if which in self.names:
            return self._result(self.names.index(which))
        if not isinstance(which, int | np.integer):
            raise KeyError(f"there is no series named {which!r}")
        return self._result(int(which))

    def _view(self) -> View:
        failed = int(np.isnan(self.loglik).sum())
        title = f"{len(self)} fits: {self.converged.sum()} converged, {failed} failed"
        return View(title, [Table.of(self.to_frame())])

    def _review(self, seeks_top: bool) -> None:
        if len(short := np.flatnonzero(~self.converged if seeks_top else np.isnan(self.loglik))):
            first = f"the first is {self.names[short[0]]!r}: {self._message(short[0])}"
            message = f"{len(short)} of {len(self)} fits failed or did not converge; {first}"
            warnings.warn(message, FitWarning, stacklevel=3)
        on_floor = [
            name
            for name, one in zip(self.names, self._outcomes, strict=True)
            if isinstance(one, Fitted) and one.ending.on_floor.any()
        ]
        if on_floor:
            message = (
                f"{len(on_floor)} of {len(self)} fits ended on the variance floor, where the model fits some "
                f"values exactly; the first is {on_floor[0]!r}"
            )
            warnings.warn(message, FitWarning, stacklevel=3)

    def _result(self, i: int) -> FitResult:
        one = self._outcomes[i]
        if isinstance(one, str):
            raise FilterError(f"series {self.names[i]!r} was not fitted: {one}")
        if isinstance(one, Fitted):
            with without_mesh():
                one = self._outcomes[i] = one.job.result(one.settings, one.ending)
            labelled(one.model, Labels.of(*self._given[i][:2])._replace(times=None))
        return one

    def _forecast(self, i: int, steps: int, size: int, alike: bool) -> Forecast | Status | None:
        if (one := self._numbers[i]) is None:
            return None
        call = Call(one.model, *self._given[i], self._method(i))
        try:
            with unreviewed_indexes():  # the fit has warned of them
                return to_host(verbs.observations_ahead(call, steps, size, alike))
        except FilterError as error:
            return error.status
        except ValueError as error:
            raise ValueError(f"in series {self.names[i]!r}: {error}") from None

    def _method(self, i: int) -> Any:
        one: Any = self._outcomes[i]
        return one.settings.method if isinstance(one, Fitted) else one._problem.method

    def _message(self, i: int) -> str:
        one = self._outcomes[i]
        if isinstance(one, Fitted):
            return stopping.STOPS[Stop(int(one.ending.stop))].format(steps=int(one.ending.steps))
        return one if isinstance(one, str) else one.message


def _stop(numbers: Any) -> int:
    return (
        Stop.BAD_START
        if numbers is None
        else int(numbers.stop if isinstance(numbers, Ending) else numbers._stop)
    )


def _stacked(rows: list[Forecast | Status | None]) -> Forecast:
    made = [one for one in rows if isinstance(one, Forecast)]
    if not made:
        raise FilterError("no series could be fitted and forecast; see messages")
    if len({jax.tree.structure(one.observation) for one in made}) > 1:
        raise ValueError("the models forecast laws of different kinds; forecast each fit by itself")
    blank = jax.tree.map(
        lambda leaf: np.full_like(leaf, np.nan if leaf.dtype.kind == "f" else 0), made[0].observation
    )
    laws = [one.observation if isinstance(one, Forecast) else blank for one in rows]
    unfitted = Status(np.int32(Fault.INVALID_DATA), np.int32(0))  # type: ignore[arg-type]
    statuses = [one.status if isinstance(one, Forecast) else one or unfitted for one in rows]
    status = Status(*(np.stack([getattr(one, name) for one in statuses]) for name in ("code", "step")))  # type: ignore[arg-type]
    return on_device(Forecast(None, jax.tree.map(lambda *leaves: np.stack(leaves), *laws), status))  # type: ignore[arg-type]
