"""Filtering one observation at a time, and smoothing a fixed lag behind it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core import spoilage
from filtrax.core.arrays import as_float, cast, float_type, is_concrete, on_device, select, take
from filtrax.core.binding import takes_some
from filtrax.core.compiling import jit
from filtrax.core.control import shortcut_on_cpu
from filtrax.core.distribution import Distribution
from filtrax.core.inference import Plan
from filtrax.core.inputs import UNKNOWN, Inputs, Needs
from filtrax.core.model import Method, Model
from filtrax.core.parameters import admissible, replace, require_count, require_shape
from filtrax.core.protocols import Smoother
from filtrax.core.recent import Recent, Row
from filtrax.core.recursion import Belief, StepData
from filtrax.core.results import FilterResult, SmoothResult
from filtrax.core.runner import Likelihood
from filtrax.core.scan import Cursor, Series, scan_forward
from filtrax.core.series import require_model
from filtrax.core.shell import checked, filter_fields, read_backward, require_protocol
from filtrax.core.showing import PublicFields
from filtrax.core.status import Fault, Status, first_of, flag

_NOTHING = Recent(Inputs({}), Inputs({}), None)


class _Window(eqx.Module):
    """The last `lag` observations, and the filter as it stood before them."""

    belief: Belief
    cursor: Cursor
    y: Float[Array, "lag+1 ..."]


class StreamState(PublicFields, eqx.Module):
    """All that a filter carries between observations: a pytree of fixed size, from `init` or `step`.

    Attributes:
        loglik: The log-likelihood of the observations so far.
        status: Whether the filter has succeeded so far.
    """

    loglik: Float[Array, ""]
    status: Status
    _belief: Belief
    """The prediction; or, if the next time is not known until it comes, what it will be made from."""
    _cursor: Cursor
    _dropped: Float[Array, ""]
    _window: _Window | None
    _method: Method | None
    _latest: Float[Array, "..."]
    """The last value seen of each component, or zero."""
    _recent: Recent | None = None


class _Unshaped(eqx.Module):
    """The belief of a model whose shapes await its inputs. A scan's error shows `remedy`."""

    lag: int | None = eqx.field(static=True)
    remedy: str = eqx.field(static=True, default="to scan over step, give init one row as inputs=")


def init(
    model: Model,
    *,
    lag: int | None = None,
    inputs: Any = None,
    time: Any = None,
    method: Method | None = None,
) -> StreamState:
    """Start a filter that `step` will feed one observation at a time.

    Args:
        model: Any model.
        lag: If given, each step's output also has `smoothed`: the law of the state `lag` times back (the
            first state, until there is one) given all the data so far. A step then costs about `lag` steps.
        inputs: An example of the row that `step` will be given. It is needed only for `lax.scan`, which must
            know the state's shapes beforehand, and only if the model does not fix them.
        time: The same for the time.
        method: How to filter, if not by the model's default. The state remembers it.

    Returns:
        The `StreamState` before any data.

    Example:
        >>> model = fx.LinearGaussian.local_level(1.0, 1.0)
        >>> state, row = fx.step(model, fx.init(model), 2.0)
        >>> float(row.filtered.mean)
        2.0
    """
    require_model(model)
    built = model._built_model
    dtype = float_type(built)
    built = cast(built, dtype)
    lag = None if lag is None else require_count("lag", lag, 0)
    needs = built._input_needs
    if inputs is None and needs.hides_shapes:
        zero = on_device(np.zeros((), dtype))
        fine = Status(*on_device((np.int32(Fault.NONE), np.int32(-1))))
        return StreamState(
            zero, fine, _Unshaped(lag), Cursor.at_start(0, (), dtype), zero, None, method, zero
        )
    row = Row.blank(needs, dtype)
    if inputs is not None or time is not None:
        time = 0 if time is None and needs.requires_times else time
        row = Row.read(built, row.u.get("", row.u or None) if inputs is None else inputs, time, dtype)
    state = _init(built, method, lag, row)
    return checked(state, state.status, model)


