"""Unconstrained coordinates for a model's free parameters, as one vector that is zero at the model."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core.arrays import namespace
from filtrax.core.compiling import Packed, jit
from filtrax.core.constraints import Anchor, Constraint
from filtrax.core.model import Model
from filtrax.core.parameters import leaves
from filtrax.fitting.problem import Problem


class Bijector:
    """From that vector to the model. Each entry of each leaf that is not wholly held has a coordinate."""

    def __init__(self, model: Model, problem: Problem) -> None:
        self.anchor = model
        self.problem = problem
        self.parts: dict[int, tuple[Constraint, Anchor]] = {}
        for i, (leaf, free) in enumerate(zip(leaves(model), problem.free_entries.masks(), strict=True)):
            if free is not False:
                free = jnp.broadcast_to(free, leaf.value.shape)
                anchor = Anchor(leaf.value, free, leaf.owner.unit_of(leaf.field), problem.floor)
                self.parts[i] = problem.constraint_of(i, leaf), anchor
        self.active = self._flags(lambda constraint, anchor: constraint.active(anchor))
        self.origin = jnp.zeros(self.active.shape, problem.level.dtype)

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
        point = point if self.problem.units is None else point * self.problem.units
        for i, step in _split(self.anchor, self.problem, jnp.where(self.active, point, 0)).items():
            constraint, anchor = self.parts[i]
            values[i] = jnp.where(anchor.free, constraint.move(anchor, step), anchor.value)
        moved = jax.tree.unflatten(structure, values)
        if self.problem.priors is not None and self.problem.priors.bounds_a_real(moved):
            return moved  # what follows would carry it over its bounds
        free = self.problem.free_entries.like(moved)
        moved = moved.compensated(self.anchor, free, self.problem.level)
        return (
            moved
            if self.problem.scales is None
            else moved._for_scales(self.anchor, free, self.problem.scales)
        )

    def _flags(self, of_leaf: Callable[[Constraint, Anchor], Array]) -> Bool[Array, " coordinates"]:
        return jnp.concatenate(
            [jnp.zeros(0, bool), *(of_leaf(*part).ravel() for part in self.parts.values())]
        )


class Position(NamedTuple):
    """A point as a model, and what is true of each coordinate at the anchor."""

    model: Any
    slope: Float[Array, " coordinates"]
    """How the parameters, in natural units and laid out as the coordinates are, change along a direction."""
    free: Bool[Array, " coordinates"]
    active: Bool[Array, " coordinates"]
    bounded: Bool[Array, " coordinates"]
    on_floor: Bool[Array, " coordinates"]


def origin_of(anchor: Model, problem: Problem) -> Any:
    """The anchor's own coordinates, as NumPy's zeros."""
    return np.zeros(sum(value.size for value in _moving(anchor, problem).values()), problem.level.dtype)


def entries(model: Model, problem: Problem) -> Float[Array, " coordinates"]:
    """The parameters in natural units, laid out as the coordinates are. NumPy's for NumPy's."""
    values = [value.ravel() for value in _moving(model, problem).values()]
    return namespace(*values).concatenate(values) if values else origin_of(model, problem)


def uneven(like: Float[Array, " coordinates"]) -> Any:
    """A direction that shares no symmetry with any model: entries of unlike sizes, from a quarter to one."""
    places = np.arange(len(like))
    return ((0.625 + 0.375 * np.cos(2.4 * places + 1)) * (-1) ** places).astype(like.dtype)


def locate(anchor: Model, problem: Problem, point: Any = None) -> Position:
    """All that a fit asks of its coordinates outside the likelihood, so that one small program serves."""
    origin = origin_of(anchor, problem)
    return _locate(Packed.of((anchor, problem.without_data())), origin if point is None else point, origin)


def slopes(anchor: Model, problem: Problem, directions: Float[Array, "rows coordinates"]) -> Array:
    """`Position.slope` at the anchor, along each row. NumPy's for NumPy's."""
    along = functools.partial(
        _locate, Packed.of((anchor, problem.without_data())), origin_of(anchor, problem)
    )
    if namespace(directions) is np:
        return np.stack([along(direction).slope for direction in directions])  # type: ignore[return-value]
    return jax.vmap(lambda direction: along(direction).slope)(directions)


def spread(anchor: Model, problem: Problem, vector: Array) -> Any:
    """A value for each coordinate, as a pytree shaped like the model; zero for held leaves."""
    values, structure = jax.tree.flatten(anchor)
    parts = _split(anchor, problem, vector)
    zeros = namespace(vector).zeros
    filled = [
        parts.get(i, zeros(getattr(value, "shape", ()), vector.dtype)) for i, value in enumerate(values)
    ]
    return jax.tree.unflatten(structure, filled)


@jit
def _locate(given: Packed, point: Array, direction: Array) -> Position:
    anchor, problem = given.unpacked()
    bijector = Bijector(anchor, problem)

    def in_units(point: Array) -> tuple[Array, Packed]:
        model = bijector.model(point)
        return jnp.asarray(entries(model, problem)), Packed.of(model)

    _, slope, model = jax.jvp(in_units, (point,), (direction,), has_aux=True)
    return Position(
        model.unpacked(), slope, bijector.free, bijector.active, bijector.bounded, bijector.on_floor
    )


def _moving(model: Model, problem: Problem) -> dict[int, Array]:
    """The leaves that have coordinates, by position."""
    pairs = zip(jax.tree.leaves(model), problem.free_entries.wholly, strict=True)
    return {i: value for i, (value, free) in enumerate(pairs) if free is not False}


def _split(anchor: Model, problem: Problem, vector: Array) -> dict[int, Array]:
    pieces = {}
    start = 0
    for i, value in _moving(anchor, problem).items():
        pieces[i] = vector[start : start + value.size].reshape(value.shape)
        start += value.size
    return pieces
