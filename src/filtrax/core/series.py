"""Observations on their way in: conversion, shape checks and padding."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core.arrays import as_float, cast, float_type, is_concrete, namespace, to_numpy, via_host
from filtrax.core.model import Model
from filtrax.core.warning import warn_caller

ENABLE_FLOAT64 = 'call jax.config.update("jax_enable_x64", True) before building the model'


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"model is a {type(model).__name__}, but it must be a filtrax model, such as an HMM")


def require_horizon(model: Model, length: int) -> None:
    if model.horizon is not None and length > model.horizon:
        raise ValueError(
            f"{length} times are needed, but the model's time-varying fields cover only {model.horizon}"
        )


def as_series(model: Model, y: Any, name: str = "y") -> Float[Array, "time ..."]:
    """One series, shaped as the model's observations are. An axis of length one may come or go."""
    require_model(model)
    series = as_data(y, name)
    shape = model.observation_shape
    if series.ndim == 0 or series.size == 0:
        raise ValueError(f"{name} has shape {series.shape}, but it must hold at least one time")
    if series.shape[1:] != shape and {series.shape[1:], shape} != {(), (1,)}:
        wanted = ", ".join(["time", *map(str, shape)]) if shape else "time,"
        raise ValueError(
            f"{name} has shape {series.shape}, but this model needs ({wanted}); use jax.vmap for a batch"
        )
    require_horizon(model, len(series))
    model._review_series(series)
    return series if series.shape[1:] == shape else via_host(lambda xp, y: y.reshape(len(y), *shape), series)


def stacked_series(model: Model, many: list[Any], places: list[str]) -> Float[Array, "series time ..."]:
    """The series, padded with NaN to a common length."""
    many = [as_series(model, one, f"y{place}") for one, place in zip(many, places, strict=True)]
    if len(many) == 1:
        return via_host(lambda xp, y: y[None], many[0])
    longest = max(map(len, many))
    rest = [(0, 0)] * (many[0].ndim - 1)
    if model.horizon is not None and any(len(one) < longest for one in many):
        raise ValueError(
            "the series differ in length, but the model has one schedule of times or inputs for all; "
            "give each its own by inputs= or times=, or if they really share it, pad them with NaN"
        )
    # On the host, padding does not compile once for each length.
    xp: Any = np if is_concrete(many) else jnp
    padded = [xp.pad(one, [(0, longest - len(one)), *rest], constant_values=np.nan) for one in many]
    return as_float(xp.stack(padded))


def is_list_of_series(y: Any, observation_shape: tuple[int, ...]) -> bool:
    if not isinstance(y, list | tuple) or len(y) == 0:
        return False
    shape = np.shape(y[0]) if is_concrete(y[0]) else jnp.asarray(y[0]).shape
    if observation_shape in ((), (1,)):
        return len(shape) > 0 and any(np.size(one) > 1 for one in y)
    return len(shape) > len(observation_shape)


def is_several(y: Any) -> bool:
    """With no model to ask, lists are rows, unless ragged or longer than they are many."""
    if not isinstance(y, list | tuple) or len(y) == 0:
        return False
    lengths = {len(one) for one in y if isinstance(one, list | tuple)}
    return getattr(y[0], "ndim", 0) > 0 or len(lengths) > 1 or max(lengths, default=0) > len(y)


def for_guessing(y: Any) -> list[Float[Array, "time ..."]]:
    """The series that `from_data` was given."""
    many = [as_float(one, "y") for one in (y if is_several(y) else [y])]
    if any(one.ndim not in (1, 2) or one.shape[1:] != many[0].shape[1:] for one in many):
        shapes = ", ".join(str(one.shape) for one in many[:3])
        raise ValueError(f"y has shape {shapes}, but a series must be (time,) or (time, components)")
    if is_concrete(many):
        values = np.concatenate(many)
        if np.isinf(values).any():
            raise ValueError("y holds an infinite value, but observations must be finite, or NaN if missing")
        if np.isnan(values).all(0).any():
            raise ValueError("y has a component with no observations, so there is nothing to guess from")
    return many


def require_not_constant(present: Float[np.ndarray, " observations"]) -> None:
    if present.size > 1 and present.min() == present.max():
        raise ValueError(f"y is constant at {present[0] + 0:g}, so it has no variance to fit")


def scalar_series(y: Any, name: str) -> Float[Array, " time"]:
    series = end_to_end(for_guessing(y))
    if series.shape[1:] not in ((), (1,)):
        raise ValueError(f"y has {series.shape[1]} components, but {name} describes a scalar series")
    return via_host(lambda xp, y: y.ravel(), series)


def end_to_end(many: list[Float[Array, "time ..."]]) -> Float[Array, "total ..."]:
    """Series joined with a missing row between them, so that no lag reaches across."""
    if len(many) == 1:
        return many[0]

    def joined(xp: Any, *many: Array) -> Array:
        gap = xp.full((1, *many[0].shape[1:]), np.nan, many[0].dtype)
        return xp.concatenate([part for one in many for part in (one, gap)][:-1])

    return via_host(joined, *many)


def in_common_precision(model: Model, y: Array) -> tuple[Any, Array]:
    return cast((model, y), np.promote_types(float_type(model), float_type(y)))


def is_observed(y: Float[Array, "time ..."]) -> Bool[Array, " time"]:
    """The times at which any component is present."""
    return ~jnp.isnan(y).reshape(len(y), -1).all(1)


def precedes_data(y: Float[Array, "time ..."]) -> Bool[Array, " time"]:
    """The times with an observation still to come: the only transitions that the data speaks of."""
    times = jnp.arange(len(y), dtype=jnp.int32)
    return times < jnp.where(is_observed(y), times, 0).max()


def typical_variance(y: Float[Array, "time ..."]) -> Float[Array, "..."]:
    """The geometric mean of the squared non-zero steps, which far-apart levels barely move."""
    xp = namespace(y)
    steps = xp.abs(xp.diff(y, axis=0))
    moves = steps > 0
    typical = xp.exp(2 * xp.log(xp.where(moves, steps, 1)).sum(0) / moves.sum(0).astype(y.dtype))
    for fallback in (xp.nanvar(y, 0), xp.nanmean(y**2, 0), 1):
        typical = xp.where(typical > 0, typical, fallback)
    return typical


def as_data(y: Any, name: str) -> Float[Array, "..."]:
    if isinstance(y, jax.Array) or not is_concrete(y):
        return as_float(y, name)
    exact = to_numpy(y, name)
    data = as_float(exact, name)
    if data.dtype != exact.dtype and exact.ndim and len(exact) > 1:
        with np.errstate(invalid="ignore"):  # an infinity is refused later, by name
            rounding = np.abs(np.nan_to_num(np.asarray(data) - exact)).max(0, initial=0)
            spread = np.fmax.reduce(exact) - np.fmin.reduce(exact)
        if np.any((spread > 0) & (rounding > 1e-3 * spread)):
            message = f"float32 rounds away much of the variation in {name}: centre it, or {ENABLE_FLOAT64}"
            warn_caller(message)
    return data
