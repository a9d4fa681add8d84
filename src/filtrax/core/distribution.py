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
from filtrax.core.parameters import require_level
from filtrax.core.promotion import StandardPromotion, with_standard_promotion
from filtrax.core.showing import Tabulated
from filtrax.frames.labels import labelled, labels_of
from filtrax.frames.tables import flattened, frame_of
from filtrax.frames.views import Table, View, number

if TYPE_CHECKING:
    import pandas as pd

Function = TypeVar("Function", bound=Callable[..., Any])

# Fewer are likely a forecast's, whose number does not change.
_MOST_UNPADDED_ROWS = 32


@with_standard_promotion
def as_leaf(value: Any) -> Any:
    """A law's field. Plain numbers take the precision of whatever they meet."""
    ready = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.inexact)
    return value if ready else jnp.asarray(value) * 1.0


def as_array(value: Any) -> Any:
    """A field that may hold labels, and so keeps its type."""
    return jnp.asarray(value) if isinstance(value, list | tuple) else value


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


class Distribution(Tabulated, StandardPromotion):
    """A batch of laws, usually one for each time. `law[t]` picks from the batch.

    Arguments broadcast against the batch. For vectors, `var` and `quantile` are per component. A law of your
    own defines `mean`, `var` and `log_prob`, and whichever of `sample` and `log_tails` it has.

    Attributes:
        mean: The mean of each law.
        var: Its variance.

    Example:
        >>> laws = fx.distributions.Normal(jnp.array([0.0, 10.0]), 4.0)
        >>> print(laws[1].std, laws.to_pandas()["upper"].to_numpy().round(1))
        2.0 [ 3.9 13.9]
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
        """The standard deviation."""
        return via_host(lambda xp, var: xp.sqrt(var), self.var)

    @property
    def _needs_path(self) -> Any:
        """Whether a gradient must go through the draw, since the density may not tell all of it."""
        return self.reparameterised

    @abc.abstractmethod
    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        """The log density, or log mass.

        Args:
            x: Where to evaluate it.
        """

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        raise NotImplementedError(f"{type(self).__name__} has no quantiles")

    def quantile(self, q: ArrayLike | Sequence[float]) -> Float[Array, "..."]:
        """The quantile of each law.

        Args:
            q: Its level, from 0 to 1. A vector of levels adds a leading axis.
        """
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
        """`log P(X <= x)` and `log P(X > x)`, each accurate far into its own tail.

        Args:
            x: Where to cut each law.
        """
        raise NotImplementedError(f"{type(self).__name__} has no distribution function")

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        """Draws from every law in the batch.

        Args:
            key: A random key.
            shape: How many draws. These axes lead.
        """
        raise NotImplementedError(f"{type(self).__name__} has no sampler")

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The distribution function.

        Args:
            x: Where to evaluate it.
        """
        return jnp.exp(self.log_tails(x)[0])

    def score_tails(
        self, x: Float[Array, "..."], uniform: Float[Array, "..."]
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The log tails from which a quantile residual is read.

        Args:
            x: The observations, which may hold NaN. A vector's components are each taken given those before.
            uniform: Draws by which a discrete law splits the atom at `x`.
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

    def to_pandas(self, level: float = 0.95, *, index: Any = None) -> "pd.DataFrame":
        """A row for each law, dated like the data that it came from, with a central interval.

        Args:
            level: The probability between `lower` and `upper`.
            index: The rows' labels, if not those of the data.

        Returns:
            Columns such as `mean`, `std`, `lower` and `upper`; for labels, each one's probability.
        """
        labels = labels_of(self)
        return frame_of(self._named_columns(level, labels.columns), index, labels)

    def _named_columns(
        self, level: float | None, names: Sequence[str] | None = None
    ) -> dict[str, np.ndarray]:
        named = self._in_full()[0].columns()
        if level is not None and "mean" in named:
            half = require_level(level) / 2
            named["lower"], named["upper"] = np.asarray(self.quantile([0.5 - half, 0.5 + half]))
        if names is None or np.ndim(named.get("mean", 0)) < 2:
            return flattened(named)
        moments: Any = {name: named.pop(name) for name in ("mean", "std", "lower", "upper") if name in named}
        return flattened(moments, names) | flattened(named)

    def _tabulated(self) -> View:
        if jax.tree.leaves(self._in_full()[0])[0].ndim <= next(iter(self._field_ranks), -1):
            raise ValueError("one law is best shown by its fields")
        labels = labels_of(self)
        frame = frame_of(self._named_columns(None, labels.columns), None, labels)
        if np.ndim(self.mean) == 0:
            figures = (f"{name} {number(value)}" for name, value in frame.iloc[0].dropna().items())
            return View(f"{type(self).__name__}: {', '.join(figures)}")
        return View(f"{type(self).__name__}: {len(frame)} law{'s' * (len(frame) > 1)}", [Table.of(frame)])

    def __getitem__(self, index: Any) -> Self:
        picked = take(self._in_full()[0], index)
        labels = labels_of(self)
        if not isinstance(index, slice) or labels.times is None:
            return picked
        times = labels.rows(len(jax.tree.leaves(self._in_full()[0])[0]))
        return labelled(picked, labels._replace(times=times[index], forecasts=False))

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
