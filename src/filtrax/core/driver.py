"""The one scan that runs every recursion."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from filtrax.core.arrays import shortcut_if, take
from filtrax.core.model import Model
from filtrax.core.parameters import admissible
from filtrax.core.recursion import Belief, Evidence, Forward, Recursion, Tick
from filtrax.core.status import Fault, Status, first_of, flag

Out = TypeVar("Out")


def ticks_of(recursion: Recursion, y: Float[Array, "time ..."], past: Array | None = None) -> Tick:
    """What is given at each time. `past` holds the observations before `y`, latest first."""
    length, lags = len(y), recursion.lags
    before = no_past(recursion, y[0]) if past is None else past
    padded = jnp.concatenate([before[::-1], y])
    windows = [padded[lags - lag : lags - lag + length] for lag in range(1, lags + 1)]
    pasts = jnp.stack(windows, 1) if lags else jnp.zeros((length, 0, *y.shape[1:]), y.dtype)
    return Tick(jnp.arange(length, dtype=jnp.int32), y, pasts, take(recursion.schedule(), slice(length)))


def no_past(recursion: Recursion, y: Float[Array, "..."]) -> Float[Array, "lags ..."]:
    return jnp.full((recursion.lags, *y.shape), jnp.nan, y.dtype)


def run_forward(recursion: Recursion, ticks: Tick, belief: Belief = None) -> Forward:
    """Filter over `ticks`, from `belief` or the start. Records that go unused are compiled away."""
    digests = jax.vmap(recursion.digest)(ticks)

    def advance(predicted: Belief, given: tuple[Tick, PyTree]) -> tuple[Belief, Any]:
        tick, digest = given
        filtered, report = recursion.correct(predicted, digest)
        return recursion.predict(filtered, tick), (predicted, filtered, report)

    # Redoing a step in the backward pass is quicker than storing its parts, and far smaller.
    final, (predicted, filtered, reports) = jax.lax.scan(
        jax.checkpoint(advance, prevent_cse=False),
        recursion.start() if belief is None else belief,
        (ticks, digests),
    )
    return Forward(ticks, predicted, filtered, reports, jax.vmap(recursion.assess)(reports, digests), final)


def by_best_route(recursion: Recursion, y: Float[Array, "time ..."], work: Callable[[Any], Out]) -> Out:
    """`work(recursion)`, through the recursion's shortcut when that applies."""
    shortcut = recursion.shortcut(y)
    if shortcut is None:
        return work(recursion)
    applies, quick = shortcut
    return shortcut_if(applies, lambda: work(quick), lambda: work(recursion))


def infer(
    model: Model, recursion: Recursion, y: Float[Array, "time ..."], read: Callable[[Any, Forward], Out]
) -> tuple[Out, Float[Array, ""], Status]:
    """Filter `y`; gives `read(recursion, forward pass)`, the log-likelihood and the status."""

    def work(route: Recursion) -> tuple[Out, Array, Status]:
        forward = run_forward(route, ticks_of(route, y))
        return read(route, forward), forward.evidence.loglik.sum(), steps_status(model, forward.evidence, y)

    out, loglik, steps = by_best_route(recursion, y, work)
    status = start_status(model, recursion).then(steps)
    return out, status.settle(loglik), status


def start_status(model: Model, recursion: Recursion) -> Status:
    code = first_of(flag(~admissible(model), Fault.INVALID_PARAMETERS), recursion.start_fault())
    return Status.at(code, 0, (*recursion.advice, (Fault.INVALID_DATA, f"it must be {model.support}")))


def steps_status(model: Model, evidence: Evidence, y: Float[Array, "time ..."]) -> Status:
    # Bad data is named even where an earlier step is merely impossible.
    rejected = model.rejects(y).reshape(len(y), -1).any(1)
    return Status.of_steps(flag(rejected, Fault.INVALID_DATA)).then(Status.of_steps(_faults(evidence)))


def _faults(evidence: Evidence) -> Int[Array, " time"]:
    return first_of(
        evidence.fault,
        flag(jnp.isneginf(evidence.loglik), Fault.IMPOSSIBLE),
        flag(~jnp.isfinite(evidence.loglik), Fault.NOT_FINITE),
    )
