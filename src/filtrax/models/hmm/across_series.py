"""The likelihoods of many series under one chain, vectorised across the series.

Densities go in unscaled, and the probabilities are normalised only every few steps, which leaves little but
one `exp` for each state. A series that leaves the range in which this is exact gets NaN.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core import control
from filtrax.core.arrays import quick_log
from filtrax.core.batching import map_rows
from filtrax.core.linalg import add_outers, matmul
from filtrax.core.recursion import StepData
from filtrax.core.scan import Series, step_data
from filtrax.models.hmm.recursion import ChainRecursion

LEAST_SERIES = 8
_MOST_AT_ONCE = 48
_MOST_UNROLLED_STATES = 8
_STRIDE = 8
_MOST_LOG_DENSITY = 20.0


def logliks(chain: ChainRecursion, ys: Float[Array, "batch time ..."]) -> Float[Array, " batch"]:
    """`chain` must have one transition matrix for all times."""
    groups = -(-len(ys) // _MOST_AT_ONCE)
    size = -(-len(ys) // groups)
    rows = jnp.minimum(jnp.arange(groups * size), len(ys) - 1).reshape(groups, size)
    found = map_rows(lambda rows: _group_logliks(chain, ys[rows]), rows, on_any_jax=True)
    return found.ravel()[: len(ys)]


def _group_logliks(chain: ChainRecursion, ys: Float[Array, "series time ..."]) -> Float[Array, " series"]:
    padding = [(0, 0), (0, -ys.shape[1] % _STRIDE)] + [(0, 0)] * (ys.ndim - 2)
    data = jax.vmap(lambda y: step_data(chain, Series(y)), out_axes=1)(
        jnp.pad(ys, padding, constant_values=jnp.nan)
    )
    # Above this total, whatever underflowed within a stride is a rounding of each predicted probability.
    limits = jnp.finfo(ys.dtype)
    least = float(limits.tiny / limits.eps) * math.exp(_STRIDE * _MOST_LOG_DENSITY) / chain.transition.min()
    product = matmul if len(chain.initial) > _MOST_UNROLLED_STATES else add_outers

    def step(probs: Float[Array, "k series"], data: StepData) -> tuple[Array, None]:
        logs = jax.vmap(chain.log_densities, out_axes=1)(data)
        joint = probs * jnp.exp(jnp.where(logs > _MOST_LOG_DENSITY, jnp.nan, logs))
        return product(chain.transition.T, joint), None

    def stride(state: tuple[Array, Array], data: StepData) -> tuple[tuple[Array, Array], None]:
        probs, _ = control.scan(step, state[0], data)
        total = functools.reduce(jnp.add, list(probs))
        return (probs * (1 / total), state[1] + jnp.where(total >= least, quick_log(total), jnp.nan)), None

    start = jnp.tile(chain.initial[:, None], (1, len(ys))), jnp.zeros(len(ys), ys.dtype)
    strides = jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // _STRIDE, _STRIDE, *leaf.shape[1:]), data)
    return control.scan(stride, start, strides)[0][1]
