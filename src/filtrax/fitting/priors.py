"""Reading `priors`: a density for every free entry of a model, in its natural units."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core.arrays import float_type, is_concrete
from filtrax.core.compiling import jit
from filtrax.core.constraints import Box, Constraint, Real, entry_name
from filtrax.core.joint_constraints import Covariance, Generator, Stationary
from filtrax.core.model import Model
from filtrax.core.parameters import Leaf, leaves
from filtrax.distributions import Gamma, LogNormal, Uniform
from filtrax.fitting.held import Mask, named_entries

_MOST_NAMED = 6


@jax.tree_util.register_static
class _Opaque:
    """A prior that is no pytree, and may have no hash. A program serves it until its attributes change."""

    def __init__(self, law: Any) -> None:
        self.law = law
        self.identity = id(law), repr(getattr(law, "__dict__", None))

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and self.identity == other.identity


class _Term(eqx.Module):
    """One prior, on some entries of one leaf."""

    name: str = eqx.field(static=True)
    leaf: int = eqx.field(static=True)
    law: Any
    places: Any
    """Where the entries that it is handed lie in the flattened leaf, laid out as it is handed them."""
    moving: Any
    counted: Any
    """Those of them that move, and do not repeat another."""


class Priors(eqx.Module):
    terms: tuple[_Term, ...]
    narrowed: tuple[Box | None, ...] = eqx.field(static=True)
    """For each leaf, its set cut down to its priors' support, if that is smaller."""

    @classmethod
    def of(cls, priors: Any, model: Model, masks: list[Mask]) -> Self:
        found = leaves(model)
        moving = [moving_entries(leaf, free) for leaf, free in zip(found, masks, strict=True)]
        covered = [np.zeros(np.shape(leaf.value), bool) for leaf in found]
        terms = []
        for name, law in priors.items():
            if not callable(getattr(law, "log_prob", None)):
                raise ValueError(
                    f"priors[{name!r}] is a {type(law).__name__}, but it must have a log_prob that JAX can "
                    "trace, as the laws of fx.distributions and NumPyro do"
                )
            chosen = named_entries("priors", name, found)
            if not any(found[i].trainable for i, _ in chosen):
                raise ValueError(f"priors names {name!r}, which is no parameter of this model; leave it out")
            for i, index in chosen:
                if covered[i][index].any():
                    raise ValueError(f"priors gives {found[i].name} two priors, of which one is {name!r}")
                covered[i][index] = True
                if masks[i] is not False:
                    terms.append(_term(name, i, law, index, found[i], masks[i], moving[i]))
        _require_all(found, moving, covered)
        narrowed = tuple(
            _narrowed(leaf, [term for term in terms if term.leaf == i]) for i, leaf in enumerate(found)
        )
        return cls(tuple(map(_for_programs, terms)), narrowed)

    def log_prob(self, model: Model) -> Float[Array, ""]:
        return self._each(model).sum()

    def constraint_of(self, i: int, leaf: Leaf) -> Constraint:
        return self.narrowed[i] or leaf.constraint

    def bounds_a_real(self, model: Model) -> bool:
        pairs = zip(self.narrowed, leaves(model), strict=True)
        return any(box is not None and isinstance(leaf.constraint, Real) for box, leaf in pairs)

    def supporting(self, model: Model) -> Any:
        """`model`, with any free entry that its prior rules out moved to where it does not."""
        values, structure = jax.tree.flatten(model)
        for term in self.terms:
            if (box := self.narrowed[term.leaf]) is not None:
                values[term.leaf] = _inside(box, values[term.leaf], term.places, term.counted)
        return jax.tree.unflatten(structure, values)

    def require_finite(self, model: Model) -> None:
        densities = self._each(model)
        for term, density in zip(self.terms, np.asarray(densities), strict=True):
            if not np.isfinite(density):
                value = np.asarray(jax.tree.leaves(model)[term.leaf]).ravel()[np.asarray(term.places)]
                raise ValueError(
                    f"priors[{term.name!r}] has log density {density} at the start, {value.tolist()}; "
                    "start where it is finite, and check the prior's own parameters"
                )

    @jit
    def _each(self, model: Model) -> Float[Array, " terms"]:
        values = jax.tree.leaves(model)
        return jnp.array([_log_density(term, values[term.leaf]) for term in self.terms], float_type(model))


def require_priors(priors: Any) -> Mapping[str, Any]:
    if not isinstance(priors, Mapping) or not all(isinstance(name, str) for name in priors):
        raise ValueError(
            f"priors is a {type(priors).__name__}, but it must be a dict from the parameters' names to "
            'their laws, such as {"scale": fx.distributions.LogNormal(0.0, 1.0)}'
        )
    return priors


def moving_entries(leaf: Leaf, free: Mask) -> Bool[Any, "..."]:
    """The free entries, less the zeros that are structure and those that the rest determine."""
    if free is False:
        return np.zeros(np.shape(leaf.value), bool)
    xp: Any = np if is_concrete((leaf.value, free)) else jnp
    value = xp.asarray(leaf.value)
    moving = xp.broadcast_to(xp.asarray(free), value.shape)
    if isinstance(leaf.constraint, Covariance):
        varies = xp.diagonal(value, axis1=-2, axis2=-1) > 0
        return moving & varies[..., :, None] & varies[..., None, :]
    if leaf.constraint.keeps_zeros or isinstance(leaf.constraint, Generator):
        return leaf.constraint.close(moving & (value != 0))
    return moving


