"""What a fit is asked: the data, the entries that may move, and the likelihood."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from filtrax.core.arrays import epsilon, take
from filtrax.core.driver import ticks_of
from filtrax.core.inference import likelihood
from filtrax.core.model import Method, Model, recursion_for
from filtrax.core.series import is_observed, typical_variance
from filtrax.fitting.held import Mask


class Freedom(eqx.Module):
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
    freedom: Freedom
    method: Method | None
    level: Float[Array, "..."]
    """A typical observation."""
    floor: Float[Array, "..."]
    """The least variance of a mixture's component."""
    observations: Int[Array, ""]
    """The times that carry evidence."""

    @classmethod
    def of(
        cls, model: Model, y: Array, freedom: Freedom, method: Method | None, variance_floor: Array
    ) -> Self:
        recursion = recursion_for(model, method)

        def count(series: Array) -> Array:
            lags_missing = jnp.isnan(ticks_of(recursion, series).past).reshape(len(series), -1).any(1)
            return (is_observed(series) & ~lags_missing).sum()

        rows = y.reshape(-1, *y.shape[2:])
        level, floor = jnp.nan_to_num(jnp.nanmean(rows, 0)), variance_floor * typical_variance(rows)
        return cls(y, freedom, method, level, floor.astype(y.dtype), jax.vmap(count)(y).sum())

    def total(self, of_series: Callable[[Array], PyTree]) -> PyTree:
        """The sum over the series."""
        if len(self.y) == 1:
            return of_series(take(self.y, 0))
        return jax.tree.map(lambda parts: parts.sum(0), jax.vmap(of_series)(self.y))

    def loglik(self, model: Model) -> Float[Array, ""]:
        recursion = recursion_for(model, self.method)
        return self.total(lambda y: likelihood(model, recursion, y)[0])

    def resolution(self, loglik: Float[Array, ""]) -> Float[Array, ""]:
        """The least change in the log-likelihood that is not rounding."""
        return epsilon(loglik) * (jnp.abs(loglik) + self.observations.astype(loglik.dtype))
