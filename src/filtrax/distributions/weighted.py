"""Laws held as weighted points: a cloud of particles, or a density on a grid."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from filtrax.core import linalg
from filtrax.core.arrays import as_float, log
from filtrax.core.distribution import Distribution


class Weighted(Distribution):
    points: Float[Array, "..."]
    weights: Float[Array, "*batch count"]

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._average(self.points)

    @property
    def var(self) -> Float[Array, "..."]:
        return self._average(self._offsets**2)

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        if self.points.ndim == self.weights.ndim:
            raise AttributeError("a scalar law has var, not cov")
        return self._average(linalg.outer(self._offsets, self._offsets))

    @property
    def _offsets(self) -> Float[Array, "..."]:
        return self.points - jnp.expand_dims(self.mean, self.weights.ndim - 1)

    def _average(self, values: Array) -> Float[Array, "..."]:
        weights = self.weights.reshape(self.weights.shape + (1,) * (values.ndim - self.weights.ndim))
        return (weights * values).sum(self.weights.ndim - 1)


class Particles(Weighted):
    @property
    def effective_size(self) -> Float[Array, "*batch"]:
        """The number of equally weighted particles that would be about as good."""
        return 1 / (self.weights**2).sum(-1)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        raise NotImplementedError("particles have no density; read mean, var or quantile, or use Grid")

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        below = self.points <= jnp.expand_dims(as_float(x, "x") + 0 * self.mean, self.weights.ndim - 1)
        return log(self._average(below)), log(self._average(~below))

    def columns(self) -> dict[str, Float[Array, "..."]]:
        return super().columns() | {"effective_size": self.effective_size}

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        if self.points.ndim > self.weights.ndim:
            return jax.vmap(lambda points: Particles(points, self.weights)._quantile(q), -1, -1)(self.points)
        points, weights = jax.lax.sort_key_val(self.points, self.weights)
        cumulative = weights.cumsum(-1)
        short = (cumulative < q * cumulative[..., -1:]) | (cumulative == 0)
        return jnp.take_along_axis(points, short.sum(-1, keepdims=True), -1)[..., 0]


class Gridded(Weighted):
    """`weights` is the density at the increasing `points`, times the trapezoid rule's widths.

    Between points the density is interpolated linearly, and beyond them it is zero.
    """

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        return log(_interpolate(as_float(x, "x"), self.points, self._density, 0.0, 0.0))

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        x, cells = as_float(x, "x"), self._cells
        above = jnp.pad(cells[..., ::-1].cumsum(-1)[..., ::-1], [(0, 0)] * (cells.ndim - 1) + [(0, 1)])
        return log(_interpolate(x, self.points, self._below, 0.0, 1.0)), log(
            _interpolate(x, self.points, above, 1.0, 0.0)
        )

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        return _interpolate(q, self._below, self.points, None, None)

    @property
    def _density(self) -> Float[Array, "*batch count"]:
        return self.weights / trapezoid_widths(self.points)

    @property
    def _cells(self) -> Float[Array, "*batch count-1"]:
        return jnp.diff(self.points) * (self._density[..., 1:] + self._density[..., :-1]) / 2

    @property
    def _below(self) -> Float[Array, "*batch count"]:
        return jnp.pad(self._cells.cumsum(-1), [(0, 0)] * (self.points.ndim - 1) + [(1, 0)])


def trapezoid_widths(points: Float[Array, "... count"]) -> Float[Array, "... count"]:
    padded = jnp.concatenate([points[..., :1], points, points[..., -1:]], -1)
    return (padded[..., 2:] - padded[..., :-2]) / 2


def _interpolate(x: Array, nodes: Array, values: Array, left: float | None, right: float | None) -> Array:
    return jnp.vectorize(lambda x, xp, fp: jnp.interp(x, xp, fp, left, right), signature="(),(n),(n)->()")(
        x, nodes, values
    )
