"""What every verb does outside its compiled body: convert its arguments, and raise on failure."""

import contextlib
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from filtrax.core.arrays import is_concrete
from filtrax.core.binding import bound
from filtrax.core.capacity import Exact, with_enough_capacity
from filtrax.core.compiling import can_steer
from filtrax.core.constraints import require
from filtrax.core.dating import require_same_columns, review_index
from filtrax.core.eager import first_route, padded_series
from filtrax.core.inference import Plan
from filtrax.core.model import Method, Model
from filtrax.core.padding import trimmed
from filtrax.core.parameters import check_values
from filtrax.core.protocols import Checked, Decoder, Imputer, Marginalising, PathSampler, Smoother
from filtrax.core.recursion import Forward, Recursion, StepData
from filtrax.core.routes import Route, with_detour
from filtrax.core.scan import Series, without_padding
from filtrax.core.screening import Reach
from filtrax.core.series import require_horizon
from filtrax.core.status import Fault, FilterError, Status
from filtrax.frames.labels import Labels

Out = TypeVar("Out")

_OFFERS: dict[type, str] = {
    Smoother: "smoother",
    Decoder: "likeliest path",
    PathSampler: "law on paths to draw from",
    Imputer: "law for missing observations",
}


class Call(NamedTuple):
    """The arguments that the verbs share, as the user gave them."""

    model: Model
    y: Any
    inputs: Any
    times: Any
    method: Method | None

    def review(self) -> None:
        require_same_columns(self.model, self.y, self.inputs)
        review_index(self.model, self.y, self.times)

    def labels(self, ahead: int = 0) -> Labels:
        """For a result with a row for each observation or, if there are any, for each step `ahead`."""
        times = self.times if is_concrete(self.times) else None
        labels = Labels.of(self.y, None, times)
        return labels.ahead(len(self.y), ahead, times) if ahead else labels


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
            check_values(model._built_model)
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
    call: Call,
    *arguments: Any,
    reach: Reach = Reach.STATES,
    ahead: int = 0,
    time_axis: int | None = 0,
    tolerated: Fault = Fault.NONE,
    least_size: int = 0,
) -> Any:
    """`ahead` is how far the verb looks past `y`; `time_axis`, where its results have time."""
    method = call.method
    model, y = bound(call.model, call.y, call.inputs, call.times, reach, ahead)
    call.review()
    require_horizon(model, len(y) + ahead)
    model._review_fields(len(y) + ahead)
    series = Series(y)
    route = Route.BOTH
    if can_steer((model, y, method, arguments)):
        series = padded_series(model, y, method, arguments, least=least_size)
        route = first_route(model, np.asarray(y), method)
        if route is Route.GAPS and reach is not Reach.EVIDENCE:  # the laws have one program for both
            route = Route.QUICK

    def run(method: Method | None) -> tuple[Any, Status]:
        return with_detour(lambda route: body(model, series._replace(route=route), method, *arguments), route)

    result, status = with_enough_capacity(run, model, y, method)
    if series.length is not None and time_axis is not None:
        result = trimmed(result, len(y), time_axis)
    if is_concrete(status) and int(status.code) == tolerated:
        return result
    return checked(result, status, call.model, y)
