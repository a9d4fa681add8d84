"""`inputs=` and `times=` on their way in: conversion, and the checks of their shapes and indexes."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from filtrax.core.arrays import is_concrete, to_numpy
from filtrax.core.inputs import Needs, Slot
from filtrax.frames.labels import index_of

_DAY = np.timedelta64(1, "D")


def sorted_out(owner: str, needs: Needs, inputs: Any, name: str = "inputs") -> dict[str, tuple[str, Any]]:
    """For each slot, and for "labels": what the user calls its inputs, and those."""
    keys = [slot.name for slot in needs.slots if slot.name]
    found: dict[str, tuple[str, Any]] = {}
    if isinstance(inputs, Mapping) and (keys or needs.labels):
        known = keys + ["labels"] * bool(needs.labels)
        if unknown := [key for key in inputs if key not in known]:
            allowed = " and ".join(map(repr, known))
            raise ValueError(f"{name} has the key {unknown[0]!r}, but this {owner} takes only {allowed}")
        found = {key: (f"{name}[{key!r}]", value) for key, value in inputs.items() if value is not None}
    elif inputs is not None:
        if not needs.slots:
            raise ValueError(
                f"{name} is given, but this {owner} has no coefficients for inputs and no law that takes u"
            )
        if len(keys) > 1:
            raise ValueError(
                f"{name} must be a dict that says where each goes: {' and '.join(map(repr, keys))}"
            )
        if isinstance(inputs, Mapping) and needs.slots[0].columns is not None:
            raise ValueError(
                f"{name} is a dict, but this {owner} takes one array or frame, a column for each"
            )
        found = {needs.slots[0].name: (name, inputs)}
    for slot in needs.slots if needs.requires_inputs else ():
        if slot.name not in found:
            place = f" for its {slot.name}" if slot.name else ""
            raise ValueError(f"this {owner} needs inputs{place}; pass them as inputs=")
    return found


def require_times(owner: str, needs: Needs, times: Any, name: str) -> None:
    if times is None and needs.requires_times:
        raise ValueError(f"this {owner} is in continuous time; pass {name}=")
    if times is not None and not needs.timed:
        raise ValueError(
            f"{name} is given, but this {owner} moves in equal steps; mark absent times NaN in y"
        )


def as_covariates(value: Any, name: str, slot: Slot, dtype: Any, leading: int = 1) -> PyTree:
    """Arrays of `dtype`, NumPy's if they are known. `leading` is zero for one row."""
    if slot.columns is None and isinstance(value, Mapping):
        if not value:
            raise ValueError(f"{name} is an empty dict, but it must hold at least one array")
        return {
            key: as_covariates(one, f"{name}[{key!r}]", slot, dtype, leading) for key, one in value.items()
        }
    array = as_numbers(value, name)
    if slot.columns is None:
        # A user's own function may index by a whole number.
        kind = getattr(getattr(value, "dtype", None), "kind", "f") if is_concrete(value) else array.dtype.kind
        if kind in "iu" and not (is_concrete(value) and np.isnan(array).any()):
            return array.astype(jax.dtypes.canonicalize_dtype(int))
        return array.astype(dtype)
    if array.ndim < leading or array.shape[leading:] not in {
        (slot.columns,),
        () if slot.columns == 1 else None,
    }:
        wanted = f"(time, {slot.columns})" if leading else f"({slot.columns},)"
        raise ValueError(f"{name} has shape {array.shape}, but this model's coefficients need {wanted}")
    return array.reshape(*array.shape[:leading], slot.columns).astype(dtype)


def as_numbers(value: Any, name: str) -> Any:
    return to_numpy(value, name) if is_concrete(value) else jnp.asarray(value)


def as_times(value: Any, name: str) -> Float[Array, "..."]:
    """Numbers in the precision that they came in; dates and durations in days."""
    if not is_concrete(value):
        return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind == "O" and any(map(_is_of_the_calendar, array.flat)):
        import pandas as pd

        index = pd.Index(list(array.flat))
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        index = index if index.dtype.kind == "m" else pd.to_datetime(index, utc=True).tz_localize(None)
        array = index.to_numpy().reshape(array.shape)
    if array.dtype.kind in "mM":
        return (array - np.zeros((), array.dtype)).astype("m8[us]") / _DAY
    if any(isinstance(one, str) for one in array.flat[:1]):
        raise ValueError(f"{name} holds text, but it must hold numbers or dates; see pandas.to_datetime")
    return to_numpy(value, name)  # type: ignore[return-value]


def _is_of_the_calendar(value: Any) -> bool:
    return any(hasattr(value, name) for name in ("toordinal", "to_timestamp", "total_seconds"))


def first_rows(tree: PyTree, name: str, length: int, ahead: int = 0) -> PyTree:
    def cut(path: Any, leaf: Array) -> Array:
        rows = len(leaf) if leaf.ndim else 0
        if rows < length + ahead:
            why = f"{length} observations and {ahead} steps ahead" if ahead else f"{length} times"
            place = name + jax.tree_util.keystr(path)
            raise ValueError(f"{place} has {rows} rows, but {why} need {length + ahead}")
        return leaf[: length + ahead]

    return jax.tree.map_with_path(cut, tree)


def require_same_index(y: Any, value: Any, name: str) -> None:
    """Where both come from pandas, `value` must begin with the rows of `y`."""
    if isinstance(value, Mapping):
        for key, one in value.items():
            require_same_index(y, one, f"{name}[{key!r}]")
        return
    ours, theirs = index_of(y), index_of(value)
    if ours is None or theirs is None:
        return
    if not ours[: len(theirs)].equals(theirs[: len(ours)]):
        for row, (wanted, found) in enumerate(zip(ours, theirs, strict=False)):
            if wanted != found:
                raise ValueError(
                    f"row {row} of {name} has the index {found}, but that of y has {wanted}; "
                    "align them, or pass plain arrays to pair the rows by position"
                )
