"""`fit_each`: many series, each with its own parameters."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from filtrax.core.arrays import cast, float_type, is_concrete, to_numpy
from filtrax.core.binding import as_panel, each_series, takes_some
from filtrax.core.compiling import is_eager
from filtrax.core.dating import review_index, unreviewed_indexes
from filtrax.core.eager import router
from filtrax.core.inputs import Inputs
from filtrax.core.model import Method, Model
from filtrax.core.padding import shared_sizes
from filtrax.core.parameters import require_count
from filtrax.core.scan import Series
from filtrax.core.series import as_series, require_horizon, require_model, require_not_constant
from filtrax.fitting import batches
from filtrax.fitting.batches import Entry, kind_of
from filtrax.fitting.fit import FitWarning, as_optimiser, fit, require_setting
from filtrax.fitting.fits import Fits, Fitted, Given
from filtrax.fitting.held import free_masks
from filtrax.fitting.jobs import Job, Settings
from filtrax.fitting.optimiser import Stop, WithoutGradient
from filtrax.fitting.problem import FreeEntries
from filtrax.frames.labels import as_pandas
from filtrax.host.cores import core_count
from filtrax.host.devices import batch_devices, off_mesh, only_on, thread_count
from filtrax.host.progress import Progress
from filtrax.host.workers import Workers

_SETTLED = Stop.CONVERGED, Stop.MAX_STEPS, Stop.CONFINED, Stop.FLAT


def fit_each(
    model: Model | Callable[..., Model],
    series: Any,
    using: Any = None,
    fixed: Any = None,
    *,
    inputs: Any = None,
    times: Any = None,
    method: Method | None = None,
    max_steps: int = 2000,
    tolerance: float = 1e-8,
    chunk: int | None = None,
    cores: int | None = None,
    progress: bool | None = None,
) -> Fits:
    """Fit each of many series by itself, with one compilation for all, on every core and device. Eager only.

    A series that cannot be fitted fails alone, and one warning counts those.

    Args:
        model: A start for every fit, or a function that guesses one from a series. If there are `inputs` or
            `times`, the function is given the series' own as further arguments.
        series: A list or dict of series of any lengths, an array with one in each row, or a frame with one in
            each column.
        using: As for `fit`.
        fixed: As for `fit`.
        inputs: Each series' covariates, in a list, or in a dict by its name. Further rows serve a forecast.
        times: Each series' times, in the same way.
        method: As for `fit`.
        max_steps: As for `fit`.
        tolerance: As for `fit`.
        chunk: How many series one call of the compiled program takes. By default one for each CPU device, and
            as many as fit a GPU's memory. It is halved if memory runs out.
        cores: As for `fit`.
        progress: As for `fit`.

    Returns:
        The fits: `.loglik`, `.converged`, `.messages`, `.to_pandas()`, `.forecast(steps)`, and `[i]` for one.

    Example:
        >>> nile = fx.datasets.nile().to_numpy()
        >>> fits = fx.fit_each(fx.LinearGaussian.from_data, [nile, nile[:60]])
        >>> fits.converged, fits.forecast(3).observation.mean.shape
        (array([ True,  True]), (2, 3))
    """
    if not callable(model):
        require_model(model)
    names, ys = _listed(series)
    given = list(map(Given, ys, _beside(inputs, "inputs", names), _beside(times, "times", names)))
    if not is_eager([one for one in given if isinstance(one.y, jax.Array)]):
        raise ValueError("fit_each runs eagerly; under a transform, use jax.vmap of fit")
    for name, one in zip(names, given, strict=True):
        if review_index(model, one.y, one.times, f"series {name!r}"):
            break
    max_steps = require_count("max_steps", max_steps, 0)
    tolerance = float(require_setting("tolerance", tolerance))
    chunk = None if chunk is None else min(require_count("chunk", chunk), len(ys))
    cores = core_count(cores)
    devices = batch_devices()
    with only_on(devices[0]):
        given = list(map(off_mesh, given))
        settings = Settings(using, off_mesh(method), tolerance, max_steps)
        prepare = _Preparer(off_mesh(model), off_mesh(fixed), settings)
        outcomes = _outcomes(prepare, given, devices, chunk, cores, progress)
    fits = Fits(names, given, outcomes)
    fits._review(seeks_top=tolerance > 0)
    return fits


def _outcomes(
    prepare: "_Preparer",
    given: list[Given],
    devices: list[Any],
    chunk: int | None,
    cores: int,
    progress: bool | None,
) -> list[Any]:
    """This thread prepares the jobs, so a guess is called in order, and workers wait for their programs."""
    sizes = shared_sizes([len(one.y) if np.ndim(one.y) else 0 for one in given])
    outcomes: list[Any] = [None] * len(given)

    def entries() -> Iterator[Entry]:
        for i, one in enumerate(given):
            if isinstance(made := prepare(one, sizes[i]), str):
                outcomes[i] = made
            else:
                yield Entry(i, *made)

    threads = thread_count(devices, cores) if cores > 1 else 0
    with Workers(threads) as workers, Progress("fits", len(given), progress) as bar:
        found = workers.in_order(batches.tasks(entries(), sizes, devices, chunk, workers))
        for done, ((i, job, _, settings), ending) in enumerate(itertools.chain.from_iterable(found), 1):
            outcomes[i] = ending if isinstance(ending, str) else Fitted(job, settings, ending)
            if not isinstance(ending, str) and not _is_settled(int(ending.stop), settings.tolerance):
                outcomes[i] = _again(outcomes[i], given[i], prepare.settings.optimiser, prepare.fixed)
            bar.update(done, "")
    return outcomes


def _is_settled(stop: int, tolerance: float) -> bool:
    return stop in _SETTLED or (stop == Stop.STALLED and not tolerance)


def _listed(series: Any) -> tuple[list[Any], list[Any]]:
    if hasattr(series := as_pandas(series), "columns"):
        series = {name: series[name] for name in series.columns}
    if isinstance(series, Mapping):
        names, ys = list(series), list(series.values())
    else:
        ys = (
            list(np.asarray(series) if isinstance(series, jax.Array) and is_concrete(series) else series)
            if np.iterable(series)
            else []
        )
        names = list(range(len(ys)))
    if not any(hasattr(y, "__len__") and getattr(y, "ndim", 1) and not isinstance(y, str) for y in ys):
        raise ValueError(
            "series must hold one or more series, as a list of arrays does; for a single one, use fit"
        )
    return names, ys


def _beside(value: Any, name: str, names: list[Any]) -> list[Any]:
    if not isinstance(value, Mapping):
        return each_series(list(value) if getattr(value, "ndim", 0) == 3 else value, name, len(names))
    if lacking := [one for one in names if one not in value]:
        raise ValueError(f"{name} is a dict, but it has nothing for the series {lacking[0]!r}")
    return [value[one] for one in names]


class _Preparer:
    """Makes a job of each series. What models of one structure share is worked out once."""

    def __init__(self, guess: Any, fixed: Any, settings: Settings) -> None:
        self.guess = guess
        self.fixed = fixed
        self.settings = settings
        self.known: dict[Any, tuple[FreeEntries, Any, Settings, int]] = {}

    def __call__(self, given: Given, size: int) -> tuple[Job, Job, Settings] | str:
        """The job, and the same filled out; or why there is none. A mistake in the options is raised."""
        try:
            model, y, inputs = self._read(given)
        except ValueError as error:
            return str(error)
        if (kind := kind_of(model)) not in self.known:
            self.known[kind] = self._shared(model)
        free_entries, route_of, settings, least = self.known[kind]
        if (count := (~np.isnan(y)).sum()) < least:
            return f"y is too short: it has {count} observations, and this model needs {least}"
        job = Job(model, Series(y), inputs, free_entries)
        return job, job.filled_out(size, settings.method, route_of), settings

    def _read(self, given: Given) -> tuple[Model, Any, Inputs | None]:
        values = to_numpy(given.y, "y")
        if not (present := values[~np.isnan(values)]).size:
            raise ValueError("y is empty, or all missing")
        require_not_constant(present)
        model = self.guess
        if not isinstance(model, Model):
            model = model(*(one for one in given if one is not None))
            require_model(model)
            model = off_mesh(model)
        built = model._built_model
        y: Any
        if takes_some(built, given.inputs, given.times):
            _, panel, inputs = as_panel(model, *given)
            y = np.asarray(panel)
        else:
            y, inputs = _as_series(built, given.y, values)[None], None
        dtype = np.promote_types(float_type(model), y.dtype)
        return cast(model, dtype), y.astype(dtype), inputs

    def _shared(self, model: Model) -> tuple[FreeEntries, Any, Settings, int]:
        optimiser = as_optimiser(self.settings.optimiser, model)
        if isinstance(optimiser, WithoutGradient):
            optimiser._refuse_tracing()
        optimiser.check(model)
        masks = free_masks(model, self.fixed, optimiser.cannot_move(model, self.settings.method))
        least = model._built_model._diffuse_count + sum(bool(np.any(mask)) for mask in masks) + 1
        free_entries = FreeEntries.of(masks)
        route_of = router(model._built_model, self.settings.method, free_entries.like_built(model))
        return free_entries, route_of, self.settings._replace(optimiser=optimiser), least


def _as_series(model: Model, y: Any, values: np.ndarray) -> np.ndarray:
    """`y`, whose numbers are `values`. Most series need no trip to the device, which takes long for a fit."""
    exact = values.dtype == jax.dtypes.canonicalize_dtype(values.dtype)
    if not (exact and values.ndim and values.shape[1:] == model.observation_shape):
        return np.asarray(as_series(model, y))
    require_horizon(model, len(values))
    type(model)._review_series(model, values)  # type: ignore[arg-type]
    return values


def _again(fitted: Fitted, given: Given, using: Any, fixed: Any) -> Any:
    """By `fit`, which can take a slower route or more capacity, and finds the cause of a failure."""
    _, method, tolerance, max_steps = fitted.settings
    options: Any = {"method": method, "tolerance": tolerance, "max_steps": max_steps, "progress": False}
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning), unreviewed_indexes():
            return fit(
                fitted.job.model, given.y, using, fixed, inputs=given.inputs, times=given.times, **options
            )
    except ValueError as error:
        return str(error)
