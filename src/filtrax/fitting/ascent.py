"""From one start to a maximum, by way of any saddles.

An ascent comes to rest on a saddle only if a symmetry kept it there, as when two states are alike or a
loading is zero. That leaves a mark: estimates that tie, or that never moved. Those are nudged and the
optimiser is run again. So an ordinary fit pays nothing, and a saddle with no curvature to betray it is found
too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from filtrax.core import control
from filtrax.core.arrays import epsilon, namespace, on_device, select
from filtrax.core.batching import map_rows
from filtrax.core.model import Model
from filtrax.core.numpy_or_jax import to_host
from filtrax.core.rules import with_rules
from filtrax.fitting import loop
from filtrax.fitting.audit import NOISE
from filtrax.fitting.averaging import error_over_keys, fresh_loglik
from filtrax.fitting.bijector import entries, locate, origin_of, uneven
from filtrax.fitting.em import EM
from filtrax.fitting.lbfgs import LBFGS
from filtrax.fitting.optimiser import Found, Goal, Optimiser, Stop, WithoutGradient
from filtrax.fitting.problem import Problem
from filtrax.fitting.units import stretched

_NUDGE = 0.2
_MOST_NUDGES = 4
_LEAST_GAIN = 1e-4
_MOST_EM_STEPS = 200
_EM_TOLERANCE = 1e-3


class Ending(NamedTuple):
    model: Any
    loglik: Float[Array, ""]
    loglik_error: Float[Array, ""]
    trace: Float[Array, " kept"]
    steps: Int[Array, ""]
    stop: Int[Array, ""]
    on_floor: Bool[Array, " coordinates"]
    parameters: Int[Array, ""]


class _Round(NamedTuple):
    """The best ending so far, whose model holds only arrays, and what is to follow."""

    runs: Int[Array, ""]
    best: Ending
    nudge: Float[Array, " coordinates"]
    units: Float[Array, " coordinates"] | None
    goes_on: Bool[Array, ""]


def eagerly(
    optimiser: Optimiser,
    problem: Problem,
    start: Model,
    tolerance: Array,
    max_steps: int,
    show: bool | None,
    cores: int = 1,
) -> Ending:
    """On NumPy, with the whole trace. Only a search without a gradient has work for several `cores`."""
    if isinstance(optimiser, WithoutGradient):
        found = optimiser._search(problem, start, float(tolerance) > 0, max_steps, show, cores)
        return _ending_of(found, problem, start)
    if optimiser._after_em:
        first = eagerly(EM(), problem, start, _em_tolerance(problem), min(max_steps, _MOST_EM_STEPS), show)
        model = on_device(first.model, like=problem.y)
        return _then(
            first, eagerly(LBFGS(), problem, model, tolerance, max_steps - max(int(first.steps), 0), show)
        )

    def run(problem: Problem, start: Model, steps: Any) -> loop.Run:
        return loop.run_eagerly(optimiser, problem, start, tolerance, int(steps), show)

    with np.errstate(all="ignore"):
        goal = to_host(Goal.of(problem, tolerance))
    state = _first(np, problem, start, 0)
    while state.goes_on:
        state = _next(np, optimiser, problem, start, run, goal, min(max_steps, 2**31 - 1), state)
    return state.best._replace(model=eqx.combine(state.best.model, start))


def traced(optimiser: Optimiser, problem: Problem, start: Model, tolerance: Array, max_steps: int) -> Ending:
    if optimiser._after_em:
        early = min(max_steps // 2, _MOST_EM_STEPS)
        first = traced(EM(), problem, start, _em_tolerance(problem), early)
        second = traced(LBFGS(), problem, first.model, tolerance, max_steps - early)
        first, second = (
            one._replace(trace=jnp.resize(one.trace, (max_steps + 1,))) for one in (first, second)
        )
        return _then(first, second)

    def to_the_end(arguments: tuple[Problem, Model, Array]) -> Ending:
        problem, start, tolerance = arguments

        def run(problem: Problem, start: Model, steps: Any) -> loop.Run:
            return loop.run_traced(optimiser, problem, start, tolerance, steps, max_steps + 1)

        step = functools.partial(
            _next, jnp, optimiser, problem, start, run, Goal.of(problem, tolerance), max_steps
        )
        first = _first(jnp, problem, start, max_steps + 1)
        return control.while_loop(lambda state: state.goes_on, step, first).best

    # In lockstep every fit would take as many steps as the slowest.
    best = with_rules(
        to_the_end, (problem, start, tolerance), batch=functools.partial(map_rows, on_any_jax=True)
    )
    return best._replace(model=eqx.combine(best.model, start))


def _ending_of(found: Found, problem: Problem, start: Model) -> Ending:
    parts: Any = (
        *(np.array(one, problem.y.dtype) for one in (found.loglik, found.loglik_error, found.trace)),
        np.int32(len(found.trace) - 1),
        np.int32(found.stop),
        np.asarray(locate(found.model, problem).on_floor),
        np.asarray(locate(start, problem).active).sum(dtype=jnp.result_type(int)),
    )
    return Ending(found.model, *parts)


def _em_tolerance(problem: Problem) -> Array:
    return on_device(problem.y.dtype.type(_EM_TOLERANCE))


def _then(first: Ending, second: Ending) -> Ending:
    """The second began where the first ended, so their traces share that entry."""
    xp = namespace(second.trace)
    steps = xp.maximum(first.steps, 0)
    earlier = first._replace(steps=steps - 1, trace=first.trace[:steps] if xp is np else first.trace)
    return second._replace(steps=steps + second.steps, trace=_joined(earlier, second.trace))


def _first(xp: Any, problem: Problem, start: Model, kept: int) -> _Round:
    origin = xp.asarray(origin_of(start, problem))
    lowest = xp.full((), -np.inf, origin.dtype)
    zero = xp.zeros((), np.int32)
    model = eqx.filter(start, eqx.is_array)
    trace = xp.full(kept, lowest)
    parameters = xp.zeros((), jnp.result_type(int))
    nothing = Ending(model, lowest, origin.sum(), trace, zero - 1, zero, origin != 0, parameters)
    return _Round(zero, nothing, origin, None if problem.units is None else origin + 1, zero == 0)


def _next(
    xp: Any,
    optimiser: Optimiser,
    problem: Problem,
    first: Model,
    run: Callable[[Problem, Model, Any], loop.Run],
    goal: Goal,
    max_steps: int,
    state: _Round,
) -> _Round:
    """Run the optimiser once more, and keep its ending if that is higher."""
    runs, best, nudge, units, _ = state
    problem = problem.in_units(units)
    settle = to_host if xp is np else lambda tree: tree
    start = first
    if xp is not np or runs:
        anchor = eqx.combine(on_device(best.model, like=problem.y) if xp is np else best.model, first)
        nudged = eqx.filter(locate(anchor, problem, nudge).model, eqx.is_array)
        start = eqx.combine(select(np.True_ if xp is np else runs > 0, nudged, best.model), first)
    ran = run(problem, start, max_steps - 1 - best.steps)
    model, loglik = optimiser.estimate(problem, start, ran.state)
    error = xp.zeros_like(best.loglik)
    if problem.traits.noisy:
        loglik, error = fresh_loglik(xp, problem, start, optimiser.averaged(ran.state))  # type: ignore[attr-defined]
    elif problem.method is not None and problem.method._is_random:
        error = error_over_keys(xp, problem, model)
    active = settle(locate(start, problem).active)
    on_floor = locate(model, problem).on_floor
    model, loglik, on_floor = settle((eqx.filter(model, eqx.is_array), loglik, on_floor))
    found = Ending(
        model,
        loglik,
        error,
        _joined(best, ran.trace),
        best.steps + 1 + ran.steps,
        ran.stop,
        on_floor,
        xp.where(runs == 0, active.sum(), best.parameters),
    )

    before, after = (entries(one, problem) for one in (settle(start), eqx.combine(model, first)))
    with np.errstate(all="ignore"):
        least = xp.maximum(xp.maximum(10 * goal.tolerance, NOISE * goal.resolution(loglik)), _LEAST_GAIN)
        # A state that has collapsed gains as much as the floor lets it, which means nothing.
        collapsed = on_floor.any() & ~best.on_floor.any()
        higher = (runs == 0) | ((loglik > best.loglik + least) & ~collapsed)
        changed = (runs > 0) & (xp.abs(loglik - best.loglik) > least)
    ending = select(xp.asarray(higher)[()], found, best)
    unmoved = active & (before == after)
    converged = (ending.stop == Stop.CONVERGED) & (ran.stop == Stop.CONVERGED)
    # With no slope anywhere the optimiser never left the nudged point, however good or bad that was.
    blind = converged & active.any() & (unmoved == active).all()
    # Two estimates that have run to the same edge tie, and a nudge there changes nothing.
    idle = _alike(*(entries(settle(one), problem) for one in (first, eqx.combine(best.model, first))))
    blind &= ((nudge != 0) & (idle | changed)).any()
    blind |= converged & changed & (unmoved & (nudge != 0)).any() & (runs == _MOST_NUDGES)
    stop = xp.where(blind, xp.where(changed, Stop.WRONG_GRADIENT, Stop.FLAT), ending.stop).astype(np.int32)
    again = higher & (stop == Stop.CONVERGED) & (runs < _MOST_NUDGES) & (ending.steps < max_steps)
    again &= not problem.traits.noisy  # its noise breaks every symmetry
    suspects = active & ~on_floor & (_alike(before, after) | _ties(after, active))
    nudge = xp.where(again & suspects, _NUDGE * uneven(nudge), 0)
    goes_on = (nudge != 0).any()
    if units is not None and isinstance(optimiser, LBFGS):
        top = eqx.combine(on_device(ending.model, like=problem.y) if xp is np else ending.model, first)
        longer = stretched(xp, problem, top, ending.loglik)
        rescaled = (longer > units).any() & (runs < _MOST_NUDGES) & (ending.steps < max_steps)
        goes_on |= rescaled & (goal.tolerance > 0)
        units = longer
    return _Round(runs + 1, ending._replace(stop=stop), nudge, units, goes_on)


def _joined(best: Ending, trace: Float[Array, " kept"]) -> Float[Array, "..."]:
    """The trace so far and then a later one, which shows only once it has passed the best."""
    xp = namespace(trace)
    trace = xp.maximum(trace, best.loglik)
    if xp is np:
        return xp.concatenate([best.trace, trace])
    return jnp.where(
        jnp.arange(len(trace), dtype=jnp.int32) <= best.steps, best.trace, jnp.roll(trace, best.steps + 1)
    )


def _alike(a: Float[Array, " n"], b: Float[Array, " n"]) -> Bool[Array, " n"]:
    """Equal but for what an ascent's rounding adds up to."""
    return abs(a - b) <= 10 * epsilon(a) ** 0.5 * abs(b)


def _ties(values: Float[Array, " n"], active: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """The active entries whose size is another's."""
    xp = namespace(values)
    sizes = xp.where(active, xp.abs(values), -1 - xp.arange(len(values), dtype=values.dtype))
    order = xp.argsort(sizes)
    ranked = sizes[order]
    tied = _alike(xp.roll(ranked, 1), ranked) & (xp.arange(len(values)) > 0)
    return (tied | xp.roll(tied, -1))[xp.argsort(order)]
