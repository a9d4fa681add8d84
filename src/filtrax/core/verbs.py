"""The verbs on whole series, written once for every model.

Each is a thin eager shell, which converts input and raises on failure, around a jitted body.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import spoilage
from filtrax.core.arrays import cast, float_type, is_concrete
from filtrax.core.batching import in_turn_on_cpu
from filtrax.core.capacity import Exact, with_enough_capacity
from filtrax.core.compiling import can_steer, jit
from filtrax.core.constraints import require
from filtrax.core.eager import first_route, padded_series
from filtrax.core.forecasting import laws_ahead, quantile_residuals
from filtrax.core.inference import Plan, infer, infer_final, likelihood
from filtrax.core.model import Method, Model
from filtrax.core.padding import trimmed
from filtrax.core.parameters import admissible, check_values, require_count
from filtrax.core.protocols import Checked, Decoder, Marginalising, PathSampler, Smoother
from filtrax.core.recursion import Forward, Recursion, StepData
from filtrax.core.results import FilterResult, Forecast, SmoothResult
from filtrax.core.routes import Route, with_detour
from filtrax.core.scan import Series, steps_ahead, without_padding
from filtrax.core.series import as_series, in_common_precision, require_horizon, require_model
from filtrax.core.status import Fault, FilterError, Status, flag

Out = TypeVar("Out")

_OFFERS: dict[type, str] = {
    Smoother: "smoother",
    Decoder: "likeliest path",
    PathSampler: "law on paths to draw from",
}


def simulate(model: Model, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
    """Draw `(states, observations)` for `steps` times."""
    require_model(model)
    steps = require_count("steps", steps)
    require_horizon(model, steps)
    return checked(*_simulate(cast(model, float_type(model)), require_key(key), steps), model)


def loglik(model: Model, y: Any, *, method: Method | None = None) -> Float[Array, ""]:
    """The log density of `y`: `-inf` if it is impossible; under a transform, NaN on any other failure."""
    return run_verb(_loglik, model, y, method, time_axis=None, tolerated=Fault.IMPOSSIBLE)


def filter(model: Model, y: Any, *, method: Method | None = None) -> FilterResult:
    """The law of each state given the observations up to its time."""
    return run_verb(_filter, model, y, method)


def smooth(model: Model, y: Any, *, method: Method | None = None) -> SmoothResult:
    """What `filter` gives, and the law of each state given all the observations."""
    return run_verb(_smooth, model, y, method)


def forecast(model: Model, y: Any, steps: int, *, method: Method | None = None) -> Forecast:
    """The laws of the state and the observation 1 to `steps` times after the end of `y`."""
    steps = require_count("steps", steps)
    return run_verb(_forecast, model, y, method, steps, ahead=steps, time_axis=None)


def viterbi(model: Model, y: Any, *, method: Method | None = None) -> Array:
    """The likeliest path of states. Under a transform, a failure fills it with NaN, or -1 for labels."""
    return run_verb(_viterbi, model, y, method)


def sample_paths(
    model: Model, y: Any, key: PRNGKeyArray, count: int, *, method: Method | None = None
) -> Array:
    """Draws of the whole path of states given `y`, shaped `(count, time, ...)`."""
    return run_verb(
        _sample_paths, model, y, method, require_key(key), require_count("count", count), time_axis=1
    )


def residuals(
    model: Model, y: Any, *, key: PRNGKeyArray | None = None, method: Method | None = None
) -> Float[Array, "time ..."]:
    """One-step quantile residuals: independent and standard normal under the model.

    They are NaN where a step has no forecast or no data. Those of discrete data are randomised,
    by `key` if given and otherwise the same way on every call.
    """
    # An arbitrary seed: key(0) may well have simulated the data.
    key = jax.random.key(0x5C07E5) if key is None else require_key(key)
    return run_verb(_residuals, model, y, method, key)


def require_key(key: Any) -> PRNGKeyArray:
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not typed and not (dtype == np.uint32 and shape == (2,)):
        raise ValueError(f"key is {key!r}, but it must be one random key, such as jax.random.key(0)")
    return key


def checked(result: Out, status: Status, model: Model, y: Array | None = None, name: str = "y") -> Out:
    """`result`, unless the call is eager and failed: then raise, as precisely as the values allow."""
    if not is_concrete(status) or int(status.code) == Fault.NONE:
        return result
    try:
        if int(status.code) == Fault.INVALID_PARAMETERS:
            check_values(model)
        if y is not None and is_concrete(y):
            require(~np.asarray(model.rejects(y)), name, np.asarray(y), f"it must be {model.support}")
    except ValueError as error:
        raise FilterError(str(error), status, result) from None
    raise FilterError(status.message, status, result)


def filter_fields(recursion: Recursion, forward: Forward) -> dict[str, Any]:
    """The fields of a `FilterResult` that come straight from a forward pass."""
    loglik, _, dropped = forward.evidence
    if isinstance(recursion, Marginalising):
        predicted, filtered, change = recursion.marginals(forward)
        loglik += change
    else:
        predicted, filtered = map(jax.vmap(recursion.state_law), (forward.predicted, forward.filtered))
    return {
        "filtered": filtered,
        "predicted": predicted,
        "step_loglik": loglik,
        "truncation_error": jnp.zeros((), loglik.dtype) if dropped is None else dropped.max(),
    }


def require_protocol(protocol: type, plan: Plan, method: Method | None) -> None:
    if isinstance(plan.recursion, protocol):
        return
    model = plan.model
    others = [
        f"method={one.__name__}(...)"
        for one in Method.__subclasses__()
        if protocol in one._offers and one.suits(model)
    ]
    with contextlib.suppress(ValueError):  # there may be no default
        if method is not None and isinstance(model.recursion(), protocol):
            others.insert(0, "the default method")
    smooths = isinstance(plan.recursion, Smoother)
    others.append("smooth for each state's own law" if smooths else "filter for each state given its past")
    how = "" if method is None or isinstance(method, Exact) else f" under {type(method).__name__}"
    raise NotImplementedError(
        f"{type(model).__name__} has no {_OFFERS[protocol]}{how}; use {', or '.join(others)}"
    )


def read_backward(result: Any, data: StepData) -> tuple[Any, Status, Array | float]:
    """What a backward pass gave, its status, and the most mass that it dropped."""
    value, fault, dropped = Checked.of(result)
    fault, dropped = without_padding((fault, dropped), data)
    status = Status.at(jnp.int32(Fault.NONE), 0) if fault is None else Status.first_in(fault)
    return value, status, 0.0 if dropped is None else dropped.max()


def run_verb(
    body: Any,
    model: Model,
    y: Any,
    method: Method | None,
    *arguments: Any,
    ahead: int = 0,
    time_axis: int | None = 0,
    tolerated: Fault = Fault.NONE,
) -> Any:
    """Every verb's shell. `ahead` is how far it looks past `y`; `time_axis`, where its results have time."""
    model, y = in_common_precision(model, as_series(model, y))
    require_horizon(model, len(y) + ahead)
    series = Series(y)
    route = Route.BOTH
    if can_steer((model, y, method, arguments)):
        series = padded_series(model, y, method, arguments)
        route = first_route(model, np.asarray(y), method)

    def run(method: Method | None) -> tuple[Any, Status]:
        return with_detour(lambda route: body(model, series._replace(route=route), method, *arguments), route)

    result, status = with_enough_capacity(run, model, y, method)
    if series.length is not None and time_axis is not None:
        result = trimmed(result, len(y), time_axis)
    if is_concrete(status) and int(status.code) == tolerated:
        return result
    return checked(result, status, model, y)


