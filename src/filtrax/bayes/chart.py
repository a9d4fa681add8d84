"""A one-to-one map from unconstrained coordinates onto a model's free parameters, and its Jacobian.

A fit's coordinates need only reach the maximum. A density's must cover the set exactly once.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core import linalg
from filtrax.core.arrays import float_type, ratio, sqrt
from filtrax.core.compiling import jit
from filtrax.core.constraints import Anchor, Constraint, Positive, Variance
from filtrax.core.joint_constraints import Covariance, Generator, Probabilities
from filtrax.core.model import Model
from filtrax.core.parameters import BY_NAME, Leaf, leaves
from filtrax.fitting.held import Mask
from filtrax.fitting.priors import Priors, moving_entries


class _HeldCovariance(Covariance):
    """By variances and correlations, since a Cholesky factor's entries cannot keep a covariance fixed.

    With three or more rows that also reaches indefinite matrices, where the density is zero.
    """

    def active(self, anchor: Anchor) -> Bool[Array, "..."]:
        return jnp.tril(anchor.free)

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        before = sqrt(linalg.diagonal(anchor.value))
        after = before * jnp.exp(linalg.diagonal(step) / 2)
        on_diagonal = jnp.eye(step.shape[-1], dtype=bool)
        correlation = jnp.where(on_diagonal, 0, ratio(anchor.value, linalg.outer(before, before)))
        turned = jnp.tanh(jnp.arctanh(correlation) + step + step.mT)
        return jnp.where(on_diagonal, 1, turned) * linalg.outer(after, after)


_HELD_COVARIANCE = _HeldCovariance()


class _Part(eqx.Module):
    """One leaf's share of the coordinates."""

    leaf: int = eqx.field(static=True)
    constraint: Constraint = eqx.field(static=True)
    moving: Bool[Any, "..."]
    places: tuple[int, ...] = eqx.field(static=True)
    """The entries, in the flattened leaf, that have a coordinate. The prior is a density in them."""

    def at(self, leaf: Leaf, position: Float[Array, " own"]) -> tuple[Array, Float[Array, ""]]:
        """The leaf's value, and the log of the volume that a unit of these coordinates maps to."""
        anchor = Anchor(leaf.value, self.moving, leaf.owner.unit_of(leaf.field))
        places = np.array(self.places)

        def value_at(position: Array) -> Array:
            step = jnp.zeros(leaf.value.size, position.dtype).at[places].set(position, unique_indices=True)
            moved = self.constraint.move(anchor, step.reshape(leaf.value.shape))
            return jnp.where(self.moving, moved, leaf.value)

        def entries(position: Array) -> Array:
            return value_at(position).ravel().at[places].get(unique_indices=True)

        value = value_at(position)
        if isinstance(self.constraint, Probabilities | Generator):
            return value, self._log_volume_of_rows(value)
        if self.constraint.entrywise or len(places) == 1:
            slopes = jax.jvp(entries, (position,), (jnp.ones_like(position),))[1]
            return value, jnp.log(jnp.abs(slopes)).sum()
        return value, jnp.linalg.slogdet(jax.jacfwd(entries)(position))[1]

    def _log_volume_of_rows(self, value: Array) -> Float[Array, ""]:
        """In closed form, since a chain of `k` states has `k (k - 1)` coordinates."""
        shares = self.moving
        has_fixed_total = shares.any(-1)
        if isinstance(self.constraint, Generator):
            has_fixed_total &= ~jnp.diag(shares)
            shares &= ~jnp.eye(len(value), dtype=bool)
        totals = jnp.where(has_fixed_total, jnp.where(shares, value, 0).sum(-1), 1)
        return jnp.log(jnp.where(shares, value, 1)).sum() - jnp.log(totals).sum()


class Chart(eqx.Module):
    """Its coordinates are zero at `anchor`, and there is one for each degree of freedom."""

    anchor: Model
    parts: tuple[_Part, ...]

    @classmethod
    def of(cls, anchor: Model, masks: list[Mask], priors: Priors) -> Self:
        parts = []
        for i, (leaf, free) in enumerate(zip(leaves(anchor), masks, strict=True)):
            if not (moving := moving_entries(leaf, free)).any():
                continue
            constraint = _one_to_one(priors.constraint_of(i, leaf), leaf, moving)
            active = moving if constraint.entrywise else _active(constraint, leaf.value, moving)
            parts.append(_Part(i, constraint, np.array(moving), tuple(np.flatnonzero(active).tolist())))
        return cls(anchor, tuple(parts))

    @property
    def size(self) -> int:
        return sum(len(part.places) for part in self.parts)

    @property
    def origin(self) -> Float[np.ndarray, " coordinates"]:
        return np.zeros(self.size, float_type(self.anchor))

    def at(self, position: Float[Array, " coordinates"]) -> tuple[Any, Float[Array, ""]]:
        """The model, and the logarithm of the Jacobian determinant."""
        found = leaves(self.anchor)
        values, structure = jax.tree.flatten(self.anchor)
        ends = np.cumsum([len(part.places) for part in self.parts])
        log_volume = jnp.zeros((), position.dtype)
        for part, own in zip(self.parts, jnp.split(position, ends[:-1]), strict=True):
            values[part.leaf], volume = part.at(found[part.leaf], own)
            log_volume += volume
        return jax.tree.unflatten(structure, values), log_volume


def _one_to_one(constraint: Constraint, leaf: Leaf, moving: Bool[np.ndarray, "..."]) -> Constraint:
    """Without a variance floor, or the square by which a fit reaches a variance of zero."""
    if isinstance(constraint, Positive | Variance):
        return BY_NAME["positive"]
    if isinstance(constraint, Covariance):
        held = moving_entries(leaf, True) & ~moving & ~np.eye(moving.shape[-1], dtype=bool)
        return _HELD_COVARIANCE if held.any() else BY_NAME["covariance"]
    return constraint


@jit
def _active(constraint: Constraint, value: Array, moving: Array) -> Bool[Array, "..."]:
    return constraint.active(Anchor(value, moving))
