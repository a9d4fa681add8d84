"""`backtest`: how well a model would have forecast its own data."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from filtrax.core.binding import bound
from filtrax.core.compiling import is_eager
from filtrax.core.dating import reviewed_labels, unreviewed_indexes
from filtrax.core.model import Method, Model
from filtrax.core.numpy_or_jax import to_host
from filtrax.core.parameters import require_count, require_share
from filtrax.core.shell import Call, run_verb
from filtrax.fitting.fit import fit
from filtrax.fitting.rolling import scores_from
from filtrax.frames.labels import labelled, labels_of
from filtrax.frames.views import Table, View, Viewed
from filtrax.host.progress import Progress

ByOrigin = Float[np.ndarray, "origins horizon ..."]
ByHorizon = Float[np.ndarray, "horizon ..."]
_COLUMNS = "count", "mae", "rmse", "crps", "coverage", "naive_mae", "naive_rmse"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest(Viewed):
    """Scores by horizon: row `h - 1` is for `h` steps ahead. Vectors are scored by component.

    Attributes:
        origins: How many observations each forecast had seen.
        errors: The observations less the forecasts' means, shaped `(origins, horizon, ...)`; less their
            medians, for laws with no mean. NaN where there was nothing to score.
        naive_errors: The same for the naive forecast.
        count: How many forecasts were scored.
        crps: The mean continuous ranked probability score, in the data's units. Lower is better. That of the
            naive forecast, which is a point, is `naive_mae`.
        coverage: The share of observations inside their central intervals, of probability `level`.
    """

    origins: Int[np.ndarray, " origins"]
    errors: ByOrigin
    naive_errors: ByOrigin
    count: Int[np.ndarray, "horizon ..."]
    crps: ByHorizon
    coverage: ByHorizon
    level: float

    @property
    def mae(self) -> ByHorizon:
        """The mean absolute error."""
        return _mean(np.abs(self.errors))

    @property
    def rmse(self) -> ByHorizon:
        """The root mean squared error."""
        return np.sqrt(_mean(self.errors**2))

    @property
    def naive_mae(self) -> ByHorizon:
        """`mae` for the naive forecast."""
        return _mean(np.abs(self.naive_errors))

    @property
    def naive_rmse(self) -> ByHorizon:
        """`rmse` for the naive forecast."""
        return np.sqrt(_mean(self.naive_errors**2))

    def to_frame(self) -> Any:
        """A pandas table with a row for each horizon, and for each component of a vector."""
        import pandas as pd

        index = pd.RangeIndex(1, len(self.count) + 1, name="horizon")
        if self.count.ndim > 1:
            index = pd.MultiIndex.from_product([index, pd.RangeIndex(self.count.shape[1], name="component")])
        return pd.DataFrame({name: getattr(self, name).ravel() for name in _COLUMNS}, index)

    def to_pandas(self) -> Any:
        """The same as `to_frame`, with a vector's components under the data's names."""
        table = self.to_frame()
        names = labels_of(self).columns
        return table.rename(index=dict(enumerate(names)), level=1) if names and self.count.ndim > 1 else table

    def _view(self) -> View:
        title = f"Forecasts from {len(self.origins)} origins, with {100 * self.level:g}% intervals"
        return View(title, [Table.of(self.to_pandas(), 60, digits=4)])


def backtest(
    model: Model,
    y: Any,
    horizon: int,
    start: int,
    refit: bool | int = False,
    *,
    period: int = 1,
    level: float = 0.95,
    inputs: Any = None,
    times: Any = None,
    method: Method | None = None,
    **options: Any,
) -> Backtest:
    """Forecast from every time from `start` on, and score that against what came. Eager only.

    Args:
        model: Any model. Unless it is refitted, fit it to `y[:start]` alone, or the scores will flatter it.
        y: One series.
        horizon: How many steps ahead to score.
        start: How many observations the first forecast sees.
        refit: Whether to fit again at every origin, from `model`; or how many origins lie between fits.
        period: The naive forecast repeats the latest season of this length, and so by default the last value.
        level: The probability of the intervals whose coverage is counted.
        inputs: As for `filter`. The forecasts know those ahead.
        times: As for `filter`.
        method: As for `filter`.
        **options: For `fit`, such as `using` and `fixed`.

    Returns:
        By horizon, the `mae`, `rmse`, `crps` and `coverage`, beside the naive forecast's.

    Example:
        >>> walk = fx.LinearGaussian.local_level(1.0, 0.0)
        >>> fx.backtest(walk, [0.0, 1.0, 2.0, 3.0, 4.0], horizon=2, start=2).mae.round(3)
        array([1., 2.], dtype=float32)

    References:
        Gneiting and Raftery (2007), Strictly proper scoring rules, prediction, and estimation, *Journal of
        the American Statistical Association* 102, 359-378.
    """
    horizon, start, period = map(require_count, ("horizon", "start", "period"), (horizon, start, period))
    require_share("level", level)
    if not is_eager((model, y, inputs, times)):
        raise ValueError("backtest runs eagerly; it cannot be put under jit, vmap or grad")
    values = np.asarray(bound(model, y, inputs, times)[1])
    labels = reviewed_labels(model, y, inputs, times)
    if start + horizon > len(values):
        raise ValueError(
            f"y has {len(values)} times, too few to score {horizon} steps after the first {start}"
        )
    if options and not refit:
        raise ValueError(f"{', '.join(options)} would be given to fit, but refit is off")
    origins = np.arange(start, len(values))
    stretch = (
        min(require_count("refit", 1 if refit is True else refit), len(origins)) if refit else len(origins)
    )
    parts = []
    with (
        Progress("fits", len(origins[::stretch]), options.pop("progress", None)) as bar,
        unreviewed_indexes(),
    ):
        for done, first in enumerate(origins[::stretch]):
            used = model
            if refit:
                past = {"inputs": inputs, "times": times, "method": method, "progress": False}
                used = fit(model, values[:first], **past | options).model
            numbers = np.int32(first), values.dtype.type(level), stretch, horizon
            parts.append(
                to_host(run_verb(scores_from, Call(used, y, inputs, times, method), *numbers, time_axis=None))
            )
            bar.update(done + 1, "")
    errors, crps, covered = (np.concatenate(each)[: len(origins)] for each in zip(*parts, strict=True))
    if (vague := np.isinf(crps).reshape(len(origins), -1).any(1)).any():
        raise ValueError(
            f"after {origins[vague][-1]} observations the model's diffuse start is still unresolved, so its "
            "forecast has infinite variance; raise start"
        )
    naive = np.where(np.isnan(errors), np.nan, _naive_errors(values, origins, horizon, period))
    found = Backtest(
        origins, errors, naive, (~np.isnan(errors)).sum(0), _mean(crps), _mean(covered), float(level)
    )
    return labelled(found, labels)


def _naive_errors(
    y: Float[np.ndarray, "time ..."], origins: np.ndarray, horizon: int, period: int
) -> ByOrigin:
    """Each forecast is the latest value known from the same step of the season."""
    latest = np.concatenate([np.full((period, *y.shape[1:]), np.nan, y.dtype), y])
    for first in range(period, len(latest), period):
        season = latest[first : first + period]
        season[...] = np.where(np.isnan(season), latest[first - period :][: len(season)], season)
    steps = np.arange(horizon)
    return y[np.minimum(origins[:, None] + steps, len(y) - 1)] - latest[origins[:, None] + steps % period]


def _mean(values: Any) -> ByHorizon:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmean(values, 0)
