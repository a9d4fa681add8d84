"""The operator `(1 - B) ** -order`, on series that are zero before their first time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from filtrax.core import control
from filtrax.core.arrays import as_float, is_concrete, namespace
from filtrax.core.compiling import jit
from filtrax.core.constraints import require
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import require_count, require_shape
from filtrax.core.shell import require_key

# Not far past this, the weights overflow even a float64.
_GREATEST_ORDER = 1000


def weights(order: Any, count: int) -> Float[Array, " count"]:
    """The coefficients of `(1 - B) ** -order`, where `B` steps back in time.

    They start from one, and `w[k] = w[k - 1] * (k - 1 + order) / k`.

    Args:
        order: Any real number from -1000 to 1000. A negative one gives a difference.
        count: How many, from lag zero up.

    Returns:
        An array shaped `(count,)`.

    Example:
        >>> fx.fractional.weights(0.5, 3)
        Array([1.   , 0.5  , 0.375], dtype=float32)

    References:
        Hosking (1981), Fractional differencing, *Biometrika* 68, 165-176.
    """
    return _weights(_order(order), require_count("count", count))


def integrate(y: Any, order: Any) -> Float[Array, "time ..."]:
    """Fractional integration: `(1 - B) ** -order` of a series that is zero before its first time.

    It takes `O(T log T)` for `T` times, and is differentiable.

    Args:
        y: Shaped `(time, ...)`, with nothing missing.
        order: Any real number from -1000 to 1000. One gives the cumulative sum.

    Returns:
        An array shaped like `y`.

    Example:
        >>> fx.fractional.integrate([8.0, 0.0, 0.0], 0.5).round(2)
        Array([8., 4., 3.], dtype=float32)
    """
    series = as_float(y, "y")
    order = _order(order)
    if series.ndim == 0 or len(series) == 0:
        raise ValueError(f"y has shape {series.shape}, but it must hold at least one time")
    if is_concrete(series):
        require(
            np.isfinite(series),
            "y",
            np.asarray(series),
            "every later value depends on it, so it must be finite",
        )
    return _integrate(series, order)


def difference(y: Any, order: Any) -> Float[Array, "time ..."]:
    """Fractional differencing: `(1 - B) ** order` of a series, which undoes `integrate`.

    Args:
        y: Shaped `(time, ...)`, with nothing missing. It is taken as zero before its first time.
        order: Any real number from -1000 to 1000.

    Returns:
        An array shaped like `y`: the first rows are kept.

    Example:
        >>> fx.fractional.difference([1.0, 3.0, 6.0], 1.0).round(2)
        Array([1., 2., 3.], dtype=float32)
    """
    return integrate(y, -_order(order))


def noise(key: PRNGKeyArray, steps: int, memory: Any) -> Float[Array, " steps"]:
    """Simulate fractional noise: `(1 - B) ** -memory` of standard white noise that starts at time 0.

    It is not stationary from the start, and it is not the increments of fractional Brownian motion.

    Args:
        key: A random key.
        steps: The length of the series.
        memory: Any real number from -1000 to 1000. Zero gives white noise, and one a random walk.

    Returns:
        An array shaped `(steps,)`.

    Example:
        >>> white, walk = (fx.fractional.noise(jax.random.key(0), 3, memory) for memory in (0.0, 1.0))
        >>> np.allclose(walk, np.cumsum(white), atol=1e-5)
        True
    """
    memory = _order(memory, "memory")
    return integrate(
        jax.random.normal(require_key(key), (require_count("steps", steps),), memory.dtype), memory
    )


@numpy_or_jit
def guess_memory(y: Float[Array, " time"]) -> tuple[Array, Array]:
    """The memory, from a coarse scan, whose differences are least; and their scale."""
    xp = namespace(y)
    memories = xp.linspace(-0.8, 0.8, 17, dtype=y.dtype)
    squares = xp.nanmean(_convolve(xp.nan_to_num(y)[:, None], -memories) ** 2 + 0 * y[:, None], 0)
    return memories[squares.argmin()], xp.sqrt(xp.where(squares.min() > 0, squares.min(), 1))


def _order(order: Any, name: str = "order") -> Float[Array, ""]:
    value = as_float(order, name)
    require_shape(name, value, ())
    if is_concrete(value):
        given = np.asarray(value)
        require(
            abs(given) <= _GREATEST_ORDER, name, given, f"it must be finite, within {_GREATEST_ORDER} of 0"
        )
    return value


@jit
def _integrate(series: Float[Array, "time ..."], order: Float[Array, ""]) -> Float[Array, "time ..."]:
    """An FFT's rounding is relative to the largest term, so whole orders are taken directly."""
    allowed = jnp.abs(order) <= _GREATEST_ORDER
    whole = jnp.where(allowed, jnp.round(order), 0).astype(jnp.int32)
    series = _repeated(_differences, _sums, series, -whole)
    series = _convolve(series, jnp.where(allowed, order - whole, jnp.nan))
    return _repeated(_sums, _differences, series, whole)


def _sums(series: Float[Array, "time ..."]) -> Float[Array, "time ..."]:
    return series.cumsum(0)


def _differences(series: Float[Array, "time ..."]) -> Float[Array, "time ..."]:
    return jnp.diff(series, axis=0, prepend=0)


def _repeated(
    step: Callable[[Array], Array],
    inverse: Callable[[Array], Array],
    series: Float[Array, "time ..."],
    count: Int[Array, ""],
) -> Float[Array, "time ..."]:
    """`step`, `count` times if that is positive. Posed as a solve, a loop of traced length has a gradient."""

    def loop(once: Callable[[Array], Array], values: Array) -> Array:
        return control.fori_loop(0, count, lambda _, values: once(values), values)

    # With time reversed the system is symmetric, which spares JAX transposing the loop.
    return jax.lax.custom_linear_solve(
        lambda values: loop(inverse, values)[::-1],
        series[::-1],
        lambda _, values: loop(step, values[::-1]),
        symmetric=True,
    )


def _weights(order: Float[Array, "*orders"], count: int) -> Float[Array, " count *orders"]:
    xp = namespace(order)
    lags = xp.arange(1, count, dtype=order.dtype).reshape(-1, *[1] * order.ndim)
    return xp.concatenate([xp.ones_like(order)[None], xp.cumprod((lags - 1 + order) / lags, 0)])


def _convolve(series: Float[Array, "time ..."], order: Float[Array, "..."]) -> Float[Array, "time ..."]:
    """`order` broadcasts against one time of the series."""
    xp = namespace(series, order)
    size = 1 << (2 * len(series) - 1).bit_length()
    order = order.reshape((1,) * (series.ndim - 1 - order.ndim) + order.shape)
    spectra = (xp.fft.rfft(part, size, axis=0) for part in (series, _weights(order, len(series))))
    return xp.fft.irfft(xp.multiply(*spectra), size, axis=0)[: len(series)]
