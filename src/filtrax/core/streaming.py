"""Filtering one observation at a time."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.arrays import as_float, cast, float_type, take
from filtrax.core.driver import Cursor, run_forward
from filtrax.core.inference import data_status, start_status, steps_status
from filtrax.core.model import Method, Model, recursion_for
from filtrax.core.parameters import require_shape
from filtrax.core.results import FilterResult
from filtrax.core.series import require_model
from filtrax.core.status import Fault, Status, flag
from filtrax.core.verbs import checked, describe


class StreamState(eqx.Module):
    """All that a filter carries between observations."""

    cursor: Cursor
    loglik: Float[Array, ""]
    truncation_error: Float[Array, ""]
    status: Status
    method: Method | None


def init(model: Model, *, method: Method | None = None) -> StreamState:
    """The state before any data. It remembers `method`."""
    require_model(model)
    state = _init(cast(model, float_type(model)), method)
    return checked(state, state.status, model)


def step(
    model: Model, state: StreamState, y_t: Any, *, method: Method | None = None
) -> tuple[StreamState, FilterResult]:
    """Take in one observation. The output is the row that `filter` would give for it."""
    require_model(model)
    if not isinstance(state, StreamState):
        raise ValueError(f"state is a {type(state).__name__}, but it must come from init or step")
    if method is not None and not eqx.tree_equal(
        *eqx.filter((method, state.method), eqx.is_array, inverse=True)
    ):
        raise ValueError("method differs from the one that init was given, and a stream cannot change it")
    y, shape = as_float(y_t, "y_t"), model.observation_shape
    require_shape("y_t", y, *([(), (1,)] if shape in ((), (1,)) else [shape]))
    model, y = cast((model, y), state.loglik.dtype)
    state, output = _step(model, state, y)
    return checked((state, output), output.status, model, y, "y_t")


@eqx.filter_jit
def _init(model: Model, method: Method | None) -> StreamState:
    recursion = recursion_for(model, method)
    zero = jnp.zeros((), float_type(model))
    cursor = Cursor.at_start(recursion, model.observation_shape, zero.dtype)
    return StreamState(cursor, zero, zero, start_status(model, recursion), method)


@eqx.filter_jit
def _step(model: Model, state: StreamState, y_t: Array) -> tuple[StreamState, FilterResult]:
    recursion, cursor = recursion_for(model, state.method), state.cursor
    y = y_t.reshape(1, *model.observation_shape)
    forward = run_forward(
        recursion, cursor.ticks(y, take(recursion.schedule(), cursor.time[None])), cursor.belief
    )

    # The model may differ from call to call, so it is checked on each.
    status = start_status(model, recursion)
    if model.horizon is not None:
        status = status.then(Status.at(flag(cursor.time >= model.horizon, Fault.PAST_HORIZON), 0))
    status = status.then(data_status(model, y)).then(steps_status(forward))
    status = state.status.then(Status.at(status.code, cursor.time))

    fields = describe(recursion, forward)
    dropped = jnp.maximum(state.truncation_error, fields.pop("truncation_error"))
    row = take(fields, 0)
    loglik = status.settle(state.loglik + row["step_loglik"])
    return (
        StreamState(cursor.after(y, forward.final), loglik, dropped, status, state.method),
        FilterResult(**row, loglik=loglik, truncation_error=dropped, status=status),
    )
