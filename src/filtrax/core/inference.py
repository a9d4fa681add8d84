"""A pass over a model's data, with the status that says whether to trust it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.arrays import with_derivative
from filtrax.core.driver import by_best_route, run_forward, run_in_blocks, ticks_of
from filtrax.core.model import Model
from filtrax.core.parameters import admissible
from filtrax.core.recursion import Forward, Recursion
from filtrax.core.status import Fault, Status, first_of, flag

Out = TypeVar("Out")


def infer(
    model: Model, recursion: Recursion, y: Float[Array, "time ..."], read: Callable[[Any, Forward], Out]
) -> tuple[Out, Float[Array, ""], Status]:
    """Filter `y`; gives `read(recursion, forward pass)`, the log-likelihood and the status."""

    out, loglik, steps = _record(recursion, y, read)
    return out, *conclude(model, recursion, y, loglik, steps)


def _record(recursion: Recursion, y: Array, read: Callable[[Any, Forward], Out]) -> tuple[Out, Array, Status]:
    def work(route: Recursion) -> tuple[Out, Array, Status]:
        forward = run_forward(route, ticks_of(route, y))
        return read(route, forward), forward.evidence.loglik.sum(), steps_status(forward)

    return by_best_route(recursion, recursion.shortcut(y), work)


def fold(
    recursion: Recursion,
    y: Float[Array, "time ..."],
    absorb: Callable[[Any, Out, Forward], Out],
    summary: Out,
    may_settle: bool = False,
) -> tuple[Out, Float[Array, ""], Status]:
    """`run_in_blocks` by the best route, also adding up the log-likelihood and the steps' status."""

    def with_evidence(
        route: Recursion, carry: tuple[Out, Array, Status], forward: Forward
    ) -> tuple[Out, Array, Status]:
        summary, loglik, status = carry
        return (
            absorb(route, summary, forward),
            loglik + forward.evidence.loglik.sum(),
            status.then(steps_status(forward)),
        )

    start = summary, jnp.zeros((), y.dtype), Status.at(jnp.int32(Fault.NONE), 0)
    return by_best_route(
        recursion,
        recursion.shortcut(y),
        lambda route: run_in_blocks(route, y, with_evidence, start, may_settle),
    )


def likelihood(
    model: Model, recursion: Recursion, y: Float[Array, "time ..."]
) -> tuple[Float[Array, ""], Status]:
    """The log-likelihood alone, in memory that does not grow with the series."""

    def total(arguments: tuple[Recursion, Array], may_settle: bool = False) -> tuple[Array, Status]:
        return fold(*arguments, lambda *_: None, None, may_settle)[1:]

    def differentiate(arguments: tuple[Recursion, Array], jvp: Any) -> tuple[tuple[Array, Status], Any]:
        if not recursion.has_adjoint:
            return jvp(total)  # never settled: a belief can stop changing before its derivative has
        messages, loglik, steps = _record(*arguments, lambda route, forward: route.messages(forward))
        _, tangent = jvp(lambda arguments: (arguments[0].surrogate(messages, arguments[1]), steps))
        return (loglik, steps), tangent

    loglik, steps = with_derivative(lambda arguments: total(arguments, True), differentiate, (recursion, y))
    return conclude(model, recursion, y, loglik, steps)


def conclude(
    model: Model, recursion: Recursion, y: Float[Array, "time ..."], loglik: Array, steps: Status
) -> tuple[Float[Array, ""], Status]:
    # Bad data is named even where an earlier step is merely impossible.
    status = start_status(model, recursion).then(data_status(model, y)).then(steps)
    return status.settle(loglik), status


def start_status(model: Model, recursion: Recursion) -> Status:
    code = first_of(flag(~admissible(model), Fault.INVALID_PARAMETERS), recursion.start_fault())
    return Status.at(code, 0, (*recursion.advice, (Fault.INVALID_DATA, f"it must be {model.support}")))


def data_status(model: Model, y: Float[Array, "time ..."]) -> Status:
    return Status.of_steps(
        lambda: flag(model.rejects(y).reshape(len(y), -1).any(1), Fault.INVALID_DATA), model.rejects(y).any()
    )


def steps_status(forward: Forward) -> Status:
    loglik, fault = forward.evidence[:2]
    failed = ~jnp.isfinite(loglik.sum()) | (fault is not None and (fault != 0).any())

    def codes() -> Array:
        return first_of(
            fault, flag(jnp.isneginf(loglik), Fault.IMPOSSIBLE), flag(~jnp.isfinite(loglik), Fault.NOT_FINITE)
        )

    return Status.of_steps(codes, failed, forward.ticks.time[0])
