"""The draws of `jax.random` for a key, by arithmetic that a CPU vectorises.

On a CPU, JAX makes each Threefry hash a loop of five turns through memory, and its float64 normal quantile
calls libm entry by entry. Any other generator, or setting that changes the draws, is left to JAX.

References:
    Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from filtrax.core.control import varying_together
from filtrax.core.platforms import by_platform

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# Fewer draws do not repay compiling a loop for each stage.
_FEWEST_STAGED = 64

# `sqrt(2) erfinv(x) / x` as a ratio of polynomials in `-log(1 - x**2)`, constant terms first. They are a
# least-squares fit in 60 digits, and their relative error is under 3e-16 at every float64 between -1 and 1.
_NUMERATOR = (
    1.2533141373155003,
    0.6212267984959237,
    0.18556928401749997,
    0.04086283366312461,
    0.006821166125280235,
    0.0009015466810133037,
    9.561704020076493e-05,
    8.156483407760869e-06,
    5.630886873616361e-07,
    3.186907314545361e-08,
    1.4724886504254158e-09,
    4.5928463213734676e-11,
    1.5943711880877802e-12,
    1.2611228618607325e-14,
    9.292474105984952e-18,
)
_DENOMINATOR = (
    1.0,
    0.23386788347775403,
    0.07380436100654074,
    0.012868992710653919,
    0.0018722827624384163,
    0.00023711834239890597,
    1.9806161539339193e-05,
    1.7528764391736381e-06,
    9.174254876595866e-08,
    5.667051879555599e-09,
    1.7411603093318948e-10,
    6.982195678305352e-12,
    1.2643570438284412e-13,
    3.644731851377203e-16,
)


def fold_in(key: PRNGKeyArray, number: Int[Array, ""] | int) -> PRNGKeyArray:
    """`jax.random.fold_in`."""
    if not _is_threefry(key):
        return jax.random.fold_in(key, number)
    words = _threefry(jax.random.key_data(key), jnp.asarray(number).astype(jnp.uint32))
    return jax.random.wrap_key_data(lax.optimization_barrier(jnp.stack(words)), impl="threefry2x32")


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "*shape"]:
    """`jax.random.uniform`."""
    return _draw(key, tuple(shape), np.dtype(dtype), _uniform, jax.random.uniform)


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "*shape"]:
    """`jax.random.normal`: to rounding in float64, and to the bit in float32."""
    return _draw(key, tuple(shape), np.dtype(dtype), _normal, jax.random.normal)


def tied(key: PRNGKeyArray, *parameters: Array) -> tuple[Any, ...]:
    """The arguments, for a sampler that branches by platform.

    Or JAX 0.10 would lift a constant key's part of the branches out of a differentiated loop, and fail.
    """
    return lax.optimization_barrier(varying_together((key, *parameters)))


def signed_quantile(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The standard normal quantile at `(1 + x) / 2`, in float64."""
    depth = _staged(-_log((1 - x) * (1 + x)))
    return x * _polynomial(_NUMERATOR, depth) / _polynomial(_DENOMINATOR, depth)


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _draw(
    key: PRNGKeyArray,
    shape: tuple[int, ...],
    dtype: np.dtype,
    ours: Callable[..., Array],
    theirs: Callable[..., Array],
) -> Float[Array, "*shape"]:
    config: Any = jax.config
    usual = config.jax_threefry_partitionable and getattr(config, "jax_legacy_random_uniform", True)
    if not (usual and _is_threefry(key) and dtype in (np.float32, np.float64) and math.prod(shape) < 2**32):
        return theirs(key, shape, dtype)
    return by_platform(
        key,
        cpu=lambda key: ours(jax.random.key_data(key), math.prod(shape), dtype).reshape(shape),
        default=lambda key: theirs(key, shape, dtype),
    )


def _is_threefry(key: PRNGKeyArray) -> bool:
    return jax.random.key_impl(key) == "threefry2x32" and jax.random.key_data(key).shape == (2,)


def _uniform(key: UInt32[Array, "2"], size: int, dtype: np.dtype) -> Float[Array, " size"]:
    high, low = _threefry(key, jnp.arange(size, dtype=jnp.uint32))
    bits = high ^ low if dtype == np.float32 else high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)
    mantissa = bits >> (np.finfo(dtype).nexp + 1)
    one = np.ones((), dtype).view(bits.dtype)
    return lax.bitcast_convert_type(mantissa | one, dtype) - 1


def _normal(key: UInt32[Array, "2"], size: int, dtype: np.dtype) -> Float[Array, " size"]:
    least = np.nextafter(np.array(-1, dtype), np.array(0, dtype))
    x = 2 * _uniform(key, size, dtype) + least
    return np.float32(math.sqrt(2)) * lax.erf_inv(x) if dtype == np.float32 else signed_quantile(x)


@jax.jit
def _threefry(key: UInt32[Array, "2"], counts: UInt32[Array, "*shape"]) -> tuple[Array, Array]:
    """The two words that Threefry-2x32, with 20 rounds, makes of each count."""
    words = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high = lax.broadcast(words[0], counts.shape)
    low = lax.add(counts, words[1])
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            high = lax.add(high, low)
            left = lax.shift_left(low, np.uint32(bits))
            right = lax.shift_right_logical(low, np.uint32(32 - bits))
            low = lax.bitwise_xor(high, lax.bitwise_or(left, right))
        high = _staged(lax.add(high, words[group % 3]))
        low = _staged(lax.add(low, lax.add(words[(group + 1) % 3], np.uint32(group))))
    return high, low


def _staged(values: Array) -> Array:
    """End the compiler's loop here: a processor overlaps the turns of a short loop, but not of a long one."""
    return lax.optimization_barrier(values) if values.size >= _FEWEST_STAGED else values


def _log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """In half the time of `quick_log`, since `x` is positive and has no derivative."""
    root = np.sqrt(0.5).view(np.int64)
    bits = lax.bitcast_convert_type(x, jnp.int64) - root
    exponent = (bits >> 32).astype(jnp.int32) >> 20
    mantissa = lax.bitcast_convert_type((bits & (2**52 - 1)) + root, x.dtype)
    z = (mantissa - 1) / (mantissa + 1)
    series = _polynomial([2 / odd for odd in range(1, 21, 2)], z * z)
    return exponent.astype(x.dtype) * math.log(2) + z * series


def _polynomial(coefficients: Sequence[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """By Horner's rule on the even and the odd terms, which need not wait for each other."""
    square = x * x

    def horner(terms: Sequence[Any]) -> Any:
        return functools.reduce(lambda total, term: total * square + term, reversed(terms))

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])