def step(
    model: Model,
    state: StreamState,
    y_t: Any,
    *,
    inputs: Any = None,
    time: Any = None,
    method: Method | None = None,
) -> tuple[StreamState, Any]:
    """Take one more observation into a filter that `init` started, at a cost that does not grow with time.

    Args:
        model: The model, whose values may differ from call to call.
        state: From `init` or the last `step`.
        y_t: The observation. NaN is missing.
        inputs: Its row of the inputs.
        time: When it was made, for a model in continuous time.
        method: If given, it must be the one that `init` was.

    Returns:
        The next state, and the row that `filter` would give for this observation.

    Example:
        >>> model = fx.LinearGaussian.local_level(0.0, 1.0)  # a constant, so the filter averages
        >>> state = fx.init(model)
        >>> for y in [2.0, 4.0, 9.0]:
        ...     state, row = fx.step(model, state, y)
        ...     print(round(float(row.filtered.mean), 3))
        2.0
        3.0
        5.0
    """
    require_model(model)
    if not isinstance(state, StreamState):
        raise ValueError(f"state is a {type(state).__name__}, but it must come from init or step")
    if method is not None and not eqx.tree_equal(
        *eqx.filter((method, state._method), eqx.is_array, inverse=True)
    ):
        raise ValueError("method differs from the one that init was given, and a stream cannot change it")
    built, y = cast((model._built_model, as_float(y_t, "y_t")), state.loglik.dtype)
    row = None
    if state._recent is not None or takes_some(built, inputs, time):
        row = Row.read(built, inputs, time, y.dtype)
        state = _shaped_for(built, state, row)
    shape = state._latest.shape
    require_shape("y_t", y, *([(), (1,)] if shape in ((), (1,)) else [shape]))
    before = state
    state, output = _step(built, state, y, row)
    if state._recent is not None:
        built = built._with_inputs(state._recent.ring)
    built._review_step(before._latest, y, output.predicted, before._cursor.time)
    return checked((state, output), output.status, model, y, "y_t")


def _shaped_for(model: Model, state: StreamState, row: Row) -> StreamState:
    """A stream that has not begun takes its shapes from its first row."""
    if isinstance(state._belief, _Unshaped):
        return _init(model, state._method, state._belief.lag, row)
    if (state._recent or _NOTHING).suits(row):
        return state
    time = state._cursor.time
    if is_concrete(time) and int(time) > 0:
        raise ValueError(
            "inputs or time differs from what this stream began with, and a stream cannot change"
        )
    fresh = _init(model, state._method, _lag_of(state), row)
    return replace(fresh, status=fresh.status.then(Status.at(flag(time > 0, Fault.INVALID_INPUTS), time)))


def _ring_size(needs: Needs, lag: int | None) -> int:
    """The times that are smoothed, and those before them that a step reads."""
    return (lag or 0) + 2 + needs.memory


def _lag_of(state: StreamState) -> int | None:
    return None if state._window is None else len(state._window.y) - 1


@jit
def _init(model: Model, method: Method | None, lag: int | None, row: Row) -> StreamState:
    zero = jnp.zeros((), float_type(model))
    size = _ring_size(model._input_needs, lag)
    recent = None
    if row.u or row.clock is not None:
        recent = Recent.like(row, size, zero.dtype)
        model = _given(model, recent)
    elif row.label is not None and lag is not None:
        recent = _NOTHING
    if recent is not None and row.label is not None and lag is not None:
        recent = recent._replace(ring=recent.ring._replace(labels=jnp.full(size, UNKNOWN, jnp.int32)))
    plan = Plan.of(model, method)
    shape = model.observation_shape
    belief = plan.recursion.start()
    cursor = Cursor.at_start(plan.recursion.traits.lags, shape, zero.dtype)
    window = None if lag is None else _Window(belief, cursor, jnp.zeros((lag + 1, *shape), zero.dtype))
    latest = jnp.zeros(shape, zero.dtype)
    if row.clock is not None:
        data = take(_data(plan, cursor, latest[None]), 0)
        shapes = jax.eval_shape(lambda: plan.recursion.update(belief, plan.recursion.prepare(data))[0])
        belief = jax.tree.map(jnp.zeros_like, shapes)
    # With inputs, what needs them is checked at the first step.
    status = plan.start_status()
    if recent is not None:
        status = Status.at(flag(~admissible(model), Fault.INVALID_PARAMETERS), 0, status.advice)
    return StreamState(zero, status, belief, cursor, zero, window, method, latest, recent)


