"""`fit`: one call for every model and optimiser."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from filtrax.core import verbs
from filtrax.core.arrays import as_float, cast, is_concrete, namespace, on_device
from filtrax.core.binding import as_panel
from filtrax.core.capacity import finer_methods, is_cramped, larger_capacities, needs_more_capacity
from filtrax.core.compiling import Packed, is_eager, jit
from filtrax.core.dating import reviewed_labels
from filtrax.core.derivatives import with_no_derivative
from filtrax.core.inputs import Inputs
from filtrax.core.model import Method, Model
from filtrax.core.parameters import leaves, require_count, require_shape
from filtrax.core.series import in_common_precision
from filtrax.core.shell import require_key
from filtrax.core.status import FilterError
from filtrax.fitting import ascent, loop, stopping
from filtrax.fitting.bijector import spread
from filtrax.fitting.descent import Descent
from filtrax.fitting.held import free_masks
from filtrax.fitting.lbfgs import LBFGS, AfterEM
from filtrax.fitting.multistart import ascents
from filtrax.fitting.optimiser import ByGradient, Optimiser, Stop, WithoutGradient
from filtrax.fitting.priors import Priors, require_priors
from filtrax.fitting.problem import FreeEntries, Problem
from filtrax.fitting.result import FitResult
from filtrax.fitting.starts import each_start, stacked
from filtrax.frames.labels import labelled
from filtrax.host.cores import core_count

VARIANCE_FLOOR = 1e-8
_STUCK = Stop.BAD_START, Stop.STALLED, Stop.BROKE_DOWN, Stop.BLOCKED, Stop.WRONG_GRADIENT
_WORTH_REFINING = 0.01


class FitWarning(UserWarning):
    """An eager fit did not converge or ended on the variance floor, or a posterior's draws are in doubt.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = fx.fit(fx.LinearGaussian.local_level(1.0, 1.0), fx.datasets.nile(), max_steps=1)
        >>> caught[0].category.__name__
        'FitWarning'
    """


def fit(
    model: Model,
    y: Any,
    using: Any = None,
    fixed: Any = None,
    starts: int | Sequence[Model] = 1,
    key: PRNGKeyArray | None = None,
    *,
    inputs: Any = None,
    times: Any = None,
    method: Method | None = None,
    priors: Mapping[str, Any] | None = None,
    max_steps: int = 2000,
    tolerance: float = 1e-8,
    variance_floor: float = VARIANCE_FLOOR,
    cores: int | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Maximise the likelihood, starting from `model`. It jits and vmaps.

    Args:
        model: Where to start. Most families guess one by `from_data`.
        y: One series, or a list of series of any lengths that share the parameters.
        using: `LBFGS()` (the default), `EM()`, `IteratedFiltering()` or any optax optimiser. `Particle`
            needs one of the last two.
        fixed: What to hold: names such as `["emission.mean", "transition[0, 1]"]`, or a pytree of
            booleans shaped like the model, true where held.
        starts: How many starts to run, `model` and random ones; or a list of further
            models to start from. The best is returned, preferring any that stayed off the floor.
        key: Draws the random starts. Without it they are the same on every call.
        inputs: Covariates, as for `filter`. A list of series takes a list of them.
        times: The observations' times, in the same way.
        method: The filter that computes the likelihood.
        priors: A law for every free parameter, as for `posterior`. The fit then finds the posterior's
            mode in natural units, and its standard errors are from the posterior's curvature.
        max_steps: The most steps to take.
        tolerance: Stop when the log-likelihood has less than this to gain. Zero takes every step.
        variance_floor: The least variance of an HMM's state or a factor model's noise, as a share of the
            data's typical squared step.
        cores: The most CPU cores for the starts, or iterated filtering, to use; by default
            `FILTRAX_CORES`, or all. It does not affect the result.
        progress: Whether to show a bar. By default, only a long fit in a terminal or notebook does.

    Returns:
        The fitted `model`, its `loglik` and `stderr`, and whether it `converged`. Print it for a summary.

    Example:
        >>> fit = fx.fit(fx.LinearGaussian.local_level(1e3, 1e4), fx.datasets.nile())
        >>> print(fit.converged, f"{fit.loglik:.1f}")
        True -632.5

    References:
        Durbin and Koopman (2012), *Time Series Analysis by State Space Methods*, chapter 7.
    """
    raw = y
    first, y, given = as_panel(model, y, inputs, times)
    labels = reviewed_labels(model, raw, inputs, times)
    named = () if priors is None else require_priors(priors)
    optimiser = as_optimiser(LBFGS() if using is None and priors is not None else using, model)
    if priors is not None and not isinstance(optimiser, ByGradient):
        raise ValueError(f"{optimiser.name} takes no priors; use LBFGS() or an optax optimiser")
    if isinstance(method, Optimiser):
        raise ValueError(f"method is {type(method).__name__}(), an optimiser; pass it as using=")
    model, y = in_common_precision(model, y)
    optimiser.check(model)
    key = None if key is None else require_key(key)
    max_steps = require_count("max_steps", max_steps, 0)
    cores = core_count(cores)
    settings = require_setting("tolerance", tolerance), require_setting("variance_floor", variance_floor)
    model, y, starts, (limit, floor) = cast((model, y, starts, settings), y.dtype)
    masks = free_masks(model, fixed, optimiser.cannot_move(model, method), named)
    free_entries = FreeEntries.of(masks)
    prior = None if priors is None else Priors.of(priors, model, masks)
    model = model if prior is None else prior.supporting(model)
    free = [
        leaf.name
        for leaf, wholly in zip(leaves(model), free_entries.wholly, strict=True)
        if wholly is not False
    ]
    (first if isinstance(first, type(model)) else model)._review_fields(y.shape[1], free)
    if not is_eager((model, y, given, starts, key, limit, floor, free_entries, method, prior)):
        if isinstance(optimiser, WithoutGradient):
            optimiser._refuse_tracing()
        return _fit_traced(
            optimiser, model, y, given, free_entries, method, floor, starts, key, limit, max_steps, prior
        )
    if prior is not None:
        prior.require_finite(model)
    if isinstance(optimiser, WithoutGradient):
        method = optimiser._method_for(method, y)

    def attempt(model: Model, method: Method | None) -> tuple[FitResult, Model]:
        problem = Problem.of(model, y, free_entries, method, floor, given, priors=prior)
        if isinstance(optimiser, WithoutGradient):
            problem = dataclasses.replace(problem, has_gradient=False)
        if int(problem.observations) == 0:
            raise ValueError("y has no observations to fit: every value, or one of its lags, is missing")
        suited = optimiser.suited_to(problem)
        models = each_start(model, problem, y, starts, key)
        endings = ascents(suited, problem, models, limit, max_steps, cores, progress)
        logliks = np.array([ending.loglik for ending in endings])
        best = endings[_best(logliks, np.array([ending.on_floor.any() for ending in endings]))]
        packed = on_device(Packed.of((best, logliks)), like=y)
        return result_of(optimiser, problem, *packed.unpacked()), spread(model, problem, best.on_floor)

    result, on_floor = attempt(model, method)
    # A fit that runs out of capacity meets only failed evaluations, so it cannot begin or stalls.
    for candidate in larger_capacities(first, method):
        if int(result._stop) in _STUCK and needs_more_capacity(
            result.model, result._problem.panel, result._problem.method, candidate, result._problem.inputs
        ):
            result, on_floor = attempt(result.model, candidate)
    for finer in finer_methods(first, method) if int(result._stop) in _STUCK else ():
        if not _may_be_cramped(result):
            break
        before = float(result.loglik)
        result, on_floor = attempt(result.model, finer)
        if float(result.loglik) - before < _WORTH_REFINING:
            break
    _review(result, on_floor, seeks_top=tolerance > 0)
    labelled(result.model, labels)
    return result


