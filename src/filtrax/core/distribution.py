"""The interface of the laws that verbs return."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from filtrax.core.arrays import as_float, cast, float_type, is_concrete, on_device, take, via_host
from filtrax.core.compiling import can_steer, jit
from filtrax.core.constraints import require
from filtrax.core.padding import padded_size, trimmed
from filtrax.core.promotion import StandardPromotion, with_standard_promotion

Function = TypeVar("Function", bound=Callable[..., Any])

# Fewer are likely a forecast's, whose number does not change.
_MOST_UNPADDED_ROWS = 32


@with_standard_promotion
def as_leaf(value: Any) -> Any:
    """A law's field. Plain numbers take the precision of whatever they meet."""
    ready = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.inexact)
    return value if ready else jnp.asarray(value) * 1.0


def compiled(method: Function) -> Function:
    """A law's method as one program, not one for each operation. A long batch is padded as a series is.

    The batch's axes must follow, in the result, those of the method's one array argument if it has any.
    """
    program = jit(method)

    @functools.wraps(method)
    def call(law: "Distribution", *arguments: Array) -> Any:
        rows = law._rows
        leaves = jax.tree.leaves(law)
        if (
            rows <= _MOST_UNPADDED_ROWS
            or any(leaf.shape[:1] != (rows,) for leaf in leaves)
            or not can_steer((leaves, arguments))
        ):
            return program(law, *arguments)
        index = np.minimum(np.arange(padded_size(rows)), rows - 1)
        filled = on_device(jax.tree.map(lambda leaf: np.asarray(leaf)[index], law), like=leaves[0])
        return trimmed(program(filled, *arguments), rows, sum(one.ndim for one in arguments))

    return call  # type: ignore[return-value]


class Distribution(StandardPromotion):
    """A batch of laws, usually one for each time. `law[t]` picks from the batch.

    Arguments broadcast against the batch. For vectors, `var` and `quantile` are per component.
    """

    reparameterised: ClassVar[bool] = False
    """Whether a draw is a differentiable function of the law's parameters."""
    _field_ranks: ClassVar[tuple[int, ...]] = ()
    """For a law whose fields broadcast against each other, how many axes of each follow the batch's."""

    if TYPE_CHECKING:  # each is a field in some laws and a property in others

        @property
        def mean(self) -> Float[Array, "..."]: ...

        @property
        def var(self) -> Float[Array, "..."]: ...

    else:
        mean: eqx.AbstractVar[Array]
        var: eqx.AbstractVar[Array]

    @property
    def std(self) -> Float[Array, "..."]:
        return via_host(lambda xp, var: xp.sqrt(var), self.var)

    @property
    def _needs_path(self) -> Any:
        """Whether a gradient must go through the draw, since the density may not tell all of it."""
        return self.reparameterised

    @abc.abstractmethod
    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        """The log density, or log mass, at `x`."""

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        raise NotImplementedError(f"{type(self).__name__} has no quantiles")

    def quantile(self, q: ArrayLike | Sequence[float]) -> Float[Array, "..."]:
        """The `q` quantile of each law. A vector of levels adds a leading axis."""
        return self._quantiles(self._levels(q))

    @compiled
    def _quantiles(self, levels: Float[Array, "..."]) -> Float[Array, "..."]:
        quantile: Callable[[Array], Array] = self._quantile
        for _ in range(levels.ndim):
            quantile = jax.vmap(quantile)
        return quantile(levels)

    @property
    def _rows(self) -> int:
        """The length of the batch's first axis, or zero where that is not known."""
        weights = getattr(self, "weights", None)
        return len(weights) if weights is not None and weights.ndim > 1 else 0

    def _levels(self, q: Any) -> Float[Array, "..."]:
        levels = as_float(q, "q")
        if is_concrete(levels):
            known = np.asarray(levels)
            require((known >= 0) & (known <= 1), "q", known, "it must lie between 0 and 1")
        return cast(levels, float_type(self))

    def log_tails(self, x: ArrayLike) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """`log P(X <= x)` and `log P(X > x)`, each accurate far into its own tail."""
        raise NotImplementedError(f"{type(self).__name__} has no distribution function")

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        """Draws from every law in the batch, with `shape` leading."""
        raise NotImplementedError(f"{type(self).__name__} has no sampler")

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        return jnp.exp(self.log_tails(x)[0])

    def score_tails(
        self, x: Float[Array, "..."], uniform: Float[Array, "..."]
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The log tails from which a quantile residual is read. `x` may hold NaN.

        A discrete law splits the atom at `x` by `uniform`; a vector law conditions each component on
        those before it.
        """
        return self.log_tails(jnp.nan_to_num(x))

    def _holds_nan(self, axes: int) -> Bool[Array, "..."]:
        """Along the batch's first `axes`, whether a number that the law rests on is NaN."""
        fields = jax.tree.leaves(self._in_full()[0])
        found = [jnp.isnan(field).any(range(axes, field.ndim)) for field in fields if field.ndim >= axes]
        return functools.reduce(jnp.logical_or, found, jnp.zeros((), bool))

    def columns(self) -> dict[str, Float[Array, "..."]]:
        """What a table shows of each law."""
        return {"mean": self.mean, "std": self.std}

    def __getitem__(self, index: Any) -> Self:
        return take(self._in_full()[0], index)

    def __iter__(self) -> Any:
        # JAX clamps indices, so Python's fallback through `__getitem__` would never end.
        return (self[t] for t in range(len(jax.tree.leaves(self._in_full()[0])[0])))

    def _in_full(self, batch: tuple[int, ...] = ()) -> tuple[Self, tuple[int, ...]]:
        """The same laws with no field shared, broadcast against `batch`; and the shape of that batch."""
        if not self._field_ranks:
            return self, batch
        fields, structure = jax.tree.flatten(self)
        cuts = [field.ndim - rank for field, rank in zip(fields, self._field_ranks, strict=True)]
        shapes = [(field.shape[:cut], field.shape[cut:]) for field, cut in zip(fields, cuts, strict=True)]
        batch = jnp.broadcast_shapes(batch, *(leading for leading, _ in shapes))
        full = map(jnp.broadcast_to, fields, [batch + own for _, own in shapes])
        return jax.tree.unflatten(structure, full), batch