def _void_unless(ok: Array, values: Array) -> Array:
    """A bare array has no status, so a failure must show in its values."""
    return jnp.where(ok, values, jnp.nan if jnp.issubdtype(values.dtype, jnp.floating) else -1)


@jit
def _simulate(model: Model, key: PRNGKeyArray, steps: int) -> tuple[tuple[Array, Array], Status]:
    model.check_shapes()
    status = Status.at(flag(~admissible(model), Fault.INVALID_PARAMETERS), 0)
    x, y = model.sample(key, steps)
    finite = jnp.isfinite(x).reshape(steps, -1).all(1) & jnp.isfinite(y).reshape(steps, -1).all(1)
    overflow = Status.first_in(flag(~finite, Fault.NOT_FINITE))
    return (_void_unless(status.ok, x), _void_unless(status.ok, y)), status.then(overflow)


@jit
def _loglik(model: Model, series: Series, method: Method | None) -> tuple[Array, Status]:
    return likelihood(Plan.of(model, method), series)[1:]


@jit
@in_turn_on_cpu
def _filter(model: Model, series: Series, method: Method | None) -> tuple[FilterResult, Status]:
    def read(recursion: Recursion, forward: Forward) -> tuple[dict[str, Any], Status]:
        fields = filter_fields(recursion, forward)
        spoilt = spoilage.of_pass(recursion, [fields["predicted"], fields["filtered"]], forward.data)
        return fields, spoilage.of_records(recursion, forward).then(spoilt)

    (fields, spoilt), value, status = infer(Plan.of(model, method), series, read)
    status = status.then(spoilt)
    return FilterResult(**fields, loglik=value, status=status), status


