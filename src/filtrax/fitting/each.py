"""`fit_each`: many series, each with its own parameters."""

import collections
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from filtrax.core.arrays import cast, float_type, is_concrete, to_numpy
from filtrax.core.binding import as_panel, each_series, takes_some
from filtrax.core.dating import review_index, unreviewed_indexes
from filtrax.core.inputs import Inputs
from filtrax.core.model import Method, Model
from filtrax.core.padding import shared_sizes
from filtrax.core.parameters import require_count
from filtrax.core.scan import Series
from filtrax.core.series import as_series, require_model, require_not_constant
from filtrax.fitting import jobs
from filtrax.fitting.ascent import Ending
from filtrax.fitting.fit import FitWarning, as_optimiser, fit, require_setting
from filtrax.fitting.fits import Fits, Fitted, Given
from filtrax.fitting.held import free_masks
from filtrax.fitting.jobs import Job, Settings
from filtrax.fitting.optimiser import Stop
from filtrax.fitting.problem import FreeEntries
from filtrax.frames.labels import as_pandas
from filtrax.host.progress import Progress

_CHUNK_ON_ACCELERATOR = 256
# The device works on these while Python prepares the next.
_MOST_UNDER_WAY = 4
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
    progress: bool | None = None,
) -> Fits:
    """Fit each of many series by itself, with one compilation for all. Eager only.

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
        chunk: How many series the device holds at once. By default one on a CPU, and otherwise 256.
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
    if not is_concrete([one for one in given if isinstance(one.y, jax.Array)]):
        raise ValueError("fit_each runs eagerly; under a transform, use jax.vmap of fit")
    for name, one in zip(names, given, strict=True):
        if review_index(model, one.y, one.times, f"series {name!r}"):
            break
    max_steps = require_count("max_steps", max_steps, 0)
    tolerance = float(require_setting("tolerance", tolerance))
    if chunk is None:
        chunk = 1 if jax.default_backend() == "cpu" else _CHUNK_ON_ACCELERATOR
    chunk = min(require_count("chunk", chunk), len(ys))
    sizes = shared_sizes([len(y) if np.ndim(y) else 0 for y in ys])
    outcomes: list[Any] = [None] * len(ys)

    prepare = _Preparer(model, fixed, Settings(using, method, tolerance, max_steps))

    def prepared() -> Iterator[tuple[int, Job, Settings]]:
        for i, one in enumerate(given):
            if isinstance(made := prepare(one), str):
                outcomes[i] = made
            else:
                yield i, *made

    with Progress("fits", len(ys), progress) as bar:
        for done, (i, job, settings, ending) in enumerate(_run(prepared(), sizes, chunk), 1):
            outcomes[i] = Fitted(job, settings, ending)
            if int(ending.stop) not in _SETTLED and (tolerance or int(ending.stop) != Stop.STALLED):
                outcomes[i] = _again(outcomes[i], given[i], using, fixed)
            bar.update(done, "")
    fits = Fits(names, given, outcomes)
    fits._review(seeks_top=tolerance > 0)
    return fits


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
        self.known: dict[Any, tuple[FreeEntries, Settings, int]] = {}

    def __call__(self, given: Given) -> tuple[Job, Settings] | str:
        """Or why this series has none. A mistake in the options is no one series' own, and is raised."""
        try:
            model, y, inputs = self._read(given)
        except ValueError as error:
            return str(error)
        if (kind := _kind(model)) not in self.known:
            self.known[kind] = self._shared(model)
        free_entries, settings, least = self.known[kind]
        if (count := (~np.isnan(y)).sum()) < least:
            return f"y is too short: it has {count} observations, and this model needs {least}"
        return Job(model, Series(y), inputs, free_entries), settings

    def _read(self, given: Given) -> tuple[Model, Any, Inputs | None]:
        values = to_numpy(given.y, "y")
        if not (present := values[~np.isnan(values)]).size:
            raise ValueError("y is empty, or all missing")
        require_not_constant(present)
        model = self.guess
        if not isinstance(model, Model):
            model = model(*(one for one in given if one is not None))
            require_model(model)
        built = model._built_model
        y: Any
        if takes_some(built, given.inputs, given.times):
            _, panel, inputs = as_panel(model, *given)
            y = np.asarray(panel)
        else:
            y, inputs = np.asarray(as_series(built, given.y))[None], None
        dtype = np.promote_types(float_type(model), y.dtype)
        return cast(model, dtype), y.astype(dtype), inputs

    def _shared(self, model: Model) -> tuple[FreeEntries, Settings, int]:
        optimiser = as_optimiser(self.settings.optimiser, model)
        optimiser.check(model)
        masks = free_masks(model, self.fixed, optimiser.cannot_move(model, self.settings.method))
        least = model._built_model._diffuse_count + sum(bool(np.any(mask)) for mask in masks) + 1
        return FreeEntries.of(masks), self.settings._replace(optimiser=optimiser), least


def _run(
    prepared: Iterator[tuple[int, Job, Settings]], sizes: list[int], chunk: int
) -> Iterator[tuple[int, Job, Settings, Ending]]:
    """Jobs that are alike gather into chunks, a few of which are under way at any time."""

    def chunks() -> Iterator[list[tuple[int, Job, Settings, Job]]]:
        waiting = collections.defaultdict(list)
        for i, job, settings in prepared:
            filled = job.filled_out(sizes[i], settings.method)
            kind = chunk > 1 and _kind(filled)
            waiting[kind].append((i, job, settings, filled))
            if len(waiting[kind]) == chunk:
                yield waiting.pop(kind)
        yield from waiting.values()

    under_way: collections.deque[Any] = collections.deque()
    for rows in itertools.chain(chunks(), [None] * _MOST_UNDER_WAY):
        if rows is not None:
            under_way.append((rows, jobs.started([row[-1] for row in rows], rows[0][2], chunk)))
        if under_way and (rows is None or len(under_way) > _MOST_UNDER_WAY):
            finished, found = under_way.popleft()
            for (i, job, settings, _), ending in zip(
                finished, jobs.endings(found, len(finished)), strict=True
            ):
                yield i, job, settings, ending


def _kind(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)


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
