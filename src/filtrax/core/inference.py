"""A pass over a model's data, with the status that says whether to trust it."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.arrays import shortcut_if, with_derivative, with_no_derivative
from filtrax.core.batching import each_row, with_batch_rule
from filtrax.core.driver import by_best_route, run_forward, run_in_blocks, ticks_of
from filtrax.core.model import Model
from filtrax.core.parameters import admissible
from filtrax.core.recursion import Forward, Recursion
from filtrax.core.status import Fault, Status, first_of, flag

Out = TypeVar("Out")


class Outcome(NamedTuple, Generic[Out]):
    reading: Out
    loglik: Float[Array, ""]
    status: Status


def infer(
    model: Model, recursion: Recursion, y: Float[Array, "time ..."], read: Callable[[Any, Forward], Out]
) -> Outcome[Out]:
    """Filter `y`, and give `read(recursion, forward pass)`."""
    return _concluded(model, recursion, _record(model, recursion, y, read))


def infer_in_blocks(
    model: Model, recursion: Recursion, y: Float[Array, "time ..."], read: Callable[[Any, Any], Out]
) -> Outcome[Out]:
    """Filter `y` in memory that does not grow with it, and give `read(recursion, final belief)`."""
    return _concluded(model, recursion, _fold(model, recursion, y, read))


def likelihood(model: Model, recursion: Recursion, y: Float[Array, "time ..."]) -> Outcome[None]:
    """The log-likelihood alone, by the quickest route to it and to its gradient."""

    def value(arguments: tuple[Model, Recursion, Array], may_settle: bool = True) -> Outcome[None]:
        return _fold(*arguments, lambda route, final: None, may_settle)

    def differentiate(arguments: tuple[Model, Recursion, Array], jvp: Any) -> tuple[Outcome[None], Any]:
        if not recursion.has_adjoint:
            # A belief can stop changing before its derivative has.
            outcome, tangent = jvp(lambda arguments: value(arguments, may_settle=False))
            status = Status.at(arguments[1].start_fault(differentiated=True), 0).then(outcome.status)
            return outcome._replace(status=status), tangent
        if not recursion.has_hessian:
            arguments = with_no_derivative(arguments, None, "this likelihood has only a first derivative")
        messages, loglik, status = _record(*arguments, lambda route, forward: route.messages(forward))
        _, tangent = jvp(
            lambda arguments: Outcome(None, arguments[1].surrogate(messages, arguments[2]), status)
        )
        return Outcome(None, loglik, status), tangent

    def batch(rows: tuple[Model, Recursion, Array], shared: tuple[Model, Recursion, Array]) -> Outcome[None]:
        own = jax.tree.leaves(rows[:2])
        found = None if own or rows[2] is None else shared[1].batch_logliks(rows[2])
        if found is None:
            return each_row(value, rows, shared)
        fine = jnp.isfinite(found).all() & ~jax.vmap(shared[0].rejects)(rows[2]).any()
        no_faults = Status.at(jnp.zeros(len(found), jnp.int32), 0)
        return shortcut_if(
            fine, lambda: Outcome(None, found, no_faults), lambda: each_row(value, rows, shared)
        )

    outcome = with_derivative(
        lambda given: with_batch_rule(value, given, batch), differentiate, (model, recursion, y)
    )
    return _concluded(model, recursion, outcome)


def start_status(model: Model, recursion: Recursion) -> Status:
    code = first_of(flag(~admissible(model), Fault.INVALID_PARAMETERS), recursion.start_fault())
    return Status.at(code, 0, (*recursion.advice, (Fault.INVALID_DATA, f"it must be {model.support}")))


def steps_status(model: Model, forward: Forward) -> Status:
    (loglik, fault, _), y = forward.evidence, forward.ticks.y
    failed = model.rejects(y).any() | ~jnp.isfinite(loglik.sum()) | (fault is not None and (fault != 0).any())

    def codes() -> Array:
        rejected = model.rejects(y).reshape(len(y), -1).any(1)
        impossible, overflowed = jnp.isneginf(loglik), ~jnp.isfinite(loglik)
        others = first_of(fault, flag(impossible, Fault.IMPOSSIBLE), flag(overflowed, Fault.NOT_FINITE))
        return jnp.where(rejected.any(), flag(rejected, Fault.INVALID_DATA), others)

    return Status.of_steps(codes, failed, forward.ticks.time[0])


def _record(
    model: Model, recursion: Recursion, y: Array, read: Callable[[Any, Forward], Out]
) -> Outcome[Out]:
    def work(route: Recursion) -> Outcome[Out]:
        ticks = ticks_of(route, y)
        forward = route.quick_forward(ticks) or run_forward(route, ticks)
        return Outcome(read(route, forward), forward.evidence.loglik.sum(), steps_status(model, forward))

    return by_best_route(recursion, recursion.shortcut(y), work)


def _fold(
    model: Model, recursion: Recursion, y: Array, read: Callable[[Any, Any], Out], may_settle: bool = False
) -> Outcome[Out]:
    def absorb(total: tuple[Array, Status], forward: Forward) -> tuple[Array, Status]:
        return total[0] + forward.evidence.loglik.sum(), total[1].then(steps_status(model, forward))

    def work(route: Recursion) -> Outcome[Out]:
        nothing = jnp.zeros((), y.dtype), Status.at(jnp.int32(Fault.NONE), 0)
        final, (loglik, status) = run_in_blocks(route, y, absorb, nothing, may_settle)
        return Outcome(read(route, final), loglik, status)

    return by_best_route(recursion, recursion.shortcut(y), work)


def _concluded(model: Model, recursion: Recursion, outcome: Outcome[Out]) -> Outcome[Out]:
    status = start_status(model, recursion).then(outcome.status)
    return Outcome(outcome.reading, status.settle(outcome.loglik), status)
