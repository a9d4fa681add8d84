"""The verbs on whole series, written once for every model.

Each is a thin eager shell, which converts input and raises on failure, around a jitted body.
"""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core.arrays import cast, float_type, is_concrete, take
from filtrax.core.batching import batched_well
from filtrax.core.capacity import with_enough_capacity
from filtrax.core.constraints import require
from filtrax.core.driver import run_forward, ticks_of
from filtrax.core.inference import infer, likelihood
from filtrax.core.model import Method, Model, recursion_for
from filtrax.core.parameters import admissible, check_values, require_count
from filtrax.core.recursion import Forward, Recursion, Smoothed
from filtrax.core.results import FilterResult, Forecast, SmoothResult
from filtrax.core.series import as_series, in_common_precision, require_horizon, require_model
from filtrax.core.status import Fault, FilterError, Status, flag

Out = TypeVar("Out")


def simulate(model: Model, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
    """Draw `(states, observations)` for `steps` times."""
    require_model(model)
    steps = require_count("steps", steps)
    require_horizon(model, steps)
    return checked(*_simulate(cast(model, float_type(model)), require_key(key), steps), model)


def loglik(model: Model, y: Any, *, method: Method | None = None) -> Float[Array, ""]:
    """The log density of `y`: `-inf` if it is impossible; under a transform, NaN on any other failure."""
    return _run(_loglik, model, y, method, tolerated=Fault.IMPOSSIBLE)


def filter(model: Model, y: Any, *, method: Method | None = None) -> FilterResult:
    """The law of each state given the observations up to its time."""
    return _run(_filter, model, y, method)


def smooth(model: Model, y: Any, *, method: Method | None = None) -> SmoothResult:
    """What `filter` gives, and the law of each state given all the observations."""
    return _run(_smooth, model, y, method)


def forecast(model: Model, y: Any, steps: int, *, method: Method | None = None) -> Forecast:
    """The laws of the state and the observation 1 to `steps` times after the end of `y`."""
    return _run(_forecast, model, y, method, require_count("steps", steps))


def viterbi(model: Model, y: Any, *, method: Method | None = None) -> Array:
    """The likeliest path of states. Under a transform, a failure fills it with NaN, or -1 for labels."""
    return _run(_read, model, y, method, "viterbi")


def sample_paths(
    model: Model, y: Any, key: PRNGKeyArray, count: int, *, method: Method | None = None
) -> Array:
    """Draws of the whole path of states given `y`, shaped `(count, time, ...)`."""
    return _run(_read, model, y, method, "sample_paths", require_key(key), require_count("count", count))


def residuals(
    model: Model, y: Any, *, key: PRNGKeyArray | None = None, method: Method | None = None
) -> Float[Array, "time ..."]:
    """One-step quantile residuals: independent and standard normal under the model.

    They are NaN where a step has no forecast or no data. Those of discrete data are randomised,
    by `key` if given and otherwise the same way on every call.
    """
    # An arbitrary seed: key(0) may well have simulated the data.
    key = jax.random.key(0x5C07E5) if key is None else require_key(key)
    return _run(_read, model, y, method, "residuals", key)


def require_key(key: Any) -> PRNGKeyArray:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not typed and not (dtype == np.uint32 and shape == (2,)):
        raise ValueError(f"key is {key!r}, but it must be one random key, such as jax.random.key(0)")
    return key


def checked(result: Out, status: Status, model: Model, y: Array | None = None, name: str = "y") -> Out:
    """`result`, unless the call is eager and failed: then raise, as precisely as the values allow."""
    if not is_concrete(status) or int(status.code) == Fault.NONE:
        return result
    try:
        if status.code == Fault.INVALID_PARAMETERS:
            check_values(model)
        if y is not None and is_concrete(y):
            require(~np.asarray(model.rejects(y)), name, np.asarray(y), f"it must be {model.support}")
    except ValueError as error:
        raise FilterError(str(error), status, result) from None
    raise FilterError(status.message, status, result)


def describe(recursion: Recursion, forward: Forward) -> dict[str, Any]:
    """The fields of a `FilterResult` that come straight from a forward pass."""
    steps, dropped = forward.evidence.loglik, forward.evidence.dropped
    return {
        "filtered": jax.vmap(recursion.state_law)(forward.filtered),
        "predicted": jax.vmap(recursion.state_law)(forward.predicted),
        "step_loglik": steps,
        "truncation_error": jnp.zeros((), steps.dtype) if dropped is None else dropped.max(),
    }


def smoothed_by(recursion: Recursion, forward: Forward) -> Smoothed:
    found, zeros = recursion.smooth(forward), jnp.zeros_like(forward.evidence.loglik)
    return found if isinstance(found, Smoothed) else Smoothed(found, zeros.astype(jnp.int32), zeros)


def _run(
    body: Any, model: Model, y: Any, method: Method | None, *arguments: Any, tolerated: Fault = Fault.NONE
) -> Any:
    model, y = in_common_precision(model, as_series(model, y))
    result, status = with_enough_capacity(lambda method: body(model, y, method, *arguments), model, y, method)
    return (
        result if is_concrete(status) and int(status.code) == tolerated else checked(result, status, model, y)
    )


def _void_unless(ok: Array, values: Array) -> Array:
    """A bare array has no status, so a failure must show in its values."""
    return jnp.where(ok, values, jnp.nan if jnp.issubdtype(values.dtype, jnp.floating) else -1)


@eqx.filter_jit
def _simulate(model: Model, key: PRNGKeyArray, steps: int) -> tuple[tuple[Array, Array], Status]:
    model.check_shapes()
    status = Status.at(flag(~admissible(model), Fault.INVALID_PARAMETERS), 0)
    x, y = model.sample(key, steps)
    finite = jnp.isfinite(x).reshape(steps, -1).all(1) & jnp.isfinite(y).reshape(steps, -1).all(1)
    overflow = Status.first_in(flag(~finite, Fault.NOT_FINITE))
    return (_void_unless(status.ok, x), _void_unless(status.ok, y)), status.then(overflow)


@eqx.filter_jit
def _loglik(model: Model, y: Array, method: Method | None) -> tuple[Array, Status]:
    return likelihood(model, recursion_for(model, method), y)[1:]


@eqx.filter_jit
@batched_well
def _filter(model: Model, y: Array, method: Method | None) -> tuple[FilterResult, Status]:
    fields, value, status = infer(model, recursion_for(model, method), y, describe)
    return FilterResult(**fields, loglik=value, status=status), status


@eqx.filter_jit
@batched_well
def _smooth(model: Model, y: Array, method: Method | None) -> tuple[SmoothResult, Status]:
    def read(route: Recursion, forward: Forward) -> tuple[dict[str, Any], Status]:
        fields, (law, faults, dropped) = describe(route, forward), smoothed_by(route, forward)
        fields |= {
            "smoothed": law,
            "truncation_error": jnp.maximum(fields["truncation_error"], dropped.max()),
        }
        return fields, Status.of_steps(lambda: faults, (faults != 0).any())

    (fields, backward), value, status = infer(model, recursion_for(model, method), y, read)
    status = status.then(backward)
    return SmoothResult(**fields, loglik=value, status=status), status


@eqx.filter_jit
def _forecast(model: Model, y: Array, method: Method | None, steps: int) -> tuple[Forecast, Status]:
    require_horizon(model, len(y) + steps)
    recursion = recursion_for(model, method)
    unseen = jnp.full((steps, *y.shape[1:]), jnp.nan, y.dtype)
    ahead = take(ticks_of(recursion, jnp.concatenate([y, unseen])), slice(len(y), None))

    def read(route: Recursion, forward: Forward) -> tuple[Any, Any, Array]:
        # Prediction can lose mass too, which a filter with no evidence reports.
        fault = run_forward(route, ahead, forward.final).evidence.fault if route.drops_mass else None
        return *route.forecast(forward.final, ahead), jnp.zeros(steps, jnp.int32) if fault is None else fault

    (state, observation, faults), _, status = infer(model, recursion, y, read)
    lags = Status.at(flag(jnp.isnan(ahead.past[0]).any(), Fault.MISSING_LAGS), len(y))
    status = status.then(lags).then(Status.first_in(faults, len(y)))
    return Forecast(state, observation, status), status


@eqx.filter_jit
def _read(model: Model, y: Array, method: Method | None, what: str, *arguments: Any) -> tuple[Array, Status]:
    def read(route: Recursion, forward: Forward) -> tuple[Array, Array | None]:
        faults = None if what == "residuals" else route.path_faults(forward)
        return getattr(route, what)(forward, *arguments), faults

    (values, faults), _, status = infer(model, recursion_for(model, method), y, read)
    if faults is not None:
        status = status.then(Status.first_in(faults))
    return _void_unless(status.ok, values), status
