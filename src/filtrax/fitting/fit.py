"""`fit`: one call for every model and optimiser."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from filtrax.core import verbs
from filtrax.core.arrays import as_float, cast, is_concrete
from filtrax.core.capacity import larger_capacities, needs_more_capacity
from filtrax.core.compiling import jit
from filtrax.core.derivatives import with_no_derivative
from filtrax.core.model import Method, Model
from filtrax.core.parameters import require_count, require_shape
from filtrax.core.series import as_panel, in_common_precision
from filtrax.core.status import FilterError
from filtrax.fitting import loop, summary
from filtrax.fitting.bijector import Bijector
from filtrax.fitting.descent import Descent
from filtrax.fitting.held import free_masks
from filtrax.fitting.lbfgs import LBFGS
from filtrax.fitting.optimiser import Optimiser, Stop
from filtrax.fitting.problem import FreeEntries, Problem
from filtrax.fitting.result import FitResult
from filtrax.fitting.starts import stacked


class FitWarning(UserWarning):
    """An eager fit did not converge, or ended on the variance floor."""


def fit(
    model: Model,
    y: Any,
    using: Any = None,
    fixed: Any = None,
    starts: int | Sequence[Model] = 1,
    key: PRNGKeyArray | None = None,
    *,
    method: Method | None = None,
    max_steps: int = 2000,
    tolerance: float = 1e-8,
    variance_floor: float = 1e-8,
    progress: bool | None = None,
) -> FitResult:
    """Maximise the likelihood, starting from `model`. It jits and vmaps.

    Args:
        y: One series, or a list of series of any lengths that share the parameters.
        using: `LBFGS()` (the default), `EM()` or any optax optimiser.
        fixed: What to hold: names such as `["emission.mean", "transition[0, 1]"]`, or a pytree of
            booleans shaped like the model, true where held.
        starts: How many starts to run side by side, `model` and random ones; or a list of further
            models to start from. The best is returned, preferring any that stayed off the floor.
        key: Draws the random starts. Without it they are the same on every call.
        method: The filter that computes the likelihood.
        max_steps: The most steps to take.
        tolerance: Stop when the log-likelihood has less than this to gain. Zero takes every step.
        variance_floor: The least variance of an HMM's state, as a share of the data's typical squared step.
        progress: Whether to show a bar. By default, only a long fit in a terminal or notebook does.
    """
    optimiser = _as_optimiser(using)
    model, y = in_common_precision(model, as_panel(model, y))
    optimiser.check(model)
    key = jax.random.key(0) if key is None else verbs.require_key(key)
    settings = _setting("tolerance", tolerance), _setting("variance_floor", variance_floor)
    model, y, starts, (limit, floor) = cast((model, y, starts, settings), y.dtype)
    free_entries = FreeEntries.of(free_masks(model, fixed, optimiser.cannot_move(model, method)))

    def attempt(model: Model, method: Method | None) -> tuple[FitResult, Model]:
        steps = require_count("max_steps", max_steps, 0)
        problem, models, run = _begin(optimiser, model, y, free_entries, method, floor, starts, key, steps)
        if is_concrete(problem.observations) and int(problem.observations) == 0:
            raise ValueError("y has no observations to fit: every value, or one of its lags, is missing")
        return _conclude(
            optimiser, problem, models, loop.finish(optimiser, problem, models, run, limit, progress)
        )

    result, on_floor = attempt(model, method)
    if not is_concrete(result):
        taken = jnp.arange(len(result.trace), dtype=jnp.int32) <= result.steps
        return dataclasses.replace(result, trace=jnp.where(taken, result.trace, jnp.nan))
    # A fit that runs out of capacity meets only failed evaluations, so it cannot begin or stalls.
    for candidate in larger_capacities(model, method):
        stuck = int(result._stop) in (Stop.BAD_START, Stop.STALLED, Stop.BROKE_DOWN)
        if stuck and needs_more_capacity(result.model, y, result._problem.method, candidate):
            result, on_floor = attempt(result.model, candidate)
    return _reviewed(result, on_floor, seeks_top=tolerance > 0)


def _as_optimiser(using: Any) -> Optimiser:
    if using is None or isinstance(using, Optimiser):
        return using or LBFGS()
    if not isinstance(using, type) and hasattr(using, "init") and hasattr(using, "update"):
        return Descent(using)
    raise ValueError(f"using is {using!r}, but it must be EM(), LBFGS() or an optax optimiser")


def _setting(name: str, value: Any) -> Array:
    number = as_float(value, name)
    require_shape(name, number, ())
    if is_concrete(number) and not 0 <= float(number) < np.inf:
        raise ValueError(f"{name} is {value!r}, but it must be finite and not negative")
    return number


@jit
def _begin(
    optimiser: Optimiser,
    model: Model,
    y: Array,
    free_entries: FreeEntries,
    method: Method | None,
    variance_floor: Array,
    starts: Any,
    key: PRNGKeyArray,
    max_steps: int,
) -> tuple[Problem, Model, loop.Run]:
    model, y = with_no_derivative((model, y), None, "fit has no derivative; differentiate loglik instead")
    problem = Problem.of(model, y, free_entries, method, variance_floor)
    models = stacked(model, problem, starts, key)
    return problem, models, loop.begin(optimiser, problem, models, max_steps)


@jit
def _conclude(optimiser: Optimiser, problem: Problem, starts: Model, run: loop.Run) -> tuple[FitResult, Any]:
    def one(start: Model, run: loop.Run) -> Any:
        model, loglik = optimiser.estimate(problem, start, run.state)
        bijector = Bijector(model, problem)
        count = Bijector(start, problem).active.sum()
        return (
            loglik,
            bijector.on_floor.any(),
            (model, bijector.spread(bijector.on_floor), count, run._replace(state=None)),
        )

    logliks, collapsed, outcomes = loop.for_each_start(one, starts, run)
    # A collapsed state's likelihood is as high as the floor lets it be, and means nothing.
    sound = jnp.where(collapsed, -jnp.inf, logliks)
    best = jnp.where(jnp.isfinite(sound).any(), sound.argmax(), logliks.argmax())
    model, on_floor, count, run = jax.tree.map(
        lambda leaf: leaf[best] if eqx.is_array(leaf) else leaf, outcomes
    )
    stop = jnp.where(problem.observations > 0, run.stop, jnp.int32(Stop.BAD_START))
    result = FitResult(
        model, logliks[best], run.trace, run.steps, logliks, count, stop, problem, optimiser.name
    )
    return result, on_floor


def _reviewed(result: FitResult, on_floor: Model, seeks_top: bool) -> FitResult:
    """An eager fit raises if it could not begin, and warns if its estimates should not be trusted."""
    problem = result._problem
    if int(result._stop) == Stop.BAD_START:
        for i, series in enumerate(problem.y):
            try:
                verbs.filter(result.model, series, method=problem.method)
            except FilterError as error:
                where = f" in series {i}" if len(problem.y) > 1 else ""
                raise FilterError(f"the fit could not begin{where}: {error}", error.status) from None
        raise FilterError(f"the fit {result.message}")
    if collapsed := summary.marked(result.model, on_floor):
        message = (
            f"{', '.join(collapsed)} ended on the variance floor: the state has collapsed onto a few values"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    if not result.converged and (seeks_top or result._stop == Stop.BROKE_DOWN):
        warnings.warn(f"the fit {result.message}", FitWarning, stacklevel=3)
    return dataclasses.replace(result, trace=as_float(np.asarray(result.trace)[: int(result.steps) + 1]))