def _may_be_cramped(result: FitResult) -> bool:
    if int(result._stop) == Stop.BAD_START:
        problem = result._problem
        return is_cramped(result.model, problem.panel, problem.method, problem.inputs)
    return int(result._stop) in (Stop.BLOCKED, Stop.BROKE_DOWN)


def as_optimiser(using: Any, model: Model) -> Optimiser:
    if using is None or isinstance(using, Optimiser):
        return using or (AfterEM() if model._begins_by_em else LBFGS())
    if not isinstance(using, type) and hasattr(using, "init") and hasattr(using, "update"):
        return Descent(using)
    raise ValueError(
        f"using is {using!r}, but it must be EM(), LBFGS(), IteratedFiltering() or an optax optimiser"
    )


def require_setting(name: str, value: Any) -> Array:
    number = as_float(value, name)
    require_shape(name, number, ())
    if is_concrete(number) and not 0 <= float(number) < np.inf:
        raise ValueError(f"{name} is {value!r}, but it must be finite and not negative")
    return number


@jit
def _fit_traced(
    optimiser: Optimiser,
    model: Model,
    y: Array,
    inputs: Inputs | None,
    free_entries: FreeEntries,
    method: Method | None,
    variance_floor: Array,
    starts: Any,
    key: PRNGKeyArray | None,
    tolerance: Array,
    max_steps: int,
    priors: Priors | None,
) -> FitResult:
    why = "fit has no derivative; differentiate loglik instead"
    model, y, inputs, priors = with_no_derivative((model, y, inputs, priors), None, why)
    problem = Problem.of(model, y, free_entries, method, variance_floor, inputs, priors=priors)
    endings = loop.for_each_start(
        lambda start: ascent.traced(optimiser.suited_to(problem), problem, start, tolerance, max_steps),
        stacked(model, problem, starts, key),
    )
    index = _best(endings.loglik, endings.on_floor.any(1))
    best = jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, endings)
    best = best._replace(
        trace=jnp.where(jnp.arange(max_steps + 1, dtype=jnp.int32) <= best.steps, best.trace, jnp.nan),
        stop=jnp.where(problem.observations > 0, best.stop, jnp.int32(Stop.BAD_START)),
    )
    return result_of(optimiser, problem, best, endings.loglik)