@jit
@in_turn_on_cpu
def _smooth(model: Model, series: Series, method: Method | None) -> tuple[SmoothResult, Status]:
    plan = Plan.of(model, method)
    require_protocol(Smoother, plan, method)

    def read(recursion: Recursion, forward: Forward) -> tuple[dict[str, Any], Status]:
        fields = filter_fields(recursion, forward)
        fields["smoothed"], status, dropped = read_backward(
            plan.runner.smooth(recursion, forward), forward.data
        )
        fields["truncation_error"] = jnp.maximum(fields["truncation_error"], dropped)
        laws = [fields[name] for name in ("predicted", "filtered", "smoothed")]
        status = spoilage.of_records(recursion, forward).then(status)
        return fields, status.then(spoilage.of_pass(recursion, laws, forward.data))

    (fields, backward), value, status = infer(plan, series, read)
    status = status.then(backward)
    return SmoothResult(**fields, loglik=value, status=status), status


@jit
def _forecast(model: Model, series: Series, method: Method | None, steps: int) -> tuple[Forecast, Status]:
    plan = Plan.of(model, method)
    ahead = steps_ahead(plan.recursion, series, steps)

    (state, observation, faults), _, status = infer_final(
        plan, series, functools.partial(laws_ahead, ahead=ahead)
    )
    status = status.then(Status.at(flag(jnp.isnan(ahead.past[0]).any(), Fault.MISSING_LAGS), ahead.time[0]))
    if faults is not None:
        status = status.then(Status.first_in(faults, ahead.time[0]))
    status = status.then(spoilage.of_laws([state, observation], ahead.time[0]))
    return Forecast(state, observation, status), status


@jit
def _viterbi(model: Model, series: Series, method: Method | None) -> tuple[Array, Status]:
    plan = Plan.of(model, method)
    require_protocol(Decoder, plan, method)
    return _paths(plan, series, lambda recursion, forward: recursion.viterbi(forward))


@jit
def _sample_paths(
    model: Model, series: Series, method: Method | None, key: PRNGKeyArray, count: int
) -> tuple[Array, Status]:
    plan = Plan.of(model, method)
    require_protocol(PathSampler, plan, method)
    return _paths(plan, series, lambda recursion, forward: recursion.sample_paths(forward, key, count))


@jit
def _residuals(
    model: Model, series: Series, method: Method | None, key: PRNGKeyArray
) -> tuple[Array, Status]:
    def read(recursion: Recursion, forward: Forward) -> tuple[Array, Status]:
        return read_backward(quantile_residuals(recursion, forward, key), forward.data)[:2]

    return _bare_array(Plan.of(model, method), series, read)


def _paths(plan: Plan, series: Series, compute: Callable[[Any, Forward], Any]) -> tuple[Array, Status]:
    def read(recursion: Recursion, forward: Forward) -> tuple[Array, Status]:
        paths, status, _ = read_backward(compute(recursion, forward), forward.data)
        return paths, status.then(spoilage.of_last(recursion, forward))

    return _bare_array(plan, series, read)


def _bare_array(
    plan: Plan, series: Series, read: Callable[[Any, Forward], tuple[Array, Status]]
) -> tuple[Array, Status]:
    (values, backward), _, status = infer(plan, series, read)
    status = status.then(backward)
    return _void_unless(status.ok, values), status
