"""The even mixture of many laws of one kind, in that kind's own form where it has one."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core.arrays import on_device, ratio
from filtrax.core.compiling import jit
from filtrax.core.distribution import Distribution
from filtrax.core.markov import Undescribed
from filtrax.core.parameters import replace
from filtrax.distributions import Categorical, Gridded, Mixture, Particles
from filtrax.distributions.labelled import LabelledParticles
from filtrax.distributions.wrapped import Wrapped, wrapped
from filtrax.models.long_memory.orbits import Orbits
from filtrax.models.switching.recursion import RegimeMixture

# Of all the draws' particles or components together. Their error is then well below that of the draws.
_MOST_PARTS = 16384
_LEAST_PARTS_EACH = 16
_POINTS = 256
_NEGLIGIBLE = 1e-10
_GOLDEN = 0.6180339887498949


def compact(law: Any, index: int, count: int) -> Any:
    """What is worth keeping, on the host, of the law of draw `index` among `count`."""
    law = jax.tree.map(np.asarray, law._in_full()[0])
    if isinstance(law, LabelledParticles):
        return replace(law, particles=compact(law.particles, index, count))
    if isinstance(law, Wrapped):
        return replace(law, unwrapped=compact(law.unwrapped, index, count))
    if isinstance(law, Gridded):
        return replace(law, points=law.points[0].copy())
    most = max(_MOST_PARTS // count, _LEAST_PARTS_EACH)
    if type(law) not in (Particles, Mixture) or law.weights.shape[1] <= most:
        return law
    # Systematic resampling, with the draws' offsets spread evenly between them.
    levels = (np.arange(most) + (0.5 + index * _GOLDEN) % 1) / most
    chosen = np.array([np.searchsorted(row, levels * row[-1]) for row in law.weights.cumsum(1, float)])
    picked = jax.tree.map(lambda leaf: leaf[np.arange(len(chosen))[:, None], chosen], law)
    return replace(picked, weights=np.full_like(picked.weights, 1 / most))


def pooled(laws: Sequence[Any]) -> Distribution:
    """`laws` come from `compact`, and have time leading."""
    first = laws[0]
    if isinstance(first, Categorical):
        probs = on_device(np.mean([law.probs for law in laws], 0))
        if isinstance(first, LabelledParticles):
            return replace(first, probs=probs, particles=pooled([law.particles for law in laws]))
        return Categorical(probs)
    if isinstance(first, Gridded):
        return _regridded(laws)
    if isinstance(first, Undescribed):
        return first
    if isinstance(first, Wrapped):
        return _rewrapped(pooled([law.unwrapped for law in laws]), first.angles, first.shape)
    if isinstance(first, Orbits):  # every draw weighs the same orbits
        return on_device(jax.tree.map(_mean_or_any, *laws))
    if isinstance(first, RegimeMixture):
        return _by_regime(jax.tree.map(lambda *leaves: np.stack(leaves, 2), *laws))
    if isinstance(first, Particles | Mixture):
        joined = jax.tree.map(lambda *leaves: np.concatenate(leaves, 1), *laws)
        return on_device(replace(joined, weights=joined.weights / len(laws)))
    stacked = on_device(jax.tree.map(lambda *leaves: np.stack(leaves, 1), *laws))
    example = next(leaf for leaf in jax.tree.leaves(stacked) if leaf.dtype.kind == "f")
    return Mixture(on_device(np.full(example.shape[:2], 1 / len(laws), example.dtype)), stacked)


_rewrapped = jit(wrapped)


def _mean_or_any(*leaves: np.ndarray) -> Any:
    if leaves[0].dtype == bool:
        return np.any(leaves, 0)
    # Points that all the draws share must not be rounded.
    return np.where(np.equal(leaves, leaves[0]).all(0), leaves[0], np.mean(leaves, 0))


@jit
def _by_regime(laws: RegimeMixture) -> RegimeMixture:
    """Merged by moments within each regime, as the filter's own laws are. Its axes are time, regime, draw."""
    totals = laws.weights.sum(2, keepdims=True)
    merged = Mixture(ratio(laws.weights, totals, 1 / laws.weights.shape[2]), laws.components)
    kind: Any = type(laws.components)
    return RegimeMixture(
        laws.weights.mean(2), kind(merged.mean, merged.cov if merged._is_vector else merged.var)
    )


def _regridded(laws: Sequence[Gridded]) -> Gridded:
    """Each draw has a grid of its own, so each time gets a new one that spans them all."""

    def ends(law: Gridded) -> Float[np.ndarray, "2 time"]:
        held = law.weights > _NEGLIGIBLE
        last = len(law.points) - 1
        places = held.argmax(1) - 1, last - held[:, ::-1].argmax(1) + 1
        return np.asarray(law.points)[np.clip(places, 0, last)]

    lows, highs = np.stack([ends(law) for law in laws], 1)
    points = np.linspace(lows.min(0), highs.max(0), _POINTS, axis=1, dtype=lows.dtype)
    edges = np.concatenate([points[:, :1], (points[:, 1:] + points[:, :-1]) / 2, points[:, -1:]], 1)
    weights: Any = sum(np.asarray(_masses(law.points, law.weights, edges)) for law in laws)
    return Gridded(*on_device((points, weights / np.sum(weights, 1, keepdims=True))))


@jit
def _masses(points: Array, weights: Array, edges: Any) -> Float[Array, "time cells"]:
    def between(weights: Array, edges: Array) -> Array:
        below, above = map(jnp.exp, Gridded(points, weights).log_tails(edges))
        return jnp.maximum(jnp.where(below[1:] < 0.5, jnp.diff(below), -jnp.diff(above)), 0)

    return jax.vmap(between)(weights, edges)
