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
from filtrax.core.constraints import require
from filtrax.core.driver import ticks_of
from filtrax.core.inference import infer, likelihood
from filtrax.core.model import Method, Model, recursion_for
from filtrax.core.parameters import admissible, check_values, require_count
from filtrax.core.recursion import Forward, Recursion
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
    model, y = _inputs(model, y)
    value, status = _loglik(model, y, method)
    if is_concrete(status) and int(status.code) == Fault.IMPOSSIBLE:
        return value
    return checked(value, status, model, y)


def filter(model: Model, y: Any, *, method: Method | None = None) -> FilterResult:
    """The law of each state given the observations up to its time."""
    model, y = _inputs(model, y)
    result = _filter(model, y, method, smoothing=False)
    return checked(result, result.status, model, y)


def smooth(model: Model, y: Any, *, method: Method | None = None) -> SmoothResult:
    """What `filter` gives, and the law of each state given all the observations."""
    model, y = _inputs(model, y)
    result = _filter(model, y, method, smoothing=True)
    return checked(result, result.status, model, y)


def forecast(model: Model, y: Any, steps: int, *, method: Method | None = None) -> Forecast:
    """The laws of the state and the observation 1 to `steps` times after the end of `y`."""
    model, y = _inputs(model, y)
    steps = require_count("steps", steps)
    require_horizon(model, len(y) + steps)
    result = _forecast(model, y, method, steps)
    return checked(result, result.status, model, y)


def viterbi(model: Model, y: Any, *, method: Method | None = None) -> Array:
    """The likeliest path of states. Under a transform, a failure fills it with NaN, or -1 for labels."""
    model, y = _inputs(model, y)
    return checked(*_read(model, y, method, "viterbi"), model, y)


def sample_paths(
    model: Model, y: Any, key: PRNGKeyArray, count: int, *, method: Method | None = None
) -> Array:
    """Draws of the whole path of states given `y`, shaped `(count, time, ...)`."""
    model, y = _inputs(model, y)
    arguments = require_key(key), require_count("count", count)
    return checked(*_read(model, y, method, "sample_paths", *arguments), model, y)


def residuals(
    model: Model, y: Any, *, key: PRNGKeyArray | None = None, method: Method | None = None
) -> Float[Array, "time ..."]:
    """One-step quantile residuals: independent and standard normal under the model.

    They are NaN where a step has no forecast or no data. Those of discrete data are randomised,
    by `key` if given and otherwise the same way on every call.
    """
    model, y = _inputs(model, y)
    # An arbitrary seed: key(0) may well have simulated the data.
    key = jax.random.key(0x5C07E5) if key is None else require_key(key)
    return checked(*_read(model, y, method, "residuals", key), model, y)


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


def _inputs(model: Model, y: Any) -> tuple[Model, Array]:
    return in_common_precision(model, as_series(model, y))


def _void_unless(ok: Array, values: Array) -> Array:
    """A bare array has no status, so a failure must show in its values."""
    return jnp.where(ok, values, jnp.nan if jnp.issubdtype(values.dtype, jnp.floating) else -1)


@eqx.filter_jit
def _simulate(model: Model, key: PRNGKeyArray, steps: int) -> tuple[tuple[Array, Array], Status]:
    model.check_shapes()
    status = Status.at(flag(~admissible(model), Fault.INVALID_PARAMETERS), 0)
    return jax.tree.map(lambda draws: _void_unless(status.ok, draws), model.sample(key, steps)), status


@eqx.filter_jit
def _loglik(model: Model, y: Array, method: Method | None) -> tuple[Array, Status]:
    return likelihood(model, recursion_for(model, method), y)[1:]


@eqx.filter_jit
def _filter(model: Model, y: Array, method: Method | None, smoothing: bool) -> Any:
    def read(route: Recursion, forward: Forward) -> dict[str, Any]:
        return describe(route, forward) | ({"smoothed": route.smooth(forward)} if smoothing else {})

    fields, value, status = infer(model, recursion_for(model, method), y, read)
    return (SmoothResult if smoothing else FilterResult)(**fields, loglik=value, status=status)


@eqx.filter_jit
def _forecast(model: Model, y: Array, method: Method | None, steps: int) -> Forecast:
    recursion = recursion_for(model, method)
    unseen = jnp.full((steps, *y.shape[1:]), jnp.nan, y.dtype)
    ahead = take(ticks_of(recursion, jnp.concatenate([y, unseen])), slice(len(y), None))
    laws, _, status = infer(model, recursion, y, lambda route, forward: route.forecast(forward.final, ahead))
    lags = Status.at(flag(jnp.isnan(ahead.past[0]).any(), Fault.MISSING_LAGS), len(y))
    return Forecast(laws[0], laws[1], status.then(lags))


@eqx.filter_jit
def _read(model: Model, y: Array, method: Method | None, what: str, *arguments: Any) -> tuple[Array, Status]:
    values, _, status = infer(
        model,
        recursion_for(model, method),
        y,
        lambda route, forward: getattr(route, what)(forward, *arguments),
    )
    return _void_unless(status.ok, values), status
