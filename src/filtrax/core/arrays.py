"""Getting values into JAX, and arithmetic that is safe at zero and infinity."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from filtrax.frames.labels import as_pandas

Tree = TypeVar("Tree")

_OF_NUMPY = np.ndarray, np.generic


def is_concrete(tree: PyTree) -> bool:
    """Whether every value is known now, outside any JAX transform."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*values: Any) -> Any:
    """`numpy` if all `values` but plain numbers are NumPy's, else `jax.numpy`."""
    kinds = [isinstance(value, _OF_NUMPY) for value in values if type(value) not in (bool, int, float)]
    return np if kinds and all(kinds) else jnp


def on_device(tree: PyTree, like: Any = None) -> Any:
    """NumPy arrays as JAX's, wherever `like` is committed to. Unlike `jnp.asarray`, this compiles nothing.

    They may share their memory, and stay concrete under `jit`.
    """
    committed = isinstance(like, jax.Array) and like.committed and len(like.devices()) == 1
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree, next(iter(like.devices())) if committed else None)


def via_host(function: Callable[..., Any], *arrays: Array) -> Array:
    """`function(xp, *arrays)`, by NumPy if that can be: JAX would compile it for each new shape."""
    if is_concrete(arrays) and all(isinstance(one, np.ndarray) or len(one.devices()) == 1 for one in arrays):
        with np.errstate(all="ignore"):
            return on_device(np.asarray(function(np, *map(np.asarray, arrays))), like=arrays[0])
    return function(jnp, *arrays)


def to_numpy(value: Any, name: str) -> np.ndarray:
    """Concrete numbers as a NumPy float array, with `None`, masked entries and pandas' NA as NaN."""
    value = as_pandas(value)
    try:
        array = np.asanyarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        if array.dtype.kind == "O" and hasattr(value, "isna"):
            array = np.where(np.asarray(value.isna()), np.nan, array)
        if array.dtype not in (np.float32, np.float64):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        several = "; only fit and fit_each take a list of series" * (name == "y")
        cause = f"its parts differ in length{several}" if "inhomogeneous" in str(error) else error
        raise ValueError(f"{name} must be a rectangular array of real numbers, but {cause}") from None
    return np.ma.filled(array, np.nan)


def as_float(value: Any, name: str = "value") -> Float[Array, "..."]:
    """A JAX float array. Constants stay concrete under `jit`, so that they can still be checked."""
    if isinstance(value, jax.Array) and value.dtype in (jnp.float32, jnp.float64) and not value.weak_type:
        return value
    if not is_concrete(value):
        return jnp.asarray(value, dtype=float)
    return on_device(np.array(to_numpy(value, name), order="C"))  # a copy, which the caller cannot change


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, float) or (eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating))


def float_type(tree: PyTree) -> np.dtype:
    """The precision to compute in: that of the widest array in `tree`, or JAX's default if it has none."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, float) or eqx.is_array(leaf)]
    # Most trees are plainly of one type, and JAX's rules take a tenth of a small fit's time.
    types = {(leaf.dtype, leaf.weak_type) if isinstance(leaf, jax.Array) else None for leaf in leaves}
    for dtype in map(np.dtype, (np.float32, np.float64)):
        if types == {(dtype, False)}:
            return jax.dtypes.canonicalize_dtype(dtype)
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(jnp.result_type(float, *filter(_is_real, leaves)), jnp.float32)


def cast(tree: Tree, dtype: np.dtype) -> Tree:
    """`tree` with every real leaf an array of `dtype`."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return on_device(np.array(leaf, dtype)) if _is_real(leaf) else leaf
        if not _is_real(leaf) or (leaf.dtype == dtype and not leaf.weak_type):
            return leaf
        return via_host(lambda xp, leaf: xp.asarray(leaf, dtype), leaf)

    return jax.tree.map(convert, tree)


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def nothing_lost(total: Float[Array, "*shape"]) -> Float[Array, "*shape"] | None:
    """The start of `kahan_sum`. Float64 has digits to spare, and does without."""
    return None if total.dtype == jnp.float64 else jnp.zeros_like(total)


def kahan_sum(total: Array, term: Array, lost: Array | None) -> tuple[Array, Array | None]:
    """`total + term` with what rounding has `lost` so far put back; and what it loses this time."""
    if lost is None:
        return total + term, None
    term += lost
    result = total + term
    return result, term - (result - total)


def is_faint(weights: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Whether underflow may have cost a weight more than rounding has."""
    limits = jnp.finfo(weights.dtype)
    return weights < limits.tiny / limits.eps


def select(condition: Bool[ArrayLike, ""], chosen: Tree, otherwise: Tree) -> Tree:
    if isinstance(condition, np.bool_):
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def take(tree: Tree, index: Any) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def ratio(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0.0) -> Float[Array, "..."]:
    """`top / bottom`, or `otherwise` where `bottom` is zero, with a finite gradient there."""
    xp = namespace(top, bottom, otherwise)
    zero = bottom == 0
    return xp.where(zero, otherwise, top / xp.where(zero, 1, bottom))


def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A logarithm that treats exact zeros as constants, so they put no NaN in a gradient."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


@jax.custom_jvp
def quick_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`jnp.log` to a rounding, in arithmetic that vectorises: in float64 XLA calls libm entry by entry."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    # Scaled by multiplying, the formula has the right derivatives even where JAX 0.10 forgets the rule below.
    halves = exponent >> 1, exponent - (exponent >> 1)
    first, second = (jax.lax.bitcast_convert_type((1023 - half) << 52, jnp.float64) for half in halves)
    mantissa = x * first * second
    z = (mantissa - 1) / (mantissa + 1)
    series = jnp.zeros_like(z)
    for power in range(21, 1, -2):
        series = (series + 2 / power) * z**2
    value = exponent.astype(x.dtype) * np.log(2) + (2 * z + z * series)
    return jnp.where(
        (x > 0) & (x < jnp.inf), value, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    )


quick_log.defjvps(lambda tangent, _, x: tangent / x)


def relative(logs: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, ""]]:
    """`logs` less the greatest, and that one. If it is `-inf` they are all zero.

    Normalise these and not `logs`: after an outlier, the log of their sum would be lost in rounding.
    """
    top = jax.lax.stop_gradient(logs.max())
    return jnp.where(jnp.isneginf(top), 0, logs - top), top


def reweighed(weights: Float[Array, " n"], logs: Float[Array, " n"]) -> tuple[Array, Float[Array, ""]]:
    """`weights * exp(logs - top)`, and `top`: the greatest of `logs` that has any weight."""
    alive = weights > 0
    top = jax.lax.stop_gradient(jnp.where(alive, logs, -jnp.inf).max())
    return weights * jnp.exp(jnp.where(alive & ~jnp.isneginf(top), logs - top, 0)), top


def sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root that treats exact zeros as constants."""
    xp = namespace(x)
    return xp.where(x == 0, 0, xp.sqrt(xp.where(x == 0, 1, x)))


def logsumexp(x: Float[Array, "..."], axis: int = -1) -> Float[Array, "..."]:
    """As SciPy's, with a zero gradient where every term is `-inf`."""
    top = jax.lax.stop_gradient(x.max(axis, keepdims=True))
    top = jnp.where(jnp.isneginf(top), 0, top)
    return log(jnp.exp(x - top).sum(axis)) + top.squeeze(axis)
