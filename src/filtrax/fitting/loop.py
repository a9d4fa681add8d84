"""The loop that runs any optimiser: one compiled loop under a transform, and short stretches otherwise."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from filtrax.core import control
from filtrax.core.arrays import namespace, select, take
from filtrax.core.compiling import Packed, jit
from filtrax.core.model import Model
from filtrax.core.numpy_or_jax import to_host
from filtrax.core.routes import Route
from filtrax.core.status import first_of
from filtrax.fitting.objective import Evaluation, Objective
from filtrax.fitting.optimiser import ByGradient, Goal, Optimiser, Stop, Trial, stop_for
from filtrax.fitting.problem import Problem
from filtrax.host.progress import Progress
from filtrax.host.workers import stop_if_abandoned

_SECONDS_PER_STRETCH = 0.25
_MOST_PASSES = 1024
_NO_LIMIT = 2**31 - 1
# Waiting for each compiled step in turn would take longer than a small one does.
_PASSES_QUEUED = 16


class Run(NamedTuple):
    """Its arrays are NumPy's or JAX's."""

    state: Any
    steps: Int[Any, "..."]
    """Accepted steps; -1 until the start has been evaluated."""
    trace: Float[Any, "... kept"]
    """The log-likelihood after each step, wrapping round. Unused it is `-inf`, for `jax_debug_nans`."""
    stop: Int[Any, "..."]
    max_steps: Int[Any, "..."]
    """Data, so that a change of it compiles nothing."""


def for_each_start(function: Callable[..., Any], starts: Model) -> Any:
    """Map over the leading axis. A lone start skips `vmap`, which would slow its loops."""
    arrays, rest = eqx.partition(starts, eqx.is_array)
    if len(jax.tree.leaves(arrays)[0]) > 1:
        return eqx.filter_vmap(function)(starts)
    arrays, rest = eqx.partition(function(eqx.combine(take(arrays, 0), rest)), eqx.is_array)
    return eqx.combine(take(arrays, None), rest)


def run_traced(
    optimiser: Optimiser, problem: Problem, start: Model, tolerance: Array, max_steps: Any, kept: int
) -> Run:
    """To the end, with room in the trace for `kept` values."""
    run = _begin(optimiser, problem, start, max_steps, kept)
    return _passes(optimiser, problem, start, run, tolerance, np.int32(_NO_LIMIT))


def run_eagerly(
    optimiser: Optimiser, problem: Problem, start: Model, tolerance: Array, max_steps: int, show: bool | None
) -> Run:
    """On NumPy, with the whole trace. Between stretches it shows progress, and can be interrupted."""
    route = problem.first_route(start, differentiated=isinstance(optimiser, ByGradient))
    run = _begin(optimiser, problem, start, max_steps, _MOST_PASSES)
    goal = to_host(Goal.of(problem, tolerance))
    trace: list[Any] = []
    passes = 1
    with Progress(optimiser.name, max_steps, show) as progress:
        while int(run.stop) == Stop.RUNNING:
            stop_if_abandoned()
            began = time.perf_counter()
            if isinstance(optimiser, ByGradient) and route is not Route.BOTH:
                run = _passes_from_python(optimiser, Objective(problem, start, route), run, goal, passes)
            else:
                run = _passes(optimiser, problem.on(route), start, run, tolerance, np.int32(passes))
            if int(run.stop) == Stop.DETOUR:
                route = Route.GENERAL
                run = run._replace(stop=np.int32(Stop.RUNNING))
            trace.extend(np.asarray(run.trace)[np.arange(len(trace), int(run.steps) + 1) % _MOST_PASSES])
            progress.update(len(trace) - 1, f"log-likelihood {max(trace[-passes:], default=np.nan):.4f}")
            seconds = max(time.perf_counter() - began, 1e-6)
            passes = int(np.clip(passes * _SECONDS_PER_STRETCH / seconds, 1, min(30 * passes, _MOST_PASSES)))
    return to_host(run)._replace(trace=np.array(trace, problem.y.dtype))


def _begin(optimiser: Optimiser, problem: Problem, start: Model, max_steps: Any, kept: int) -> Run:
    trace = np.full(kept, -np.inf, problem.y.dtype)
    limit = np.int32(min(max_steps, _NO_LIMIT)) if isinstance(max_steps, int) else max_steps
    return Run(optimiser.begin(problem, start), np.int32(-1), trace, np.int32(Stop.RUNNING), limit)


@jit
def _passes(
    optimiser: Optimiser, problem: Problem, start: Model, run: Run, tolerance: Array, passes: Any
) -> Run:
    def unfinished(carry: tuple[Array, Run]) -> Array:
        return (carry[0] < passes) & (carry[1].stop == Stop.RUNNING)

    def evaluate(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        done, run = carry
        return done + 1, _recorded(run, *optimiser.advance(problem, start, run.state, tolerance))

    return control.while_loop(unfinished, evaluate, (jnp.int32(0), run))[1]


def _passes_from_python(
    optimiser: ByGradient, objective: Objective, run: Run, goal: Goal, passes: int
) -> Run:
    """The same, with the step apart, so that one large program serves every optimiser and setting."""
    for done in range(1, passes + 1):
        evaluation = objective(run.state.proposed, optimiser._draw(run.state))
        if optimiser._on_numpy:
            with np.errstate(all="ignore"):
                run = _step(optimiser, None, run, to_host(evaluation), goal)
        else:
            run = _compiled_step(optimiser, objective.given, run, evaluation, goal)
        if (optimiser._on_numpy or done % _PASSES_QUEUED == 0) and int(run.stop) != Stop.RUNNING:
            break
    return run


def _step(optimiser: ByGradient, given: Packed | None, run: Run, evaluation: Evaluation, goal: Goal) -> Run:
    stepped = _recorded(run, *optimiser._step(given, run.state, evaluation, goal))
    stop = first_of(run.stop, stop_for((evaluation.detour, Stop.DETOUR)))
    return select(stop == Stop.RUNNING, stepped, run._replace(stop=stop))


_compiled_step = jit(_step)


def _recorded(run: Run, state: Any, trial: Trial) -> Run:
    steps = run.steps + trial.accepted
    place = steps.astype(np.uint32) % len(run.trace)
    latest = namespace(steps).where(trial.accepted, trial.loglik, run.trace[place])
    if isinstance(latest, np.ndarray):
        trace = run.trace.copy()
        trace[place] = latest
    else:
        trace = run.trace.at[place].set(latest)
    early = stop_for((trial.stop == Stop.DETOUR, Stop.DETOUR), (steps < 0, Stop.BAD_START))
    stop = first_of(early, trial.stop, stop_for((steps >= run.max_steps, Stop.MAX_STEPS)))
    return Run(state, steps, trace, stop, run.max_steps)
