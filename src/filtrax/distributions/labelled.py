"""Particles on the whole numbers, for a state that starts among a few labels and may leave them."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from filtrax.core.arrays import as_float, log
from filtrax.distributions.categorical import Categorical
from filtrax.distributions.weighted import Particles


class LabelledParticles(Categorical):
    """`probs` covers the first labels, and need not add to one. All else counts every particle."""

    particles: Particles
    _field_ranks: ClassVar[tuple[int, ...]] = ()

    @property
    def mean(self) -> Float[Array, "*batch"]:
        return self.particles.mean

    @property
    def var(self) -> Float[Array, "*batch"]:
        return self.particles.var

    @property
    def effective_size(self) -> Float[Array, "*batch"]:
        return self.particles.effective_size

    @property
    def mode(self) -> Int[Array, "*batch"]:
        points, weights = jax.lax.sort_key_val(self.particles.points, self.particles.weights)
        cumulative = weights.cumsum(-1)
        starts = points != jnp.roll(points, 1, -1)
        before = jax.lax.cummax(jnp.where(starts, cumulative - weights, 0), points.ndim - 1)
        return jnp.take_along_axis(points, (cumulative - before).argmax(-1)[..., None], -1)[..., 0].astype(
            int
        )

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        chosen = self.particles.points == as_float(x, "x")[..., None]
        return log(jnp.where(chosen, self.particles.weights, 0).sum(-1))

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        return self.particles.log_tails(x)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return self.particles.sample(key, shape).astype(jnp.int32)

    def columns(self) -> dict[str, Float[Array, "..."]]:
        return super().columns() | self.particles.columns()

    def _quantiles(self, levels: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.particles._quantiles(levels)

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.particles._quantile(q)
