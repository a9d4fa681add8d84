"""Giving a model one series' inputs and times, once those that act on the result are known to be sound."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core import intake
from filtrax.core.arrays import float_type, is_concrete, namespace, on_device
from filtrax.core.compiling import can_steer
from filtrax.core.inputs import UNKNOWN, Inputs
from filtrax.core.model import Model
from filtrax.core.padding import padded_size
from filtrax.core.promotion import with_standard_promotion
from filtrax.core.screening import Given, Reach, rounding_of, screened
from filtrax.core.series import (
    as_data,
    as_series,
    in_common_precision,
    is_list_of_series,
    is_several,
    require_model,
    stacked_series,
)
from filtrax.core.status import Fault, Status


def bound(
    model: Model, y: Any, inputs: Any, times: Any, reach: Reach = Reach.STATES, ahead: int = 0
) -> tuple[Model, Float[Array, "time ..."]]:
    """The model for this series, and the series, in one precision."""
    require_model(model)
    model = model._built_model
    if takes_some(model, inputs, times):
        data = _as_rows(y, "y")
        found = read(model, y, data, inputs, times, reach, ahead)
        if found is not None:
            if can_steer((model, data, found)):
                found = found.filled_out(padded_size(len(data)) + ahead)
            model = model._with_inputs(placed(found, data))
        y = data
    return in_common_precision(model, as_series(model, y))


def bound_to_simulate(model: Model, steps: int, inputs: Any, times: Any) -> Model:
    if not takes_some(model, inputs, times):
        return model
    found = read(model, None, np.zeros(steps, float_type(model)), inputs, times, Reach.DRAWS)
    if found is not None and found.labels is not None:
        raise ValueError("inputs holds labels, but simulate draws every state itself")
    return model if found is None else model._with_inputs(placed(found))


def as_panel(
    model: Model, y: Any, inputs: Any = None, times: Any = None
) -> tuple[Model, Float[Array, "series time ..."], Inputs | None]:
    """One series or a list of them, padded to a common length; their inputs; and the model for the first."""
    require_model(model)
    model = model._built_model
    takes = takes_some(model, inputs, times)
    if takes and model._input_needs.hides_shapes:
        several = isinstance(inputs, list | tuple) and is_several(y)
    else:
        several = is_list_of_series(y, (_with_any_times(model) if takes else model).observation_shape)
    places = [f"[{i}]" for i in range(len(y))] if several else [""]
    many = list(y) if several else [y]
    panel = None
    if takes:
        data = [_as_rows(one, f"y{place}") for one, place in zip(many, places, strict=True)]
        named = ("inputs", inputs), ("times", times)
        own = (each_series(one, name, len(y)) if several else [one] for name, one in named)
        found = [
            read(model, raw, one, u, moments, Reach.EVIDENCE, place=place)
            for place, raw, one, u, moments in zip(places, many, data, *own, strict=True)
        ]
        many = data
        if any(one is not None for one in found):
            longest = max(map(len, data))
            panel = _stacked(found, padded_size(longest) if len(data) == 1 else longest)
            model = model._with_inputs(placed(jax.tree.map(lambda leaf: leaf[0], panel), data[0]))
    return model, stacked_series(model, many, places), panel


def takes_some(model: Model, inputs: Any, times: Any) -> bool:
    if inputs is not None or times is not None:
        return True
    needs = model._input_needs
    return model._series_inputs is None and (needs.requires_inputs or needs.requires_times)


def each_series(value: Any, name: str, count: int) -> list[Any]:
    if value is None:
        return [None] * count
    if not isinstance(value, list | tuple) or len(value) != count:
        kind = f"a list of {len(value)}" if isinstance(value, list | tuple) else f"one {type(value).__name__}"
        raise ValueError(f"{name} is {kind}, but y is a list of {count} series, and each needs its own")
    return list(value)


def placed(inputs: Any, like: Any = None) -> Any:
    """With JAX's arrays for NumPy's, so that a traced time can index them."""
    if is_concrete(inputs):
        return on_device(inputs, like=like if is_concrete(like) else None)
    return jax.tree.map(jnp.asarray, inputs)


@with_standard_promotion
def read(
    model: Model,
    raw: Any,
    y: Any,
    inputs: Any,
    times: Any,
    reach: Reach,
    ahead: int = 0,
    place: str = "",
) -> Inputs | None:
    """One series' inputs, checked and filled; NumPy's if all is known. `raw` is `y` as it was given."""
    needs = model._input_needs
    owner = type(model).__name__
    dtype = np.promote_types(float_type(model), y.dtype)
    named = intake.sorted_out(owner, needs, inputs, f"inputs{place}")
    intake.require_times(owner, needs, times, "times")
    for name, value in (*named.values(), (f"times{place}", times)):
        intake.require_same_index(raw, value, name)
    u = {}
    for slot in needs.slots:
        if slot.name in named:
            name, value = named[slot.name]
            u[slot.name] = intake.first_rows(
                intake.as_covariates(value, name, slot, dtype), name, len(y), ahead
            )
    labels = None
    if "labels" in named:
        name, value = named["labels"]
        labels = _vector(intake.as_numbers(value, name), name, len(y), 0).astype(dtype)
    if times is not None:
        times = _vector(intake.as_times(times, f"times{place}"), f"times{place}", len(y), ahead)
    if not u and times is None and labels is None:
        return None
    names = {key: name for key, (name, _) in named.items()} | {"times": f"times{place}"}
    gaps, rounding = (None, None) if times is None else _gaps(times, dtype)
    return screened(needs, Given(u, gaps, labels, rounding), y, reach, ahead, names, times)


def _gaps(times: Any, dtype: Any) -> tuple[Array, Array]:
    """Taken before any rounding to float32, which timestamps would not survive."""
    with np.errstate(invalid="ignore"):
        return namespace(times).diff(times).astype(dtype), rounding_of(times).max().astype(dtype)


def _with_any_times(model: Model) -> Model:
    """So that a user's law that takes `dt` can tell its shapes."""
    if not model._input_needs.requires_times:
        return model
    return model._with_inputs(Inputs({}, on_device(np.ones(1, float_type(model)))))


def _as_rows(y: Any, name: str) -> Float[Array, "time ..."]:
    data = as_data(y, name)
    if data.ndim == 0 or data.size == 0:
        raise ValueError(f"{name} has shape {data.shape}, but it must hold at least one time")
    return data


def _vector(values: Any, name: str, length: int, ahead: int) -> Any:
    if values.ndim == 0 or values.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} has shape {values.shape}, but it must have one value for each time")
    return intake.first_rows(values.ravel(), name, length, ahead)


def _stacked(found: list[Inputs | None], size: int) -> Inputs:
    example: Any = next(one for one in found if one is not None)
    labelled = any(one is not None and one.labels is not None for one in found)
    traced = not is_concrete(found)
    rows = []
    for i, given in enumerate(found):
        one: Any = given or Inputs({}, rows=np.int32(1))  # type: ignore[arg-type]
        if labelled and one.labels is None:
            one = one._replace(
                labels=np.full(one.size if one.u or one.dt is not None else 1, UNKNOWN, np.int32)
            )
        if traced and one.status is None:
            one = one._replace(status=Status.at(jnp.int32(Fault.NONE), 0))
        shapes = [jax.tree.map(lambda leaf: leaf.shape[1:], (part.u, part.dt)) for part in (one, example)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"series {i} differs from the others in the keys or columns of its inputs or times"
            )
        rows.append(one.filled_out(size))
    return jax.tree.map(lambda *parts: (jnp if traced else np).stack(parts), *rows)