@jit
def _step(
    model: Model, state: StreamState, y_t: Array, given: Row | None
) -> tuple[StreamState, FilterResult]:
    cursor = state._cursor
    y = y_t.reshape(1, *state._latest.shape)
    window = state._window
    recent = state._recent
    status = Status.at(jnp.int32(Fault.NONE), 0)
    if given is not None and (recent is not None or given.label is not None):
        needs = model._input_needs
        lagged = cursor.data(Series(y), None).past[:, : needs.lags]
        observes = ~jnp.isnan(y).all() & ~jnp.isnan(lagged).any()
        recent, status = (recent or _NOTHING).taking(
            given, cursor.time, observes, needs, _ring_size(needs, _lag_of(state))
        )
        model = _given(model, recent)
    plan = Plan.of(model, state._method)
    belief = state._belief
    timed = recent is not None and recent.clock is not None
    if recent is not None:
        belief = _prediction(plan, state, timed)
    data = _data(plan, cursor, y)
    forward = scan_forward(plan.recursion, belief, data)

    # The model may differ from call to call, so it is checked on each.
    status = status.then(plan.start_status())
    if model.horizon is not None:
        status = status.then(Status.at(flag(cursor.time >= model.horizon, Fault.PAST_HORIZON), 0))
    status = status.then(plan.data_status(y)).then(Likelihood.of(forward).status)

    fields = filter_fields(plan.recursion, forward)
    dropped = jnp.maximum(state._dropped, fields.pop("truncation_error"))
    row = take(fields, 0)
    code = first_of(status.code, spoilage.of_records(plan.recursion, forward).code)
    if window is not None:
        require_protocol(Smoother, plan, state._method)
        if recent is not None:  # the window's start may rest on a row that has only now come
            begins = (cursor.time == 0) | (len(window.y) == 1)
            window = replace(window, belief=select(begins, belief, window.belief))
        window, (laws, backward, cut) = _slide(plan, window, cursor.time, y[0])
        row["smoothed"] = laws[0]
        dropped = jnp.maximum(dropped, cut)
        code = first_of(code, backward.code)
    shown = [law for law in row.values() if isinstance(law, Distribution)]
    code = first_of(code, *(flag(law._holds_nan(0), Fault.NOT_FINITE) for law in shown))
    status = state.status.then(Status.at(code, cursor.time, status.advice))
    loglik = status.settle(state.loglik + row["step_loglik"])
    latest = jnp.where(jnp.isnan(y[0]), state._latest, y[0])
    belief = (
        plan.recursion.update(belief, plan.recursion.prepare(take(data, 0)))[0] if timed else forward.final
    )
    if recent is not None and window is None:  # no later step reads a label
        recent = None if state._recent is None else recent._replace(ring=recent.ring._replace(labels=None))
    kind = FilterResult if window is None else SmoothResult
    return (
        StreamState(loglik, status, belief, cursor.after(y), dropped, window, state._method, latest, recent),
        kind(**row, loglik=loglik, truncation_error=dropped, status=status),
    )


def _given(model: Model, recent: Recent) -> Model:
    # Inputs that are given take the place of any that the model holds, and of their horizon.
    return model._with_inputs(recent.inputs(model._with_inputs(recent.ring).horizon))


def _prediction(plan: Plan, state: StreamState, timed: bool) -> Belief:
    """The belief about this time, now that its row is known."""
    cursor = state._cursor

    def later() -> Belief:
        if not timed:
            return state._belief
        before = _data(plan, cursor._replace(time=cursor.time - 1), state._latest[None])
        return plan.recursion.predict(state._belief, take(before, 0))

    return shortcut_on_cpu(
        cursor.time > 0, later, lambda: select(cursor.time > 0, later(), plan.recursion.start())
    )


def _data(plan: Plan, cursor: Cursor, y: Float[Array, "time ..."]) -> StepData:
    times = cursor.time + jnp.arange(len(y), dtype=jnp.int32)
    if (inputs := plan.model._series_inputs) is not None:
        times %= inputs.size
    return cursor.data(Series(y), take(plan.recursion.schedule(), times))


def _slide(plan: Plan, window: _Window, time: Array, y_t: Array) -> tuple[_Window, Any]:
    """Smooth the window with `y_t` in it, then drop its oldest time if it is full."""
    recursion: Any = plan.recursion
    place = time - window.cursor.time
    y = window.y.at[place].set(y_t)
    unfilled = jnp.arange(len(y), dtype=jnp.int32) > place
    seen = jnp.where(jnp.expand_dims(unfilled, range(1, y.ndim)), jnp.nan, y)
    forward = scan_forward(recursion, window.belief, _data(plan, window.cursor, seen))
    belief = scan_forward(recursion, window.belief, _data(plan, window.cursor, y[:1])).final
    slid = _Window(belief, window.cursor.after(y[:1]), jnp.roll(y, -1, 0))
    following = select(place == len(y) - 1, slid, _Window(window.belief, window.cursor, y))
    return following, read_backward(recursion.smooth(forward), forward.data)
