"""The loop that runs any optimiser, from one start or from several side by side."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from filtrax.core import control
from filtrax.core.arrays import is_concrete, take
from filtrax.core.batching import map_rows
from filtrax.core.compiling import jit
from filtrax.core.model import Model
from filtrax.core.rules import with_rules
from filtrax.fitting.optimiser import Optimiser, Stop, stop_for
from filtrax.fitting.problem import Problem
from filtrax.host.progress import Progress

_SECONDS_PER_STRETCH = 0.25


class Run(NamedTuple):
    state: Any
    steps: Int[Array, "..."]
    """Accepted steps; -1 until the start has been evaluated."""
    trace: Float[Array, "... max_steps+1"]
    """Beyond the steps it is `-inf`: a NaN would set off `jax_debug_nans`."""
    stop: Int[Array, "..."]


def for_each_start(function: Callable[..., Any], starts: Model, *batched: Any) -> Any:
    """Map over the leading axis. A lone start skips `vmap`, which would slow its loops."""
    arrays, rest = eqx.partition((starts, *batched), eqx.is_array)
    if len(jax.tree.leaves(arrays)[0]) > 1:
        return eqx.filter_vmap(function)(starts, *batched)
    arrays, rest = eqx.partition(function(*eqx.combine(take(arrays, 0), rest)), eqx.is_array)
    return eqx.combine(take(arrays, None), rest)


def begin(optimiser: Optimiser, problem: Problem, starts: Model, max_steps: int) -> Run:
    def one(start: Model) -> Run:
        trace = jnp.full(max_steps + 1, -jnp.inf, problem.y.dtype)
        return Run(optimiser.begin(problem, start), jnp.int32(-1), trace, jnp.int32(Stop.RUNNING))

    return for_each_start(one, starts)


def finish(
    optimiser: Optimiser, problem: Problem, starts: Model, run: Run, tolerance: Array, show: bool | None
) -> Run:
    """Run to the end. An eager fit goes in short stretches, so it can show progress and be interrupted."""
    if not is_concrete((problem, starts, run, tolerance)):
        return _advance(
            optimiser, problem, starts, run, tolerance, np.array(np.iinfo(np.int32).max, np.int32)
        )
    passes = 1
    with Progress(optimiser.name, run.trace.shape[1] - 1, show) as progress:
        while (running := np.asarray(run.stop) == Stop.RUNNING).any():
            began = time.perf_counter()
            run = _advance(optimiser, problem, starts, run, tolerance, np.array(passes, np.int32))
            steps = np.asarray(run.steps)
            trace = np.asarray(run.trace)
            progress.update(int(steps[running].min()), f"log-likelihood {trace.max():.4f}")
            seconds = max(time.perf_counter() - began, 1e-6)
            passes = int(np.clip(passes * _SECONDS_PER_STRETCH / seconds, 1, min(30 * passes, 10**6)))
    return run


@jit
def _advance(
    optimiser: Optimiser, problem: Problem, starts: Model, run: Run, tolerance: Array, passes: Any
) -> Run:
    def one(arguments: tuple[Problem, Model, Run, Array, Array]) -> Run:
        problem, start, run, tolerance, passes = arguments

        def unfinished(carry: tuple[Array, Run]) -> Array:
            return (carry[0] < passes) & (carry[1].stop == Stop.RUNNING)

        def evaluate(carry: tuple[Array, Run]) -> tuple[Array, Run]:
            done, run = carry
            state, trial = optimiser.advance(problem, start, run.state, tolerance)
            steps = run.steps + trial.accepted
            trace = run.trace.at[steps].set(jnp.where(trial.accepted, trial.loglik, run.trace[steps]))
            stop = jnp.where(trial.stop != 0, trial.stop, stop_for((steps >= len(trace) - 1, Stop.MAX_STEPS)))
            return done + 1, Run(state, steps, trace, jnp.where(steps < 0, jnp.int32(Stop.BAD_START), stop))

        return control.while_loop(unfinished, evaluate, (jnp.int32(0), run))[1]

    # In lockstep every fit would take as many steps as the slowest.
    in_turn = functools.partial(map_rows, on_any_jax=True)
    return for_each_start(
        lambda start, run: with_rules(one, (problem, start, run, tolerance, passes), batch=in_turn),
        starts,
        run,
    )
