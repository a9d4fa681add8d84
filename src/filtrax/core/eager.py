"""What an eager call settles before it compiles: the size of its series, and its route."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from filtrax.core.arrays import on_device
from filtrax.core.model import Method, Model
from filtrax.core.padding import padded, padded_size
from filtrax.core.routes import Route
from filtrax.core.scan import Series


def first_route(model: Model, y: np.ndarray, method: Method | None, free: Any = None) -> Route:
    """`free`, shaped like the model, marks what a fit will differentiate."""
    return router(model, method, free)(model, y)


def router(model: Model, method: Method | None, free: Any) -> Callable[[Model, np.ndarray], Route]:
    """`first_route`, for any model of this one's structure."""
    runner = method.runner(model) if isinstance(method, Method) else model.runner()
    return functools.partial(runner.first_route, free=free)


def allows_padding(model: Model, method: Any, others: Any = None) -> bool:
    """`others` holds any keys."""
    keys = jax.tree.leaves((method, others))
    return _is_built_in(method if isinstance(method, Method) else model) and all(
        map(_draws_ignore_length, keys)
    )


def padded_series(
    model: Model, y: Float[Array, "..."], method: Any, others: Any = None, axis: int = 0, least: int = 0
) -> Series:
    """`y`, whose time is along `axis`, at the next size that is at least `least`."""
    if not allows_padding(model, method, others):
        return Series(y)
    length = y.shape[axis]
    inputs = model._series_inputs
    limits = max(padded_size(length), least), model.horizon, None if inputs is None else inputs.size
    size = min(limit for limit in limits if limit is not None)
    series = Series(padded(np.asarray(y), size, axis), length=np.int32(length))  # type: ignore[arg-type]
    # A program takes NumPy's arrays more quickly than `device_put` does.
    return on_device(series, like=y) if y.committed else series


def _is_built_in(source: Model | Method) -> bool:
    """Another's recursion or runner may have loops that would run on into the padding."""
    return all(
        getattr(type(source), name).__module__.startswith("filtrax.") for name in ("recursion", "runner")
    )


def _draws_ignore_length(leaf: Any) -> bool:
    """False for a key whose first draws change with how many are asked of it."""
    dtype = getattr(leaf, "dtype", None)
    if dtype is None or not (dtype == np.uint32 or jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)):
        return True
    config: Any = jax.config
    return config.jax_threefry_partitionable and jax.random.key_impl(leaf) == "threefry2x32"
