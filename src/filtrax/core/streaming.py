"""Filtering one observation at a time, and smoothing a fixed lag behind it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core import spoilage
from filtrax.core.arrays import as_float, cast, float_type, select, take
from filtrax.core.compiling import jit
from filtrax.core.distribution import Distribution
from filtrax.core.inference import Plan
from filtrax.core.model import Method, Model
from filtrax.core.parameters import require_count, require_shape
from filtrax.core.protocols import Smoother
from filtrax.core.recursion import Belief, Forward, Recursion
from filtrax.core.results import FilterResult, SmoothResult
from filtrax.core.runner import Likelihood
from filtrax.core.scan import Cursor, Series, scan_forward
from filtrax.core.series import require_model
from filtrax.core.status import Fault, Status, first_of, flag
from filtrax.core.verbs import checked, filter_fields, read_backward, require_protocol


class _Window(eqx.Module):
    """The last `lag` observations, and the filter as it stood before them."""

    belief: Belief
    cursor: Cursor
    y: Float[Array, "lag+1 ..."]


class StreamState(eqx.Module):
    """All that a filter carries between observations."""

    loglik: Float[Array, ""]
    status: Status
    _belief: Belief
    _cursor: Cursor
    _dropped: Float[Array, ""]
    _window: _Window | None
    _method: Method | None
    _latest: Float[Array, "..."]
    """The last value seen of each component, or zero."""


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
    y = as_float(y_t, "y_t")
    shape = model.observation_shape
    require_shape("y_t", y, *([(), (1,)] if shape in ((), (1,)) else [shape]))
    model, y = cast((model, y), state.loglik.dtype)
    before = state
    state, output = _step(model, state, y)
    model._review_step(before._latest, y, output.predicted, before._cursor.time)
    return checked((state, output), output.status, model, y, "y_t")


@jit
def _init(model: Model, method: Method | None, lag: int | None) -> StreamState:
    plan = Plan.of(model, method)
    shape = model.observation_shape
    zero = jnp.zeros((), float_type(model))
    belief = plan.recursion.start()
    cursor = Cursor.at_start(plan.recursion.traits.lags, shape, zero.dtype)
    window = None if lag is None else _Window(belief, cursor, jnp.zeros((lag + 1, *shape), zero.dtype))
    return StreamState(
        zero, plan.start_status(), belief, cursor, zero, window, method, jnp.zeros(shape, zero.dtype)
    )


@jit
def _step(model: Model, state: StreamState, y_t: Array) -> tuple[StreamState, FilterResult]:
    plan = Plan.of(model, state._method)
    cursor = state._cursor
    y = y_t.reshape(1, *model.observation_shape)
    forward = _resume(plan.recursion, state._belief, cursor, y)

    # The model may differ from call to call, so it is checked on each.
    status = plan.start_status()
    if model.horizon is not None:
        status = status.then(Status.at(flag(cursor.time >= model.horizon, Fault.PAST_HORIZON), 0))
    status = status.then(plan.data_status(y)).then(Likelihood.of(forward).status)

    fields = filter_fields(plan.recursion, forward)
    dropped = jnp.maximum(state._dropped, fields.pop("truncation_error"))
    row = take(fields, 0)
    code = first_of(status.code, spoilage.of_records(plan.recursion, forward).code)
    window = state._window
    if window is not None:
        require_protocol(Smoother, plan, state._method)
        window, (laws, backward, cut) = _slide(plan.recursion, window, cursor.time, y[0])
        row["smoothed"] = laws[0]
        dropped = jnp.maximum(dropped, cut)
        code = first_of(code, backward.code)
    shown = [law for law in row.values() if isinstance(law, Distribution)]
    code = first_of(code, *(flag(law._holds_nan(0), Fault.NOT_FINITE) for law in shown))
    status = state.status.then(Status.at(code, cursor.time))
    loglik = status.settle(state.loglik + row["step_loglik"])
    latest = jnp.where(jnp.isnan(y[0]), state._latest, y[0])
    kind = FilterResult if window is None else SmoothResult
    return (
        StreamState(loglik, status, forward.final, cursor.after(y), dropped, window, state._method, latest),
        kind(**row, loglik=loglik, truncation_error=dropped, status=status),
    )


def _resume(recursion: Recursion, belief: Belief, cursor: Cursor, y: Float[Array, "time ..."]) -> Forward:
    coefficients = take(recursion.schedule(), cursor.time + jnp.arange(len(y), dtype=jnp.int32))
    return scan_forward(recursion, belief, cursor.data(Series(y), coefficients))


def _slide(recursion: Any, window: _Window, time: Array, y_t: Array) -> tuple[_Window, Any]:
    """Smooth the window with `y_t` in it, then drop its oldest time if it is full."""
    place = time - window.cursor.time
    y = window.y.at[place].set(y_t)
    unfilled = jnp.arange(len(y), dtype=jnp.int32) > place
    seen = jnp.where(jnp.expand_dims(unfilled, range(1, y.ndim)), jnp.nan, y)
    forward = _resume(recursion, window.belief, window.cursor, seen)
    belief = _resume(recursion, window.belief, window.cursor, y[:1]).final
    slid = _Window(belief, window.cursor.after(y[:1]), jnp.roll(y, -1, 0))
    following = select(place == len(y) - 1, slid, _Window(window.belief, window.cursor, y))
    return following, read_backward(recursion.smooth(forward), forward.data)