def distinct_entries(leaf: Leaf) -> Bool[np.ndarray, "..."]:
    """All but a covariance's upper triangle and a generator's diagonal, which only repeat the others."""
    distinct = np.ones(np.shape(leaf.value), bool)
    if isinstance(leaf.constraint, Generator):
        return ~np.eye(len(distinct), dtype=bool)
    return np.tril(distinct) if isinstance(leaf.constraint, Covariance) else distinct


def _term(name: str, i: int, law: Any, index: Any, leaf: Leaf, free: Mask, moving: Any) -> _Term:
    if is_concrete(moving) and np.broadcast_to(free, moving.shape)[index].any() and not moving[index].any():
        raise ValueError(
            f"priors names {name!r}, but a zero there is structure and stays zero; "
            "start from a value inside its range, or hold it with fixed="
        )
    distinct = distinct_entries(leaf)[index]
    places = np.arange(leaf.value.size, dtype=np.int32).reshape(leaf.value.shape)[index]
    return _Term(
        name, i, law, np.asarray(places), moving[index], moving[index] & (distinct | ~distinct.any())
    )


def _for_programs(term: _Term) -> _Term:
    return dataclasses.replace(term, law=_Opaque(term.law)) if jax.tree_util.all_leaves([term.law]) else term


def _require_all(found: list[Leaf], moving: list[Any], covered: list[np.ndarray]) -> None:
    lacking = []
    for leaf, moves, has in zip(found, moving, covered, strict=True):
        moves = np.asarray(moves) if is_concrete(moves) else np.ones_like(has)
        if moves.any() and not has.any():
            lacking.append(leaf.name)
        elif moves.any():
            left = leaf.constraint.close(moves & ~has) & distinct_entries(leaf)
            lacking += [entry_name(leaf.name, tuple(index)) for index in np.argwhere(left).tolist()]
    if lacking:
        more = f" and {len(lacking) - _MOST_NAMED} more" * (len(lacking) > _MOST_NAMED)
        raise ValueError(
            f"there is no prior for {', '.join(lacking[:_MOST_NAMED])}{more}; "
            "give every free parameter one in priors, or hold it with fixed="
        )


def _log_density(term: _Term, leaf: Array) -> Float[Array, ""]:
    law = term.law.law if isinstance(term.law, _Opaque) else term.law
    value = leaf.ravel().at[term.places].get(unique_indices=True)
    # The slope at a zero that stays one may be infinite.
    value = jnp.where(term.moving, value, jax.lax.stop_gradient(value))
    why = f"priors[{term.name!r}] does not suit a parameter of shape {value.shape}"
    try:
        density = jnp.asarray(law.log_prob(value))
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(f"{why}: {error}") from error
    shape = density.shape
    if shape != value.shape[: len(shape)]:
        raise ValueError(f"{why}: its log_prob has shape {shape}")
    # NumPyro's laws need not check their own support.
    if callable(support := getattr(law, "support", None)) and hasattr(support, "event_dim"):
        density = jnp.where(support(value), density, -jnp.inf)
    counted = term.counted.any(range(len(shape), value.ndim))
    return jnp.where(counted, density, 0).sum()


def _support(law: Any) -> tuple[Any, Any]:
    """The bounds of each entry, where the law tells them."""
    if isinstance(law, Gamma | LogNormal):
        return 0, np.inf
    if isinstance(law, Uniform):
        return law.low, law.high
    support = getattr(law, "support", None)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint  # type: ignore[union-attr]
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _narrowed(leaf: Leaf, terms: list[_Term]) -> Box | None:
    """A prior's edge inside the set would be a wall, which stalls an optimiser and diverges a sampler."""
    if not terms:
        return None
    if leaf.constraint.entrywise:
        limits = leaf.constraint.limits(())
    elif isinstance(leaf.constraint, Stationary) and leaf.value.shape[-1:] in ((), (1,)):
        limits = -1, 1
    else:
        return None
    low, high = (np.full(leaf.value.size, end, float) for end in limits)
    for term in terms:
        ends = _support(term.law)
        if is_concrete(ends) and all(_fits(np.shape(end), term.places.shape) for end in ends):
            low[term.places] = np.maximum(low[term.places], np.asarray(ends[0]))
            high[term.places] = np.minimum(high[term.places], np.asarray(ends[1]))
            if not (low < high).all():
                raise ValueError(
                    f"priors[{term.name!r}] has no mass between {limits[0]:g} and {limits[1]:g}, "
                    f"where {leaf.name} lies"
                )
    if (low == limits[0]).all() and (high == limits[1]).all():
        return None
    return Box(tuple(low.tolist()), tuple(high.tolist()), leaf.value.shape)


def _fits(shape: tuple[int, ...], into: tuple[int, ...]) -> bool:
    return len(shape) <= len(into) and all(a in (1, b) for a, b in zip(shape[::-1], into[::-1], strict=False))


@jit
def _inside(box: Box, value: Array, places: Array, counted: Array) -> Array:
    moves = jnp.zeros(value.size, bool).at[places].set(counted).reshape(value.shape)
    return jnp.where(moves, box.entered(value), value)
