"""The likelihoods of many series under one chain, with the series along the processor's vector lanes.

Densities go in unscaled, and the probabilities are normalised only every few steps, which leaves little but
one `exp` for each state. A series that leaves the range in which this is exact gets NaN.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.arrays import quick_log
from filtrax.core.batching import map_rows
from filtrax.core.driver import ticks_of
from filtrax.core.linalg import add_outers, matmul
from filtrax.core.recursion import Tick

LEAST_SERIES = 8
_MOST_LANES = 48
_MOST_UNROLLED_STATES = 8
_STRIDE = 8
_MOST_LOG_DENSITY = 20.0


def logliks(chain: Any, ys: Float[Array, "batch time ..."]) -> Float[Array, " batch"]:
    """`chain` is a `ChainRecursion` with one transition matrix."""
    groups = -(-len(ys) // _MOST_LANES)
    lanes = -(-len(ys) // groups)
    rows = jnp.minimum(jnp.arange(groups * lanes), len(ys) - 1).reshape(groups, lanes)
    found = map_rows(lambda rows: _abreast(chain, ys[rows]), rows, always_loop_on_cpu=True)
    return found.ravel()[: len(ys)]


def _abreast(chain: Any, ys: Float[Array, "lanes time ..."]) -> Float[Array, " lanes"]:
    padding = [(0, 0), (0, -ys.shape[1] % _STRIDE)] + [(0, 0)] * (ys.ndim - 2)
    ticks = jax.vmap(functools.partial(ticks_of, chain), out_axes=1)(
        jnp.pad(ys, padding, constant_values=jnp.nan)
    )
    # Above this total, whatever underflowed within a stride is a rounding of each predicted probability.
    limits = jnp.finfo(ys.dtype)
    least = float(limits.tiny / limits.eps) * math.exp(_STRIDE * _MOST_LOG_DENSITY) / chain.transition.min()
    product = matmul if len(chain.initial) > _MOST_UNROLLED_STATES else add_outers

    def step(probs: Float[Array, "k lanes"], tick: Tick) -> tuple[Array, None]:
        logs = jax.vmap(chain.log_densities, out_axes=1)(tick)
        joint = probs * jnp.exp(jnp.where(logs > _MOST_LOG_DENSITY, jnp.nan, logs))
        return product(chain.transition.T, joint), None

    def stride(state: tuple[Array, Array], ticks: Tick) -> tuple[tuple[Array, Array], None]:
        probs, _ = jax.lax.scan(step, state[0], ticks)
        total = functools.reduce(jnp.add, list(probs))
        return (probs * (1 / total), state[1] + jnp.where(total >= least, quick_log(total), jnp.nan)), None

    start = jnp.tile(chain.initial[:, None], (1, len(ys))), jnp.zeros(len(ys), ys.dtype)
    strides = jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // _STRIDE, _STRIDE, *leaf.shape[1:]), ticks)
    return jax.lax.scan(stride, start, strides)[0][1]
