"""Filtering one observation at a time, and smoothing a fixed lag behind it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.arrays import as_float, cast, float_type, select, take
from filtrax.core.driver import Cursor, run_forward
from filtrax.core.inference import start_status, steps_status
from filtrax.core.model import Method, Model, recursion_for
from filtrax.core.parameters import require_count, require_shape
from filtrax.core.recursion import Forward, Recursion, Smoothed
from filtrax.core.results import FilterResult, SmoothResult
from filtrax.core.series import require_model
from filtrax.core.status import Fault, Status, first_of, flag
from filtrax.core.verbs import checked, describe, smoothed_by


class _Window(eqx.Module):
    """The last `lag` observations, and the filter as it stood before them. Unfilled places are NaN."""

    cursor: Cursor
    y: Float[Array, "lag+1 ..."]


class StreamState(eqx.Module):
    """All that a filter carries between observations."""

    loglik: Float[Array, ""]
    status: Status
    _cursor: Cursor
    _dropped: Float[Array, ""]
    _window: _Window | None
    _method: Method | None


def init(model: Model, *, lag: int | None = None, method: Method | None = None) -> StreamState:
    """The state before any data. It remembers `method`.

    With `lag`, each step's output also has `smoothed`: the law of the state `lag` times back (the
    first state, until there is one) given all the data so far. A step then costs about `lag` steps.
    """
    require_model(model)
    state = _init(
        cast(model, float_type(model)), method, None if lag is None else require_count("lag", lag, 0)
    )
    return checked(state, state.status, model)


def step(
    model: Model, state: StreamState, y_t: Any, *, method: Method | None = None
) -> tuple[StreamState, Any]:
    """Take in one observation. The output is the row that `filter` would give for it."""
    require_model(model)
    if not isinstance(state, StreamState):
        raise ValueError(f"state is a {type(state).__name__}, but it must come from init or step")
    if method is not None and not eqx.tree_equal(
        *eqx.filter((method, state._method), eqx.is_array, inverse=True)
    ):
        raise ValueError("method differs from the one that init was given, and a stream cannot change it")
    y, shape = as_float(y_t, "y_t"), model.observation_shape
    require_shape("y_t", y, *([(), (1,)] if shape in ((), (1,)) else [shape]))
    model, y = cast((model, y), state.loglik.dtype)
    state, output = _step(model, state, y)
    return checked((state, output), output.status, model, y, "y_t")


@eqx.filter_jit
def _init(model: Model, method: Method | None, lag: int | None) -> StreamState:
    recursion, shape = recursion_for(model, method), model.observation_shape
    zero = jnp.zeros((), float_type(model))
    cursor = Cursor.at_start(recursion, shape, zero.dtype)
    window = None if lag is None else _Window(cursor, jnp.full((lag + 1, *shape), jnp.nan, zero.dtype))
    return StreamState(zero, start_status(model, recursion), cursor, zero, window, method)


@eqx.filter_jit
def _step(model: Model, state: StreamState, y_t: Array) -> tuple[StreamState, FilterResult]:
    recursion, cursor = recursion_for(model, state._method), state._cursor
    y = y_t.reshape(1, *model.observation_shape)
    forward = _resume(recursion, cursor, y)

    # The model may differ from call to call, so it is checked on each.
    status = start_status(model, recursion)
    if model.horizon is not None:
        status = status.then(Status.at(flag(cursor.time >= model.horizon, Fault.PAST_HORIZON), 0))
    status = status.then(steps_status(model, forward))

    fields = describe(recursion, forward)
    dropped = jnp.maximum(state._dropped, fields.pop("truncation_error"))
    row, code, window = take(fields, 0), status.code, state._window
    if window is not None:
        window, (laws, faults, cuts) = _slide(recursion, window, cursor.time, y[0])
        row["smoothed"], dropped = laws[0], jnp.maximum(dropped, cuts.max())
        code = first_of(code, Status.first_in(faults).code)
    status = state.status.then(Status.at(code, cursor.time))
    loglik = status.settle(state.loglik + row["step_loglik"])
    kind = FilterResult if window is None else SmoothResult
    return (
        StreamState(loglik, status, cursor.after(y, forward.final), dropped, window, state._method),
        kind(**row, loglik=loglik, truncation_error=dropped, status=status),
    )


def _resume(recursion: Recursion, cursor: Cursor, y: Float[Array, "time ..."]) -> Forward:
    schedule = take(recursion.schedule(), cursor.time + jnp.arange(len(y)))
    return run_forward(recursion, cursor.ticks(y, schedule), cursor.belief)


def _slide(recursion: Recursion, window: _Window, time: Array, y_t: Array) -> tuple[_Window, Smoothed]:
    """Smooth the window with `y_t` in it, then drop its oldest time if it is full."""
    place = time - window.cursor.time
    y = window.y.at[place].set(y_t)
    forward = _resume(recursion, window.cursor, y)
    moved = window.cursor.after(y[:1], _resume(recursion, window.cursor, y[:1]).final)
    slid = _Window(moved, jnp.concatenate([y[1:], jnp.full_like(y[:1], jnp.nan)]))
    return select(place == len(y) - 1, slid, _Window(window.cursor, y)), smoothed_by(recursion, forward)