def _best(logliks: Float[Any, " starts"], collapsed: Bool[Any, " starts"]) -> Any:
    xp = namespace(logliks)
    # A collapsed state's likelihood is as high as the floor lets it be, and means nothing.
    sound = xp.where(collapsed, -np.inf, logliks)
    return xp.where(xp.isfinite(sound).any(), sound.argmax(), logliks.argmax())


def result_of(optimiser: Optimiser, problem: Problem, best: ascent.Ending, logliks: Array) -> FitResult:
    loglik = best.loglik if problem.priors is None else best.loglik - problem.log_prior(best.model)
    numbers = loglik, best.trace, best.steps, logliks, best.parameters, best.stop
    return FitResult(best.model, *numbers, problem, optimiser.name, best.loglik_error)


def _review(result: FitResult, on_floor: Model, seeks_top: bool) -> None:
    """An eager fit raises if it could not begin, and warns if its estimates should not be trusted."""
    stop = int(result._stop)
    if stop == Stop.BAD_START:
        problem = result._problem
        for i, (model, y) in enumerate(problem.each_series(result.model)):
            try:
                verbs.filter(model, y, method=problem.method)
            except FilterError as error:
                where = f" in series {i}" if len(problem.y) > 1 else ""
                raise FilterError(f"the fit could not begin{where}: {error}", error.status) from None
        raise FilterError(f"the fit {result.message}")
    if collapsed := stopping.marked(result.model, on_floor):
        message = f"{', '.join(collapsed)} ended on the variance floor: the model fits some values exactly"
        message += "; try more starts" * (len(result.start_logliks) == 1)
        warnings.warn(message, FitWarning, stacklevel=3)
    if stop != Stop.CONVERGED and (seeks_top or stop == Stop.BROKE_DOWN):
        warnings.warn(f"the fit {result.message}", FitWarning, stacklevel=3)
