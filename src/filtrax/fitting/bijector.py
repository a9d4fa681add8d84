"""Unconstrained coordinates for a model's free parameters, as one vector that is zero at the model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from filtrax.core.constraints import Anchor, Constraint
from filtrax.core.model import Model
from filtrax.core.parameters import leaves
from filtrax.fitting.problem import Problem


class Bijector:
    """From that vector to the model. Each entry of each leaf that is not wholly held has a coordinate."""

    def __init__(self, model: Model, problem: Problem, floored: bool = True) -> None:
        self.anchor = model
        self.problem = problem
        self.floored = floored
        self.parts: dict[int, tuple[Constraint, Anchor]] = {}
        for i, (leaf, free) in enumerate(zip(leaves(model), problem.free_entries.masks(), strict=True)):
            if free is not False:
                free = jnp.broadcast_to(free, leaf.value.shape)
                anchor = Anchor(leaf.value, free, leaf.owner.unit_of(leaf.field), problem.floor)
                self.parts[i] = leaf.constraint, anchor
        self.active = self._flags(lambda constraint, anchor: constraint.active(anchor))
        self.origin = jnp.zeros(self.active.shape, problem.y.dtype)

    @property
    def free(self) -> Bool[Array, " coordinates"]:
        return self._flags(lambda constraint, anchor: anchor.free)

    @property
    def bounded(self) -> Bool[Array, " coordinates"]:
        return self._flags(lambda constraint, anchor: constraint.bounded(anchor))

    @property
    def on_floor(self) -> Bool[Array, " coordinates"]:
        return self._flags(lambda constraint, anchor: constraint.on_floor(anchor))

    def model(self, point: Float[Array, " coordinates"]) -> Any:
        values, structure = jax.tree.flatten(self.anchor)
        for i, step in self._split(jnp.where(self.active, point, 0)).items():
            constraint, anchor = self.parts[i]
            if not self.floored:
                anchor = anchor._replace(floor=jnp.zeros_like(anchor.floor))
            values[i] = jnp.where(anchor.free, constraint.move(anchor, step), anchor.value)
        moved = jax.tree.unflatten(structure, values)
        return moved.compensated(self.anchor, self.problem.free_entries.like(moved), self.problem.level)

    def loss(self, point: Float[Array, " coordinates"]) -> Float[Array, ""]:
        return -self.problem.loglik(self.model(point))

    def entries(self, point: Float[Array, " coordinates"]) -> Float[Array, " coordinates"]:
        """The parameters in natural units, laid out as the coordinates are."""
        values = jax.tree.leaves(self.model(point))
        return jnp.concatenate([self.origin[:0], *(values[i].ravel() for i in self.parts)])

    def spread(self, vector: Array) -> Any:
        """A value for each coordinate, as a pytree shaped like the model; zero for held leaves."""
        values, structure = jax.tree.flatten(self.anchor)
        parts = self._split(vector)
        filled = [
            parts.get(i, jnp.zeros(getattr(value, "shape", ()), vector.dtype))
            for i, value in enumerate(values)
        ]
        return jax.tree.unflatten(structure, filled)

    def _flags(self, of_leaf: Callable[[Constraint, Anchor], Array]) -> Bool[Array, " coordinates"]:
        return jnp.concatenate(
            [jnp.zeros(0, bool), *(of_leaf(*part).ravel() for part in self.parts.values())]
        )

    def _split(self, vector: Array) -> dict[int, Array]:
        pieces = {}
        start = 0
        for i, (_, anchor) in self.parts.items():
            pieces[i] = vector[start : start + anchor.value.size].reshape(anchor.value.shape)
            start += anchor.value.size
        return pieces
