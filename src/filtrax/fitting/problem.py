"""What a fit is asked: the data, the entries that may move, and the likelihood."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from filtrax.core.arrays import epsilon
from filtrax.core.inference import Plan, likelihood
from filtrax.core.model import Method, Model, recursion_for
from filtrax.core.scan import Series
from filtrax.fitting.data_summary import summarise
from filtrax.fitting.held import Mask


class FreeEntries(eqx.Module):
    """Which entries may move. Wholly free and wholly held leaves are known at compile time."""

    wholly: tuple[bool | None, ...] = eqx.field(static=True)
    partly: tuple[Bool[Array, "..."] | None, ...]

    @classmethod
    def of(cls, masks: list[Mask]) -> Self:
        wholly = tuple(mask if isinstance(mask, bool) else None for mask in masks)
        return cls(wholly, tuple(None if isinstance(mask, bool) else jnp.asarray(mask) for mask in masks))

    def masks(self) -> list[Any]:
        return [
            part if whole is None else whole for whole, part in zip(self.wholly, self.partly, strict=True)
        ]

    def like(self, model: Model) -> Any:
        return jax.tree.unflatten(jax.tree.structure(model), self.masks())

    def restore(self, original: Model, moved: Model) -> Any:
        """`moved`, with the held entries of `original` bit for bit."""

        def choose(free: Any, old: Any, new: Any) -> Any:
            return (new if free else old) if isinstance(free, bool) else jnp.where(free, new, old)

        return jax.tree.map(choose, self.like(original), original, moved)


class Problem(eqx.Module):
    y: Float[Array, "series time ..."]
    free_entries: FreeEntries
    method: Method | None
    level: Float[Array, "..."]
    """A typical observation."""
    floor: Float[Array, "..."]
    """The least variance of a mixture's component."""
    observations: Int[Array, ""]
    """The times that carry evidence."""
    roughness: float = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: Model, y: Array, free_entries: FreeEntries, method: Method | None, variance_floor: Array
    ) -> Self:
        recursion = recursion_for(model, method)
        found = _total(lambda series: summarise(series, recursion.traits.lags), y)
        return cls(
            y,
            free_entries,
            method,
            found.level,
            variance_floor * found.typical_variance,
            found.observations,
            recursion.traits.roughness,
        )

    def total(self, of_series: Callable[[Array], PyTree]) -> PyTree:
        return _total(of_series, self.y)

    def loglik(self, model: Model) -> Float[Array, ""]:
        plan = Plan.of(model, self.method)
        return self.total(lambda y: likelihood(plan, Series(y)).loglik)

    def resolution(self, loglik: Float[Array, ""]) -> Float[Array, ""]:
        """The least change in the log-likelihood that is not rounding."""
        return self.roughness + epsilon(loglik) * (jnp.abs(loglik) + self.observations.astype(loglik.dtype))


def _total(of_series: Callable[[Array], PyTree], y: Float[Array, "series time ..."]) -> PyTree:
    if len(y) == 1:
        return of_series(y[0])
    return jax.tree.map(lambda parts: parts.sum(0), jax.vmap(of_series)(y))
