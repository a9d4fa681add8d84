"""A density known at the points of a grid."""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from filtrax.core import control
from filtrax.core.arrays import as_float, log, ratio
from filtrax.core.compiling import jit
from filtrax.core.derivatives import with_value
from filtrax.distributions.weighted import Weighted

_NODES, _WEIGHTS = (part.tolist() for part in np.polynomial.legendre.leggauss(6))
_HALVINGS = 50


class Cells(NamedTuple):
    """The density between neighbouring points, as a function of the `share` of the way across."""

    start: Float[Array, "..."]
    width: Float[Array, "..."]
    left: Float[Array, "..."]
    right: Float[Array, "..."]
    bulge: Float[Array, "..."]
    """The log density rises `bulge * share * (1 - share)` above its chord."""

    def density(self, share: Float[Array, "..."]) -> Float[Array, "..."]:
        positive = (self.left > 0) & (self.right > 0)
        low, high = (jnp.log(jnp.where(positive, end, 1)) for end in (self.left, self.right))
        curved = jnp.exp(low + share * (high - low + self.bulge * (1 - share)))
        return jnp.where(positive, curved, self.left + share * (self.right - self.left))

    def mass(self, low: Array | float, high: Array | float) -> Float[Array, "..."]:
        heights = (
            weight * self.density(jnp.asarray(low + (high - low) * (node + 1) / 2, self.width.dtype))
            for node, weight in zip(_NODES, _WEIGHTS, strict=True)
        )
        return self.width * (high - low) * sum(heights) / 2

    def share_holding(self, mass: Float[Array, "..."]) -> Float[Array, "..."]:
        cells, target = jax.lax.stop_gradient((self, mass))

        def halve(step: Array, share: Array) -> Array:
            further = share + 0.5 ** (step + 1).astype(share.dtype)
            return jnp.where(cells.mass(0.0, further) <= target, further, share)

        found = control.fori_loop(0, _HALVINGS, halve, jnp.zeros_like(target))
        newton = found - ratio(self.mass(0.0, found) - mass, self.width * self.density(found))
        return with_value(newton, found)

    def at(self, index: Int[Array, "..."]) -> "Cells":
        return Cells(*(_pick(part, index) for part in self))


class Gridded(Weighted):
    """A density known at the points of a grid: the law of the state under `Grid`.

    Between points the log density is a parabola, which is exact for a Gaussian. Beyond them it is `-inf`.

    Args:
        points: An increasing array, `(*batch, count)`.
        weights: An array of that shape which sums to one along its last axis: the density at the points,
            times the trapezoid rule's widths.

    Example:
        >>> law = fx.distributions.Gridded(jnp.array([0.0, 1.0, 2.0]), jnp.array([0.25, 0.5, 0.25]))
        >>> float(law.mean), float(law.var)
        (1.0, 0.5)
    """

    _field_ranks: ClassVar[tuple[int, ...]] = (1, 1)

    @jit
    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        cells = self._cells
        index, share = self._locate(x)
        density = cells.at(index).density(_within(share)) / cells.mass(0.0, 1.0).sum(-1)
        return log(jnp.where((share < 0) | (share > 1), 0, density))

    @jit
    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        cells = self._cells
        index, share = self._locate(x)
        masses = cells.mass(0.0, 1.0)
        cell = cells.at(index)
        share = _within(share)
        below = _pick(_before(masses), index) + cell.mass(0.0, share)
        above = _pick(_before(masses[..., ::-1])[..., ::-1], index) + cell.mass(share, 1.0)
        return log(below / (below + above)), log(above / (below + above))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        batch = self._in_full()[1]
        levels = jax.random.uniform(key, (math.prod(shape), *batch), self.weights.dtype)
        return jax.vmap(self._quantile)(levels).reshape(*shape, *batch)

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        cells = self._cells
        masses = cells.mass(0.0, 1.0)
        before = _before(masses)
        target = q * masses.sum(-1)
        begun = (before <= target[..., None]) & (masses > 0)
        index = jnp.where(begun, jnp.arange(masses.shape[-1]), 0).max(-1)
        cell = cells.at(index)
        found = cell.start + cell.width * cell.share_holding(target - _pick(before, index))
        return jnp.where(jnp.isnan(target), jnp.nan, found)

    @property
    def _cells(self) -> Cells:
        density = self.weights / trapezoid_widths(self.points)
        widths = jnp.diff(self.points)
        slopes = jnp.diff(jnp.log(jnp.where(density > 0, density, 1))) / widths
        known = (density[..., :-2] > 0) & (density[..., 1:-1] > 0) & (density[..., 2:] > 0)
        bends = jnp.where(known, -jnp.diff(slopes) / (widths[..., 1:] + widths[..., :-1]), 0)
        ends = [(0, 0)] * (bends.ndim - 1) + [(1, 1)]
        bends = jnp.pad(bends, ends, "edge" if bends.shape[-1] else "constant")
        # The harmonic mean of the two ends' bends stays near the gentler, so a kink causes no overshoot.
        first = bends[..., :-1]
        second = bends[..., 1:]
        bend = ratio(2 * jnp.maximum(first * second, 0), first + second)
        return Cells(self.points[..., :-1], widths, density[..., :-1], density[..., 1:], bend * widths**2)

    def _locate(self, x: ArrayLike) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
        """The nearest cell, and the share of the way across it."""
        x = as_float(x, "x")
        index = (self.points[..., 1:-1] <= x[..., None]).sum(-1)
        start = _pick(self.points, index)
        end = _pick(self.points, index + 1)
        return index, (x - start) / (end - start)


def trapezoid_widths(points: Float[Array, "... count"]) -> Float[Array, "... count"]:
    padded = jnp.concatenate([points[..., :1], points, points[..., -1:]], -1)
    return (padded[..., 2:] - padded[..., :-2]) / 2


def _within(share: Float[Array, "..."]) -> Float[Array, "..."]:
    """`clip` would halve the derivative at a grid point."""
    return jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))


def _before(masses: Float[Array, "... cells"]) -> Float[Array, "... cells"]:
    return jnp.concatenate([jnp.zeros_like(masses[..., :1]), masses[..., :-1]], -1).cumsum(-1)


def _pick(values: Float[Array, "... count"], index: Int[Array, "..."]) -> Float[Array, "..."]:
    return jnp.vectorize(lambda row, i: row[i], signature="(n),()->()")(values, index)
