"""A vector whose components are independent, and may be of different kinds."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from filtrax.core.arrays import as_float
from filtrax.core.distribution import Distribution


class Independent(Distribution):
    """The law of a vector with independent components. A component that is NaN counts as missing.

    Args:
        parts: A list of scalar laws, one for each component; or one law whose last axis runs over them.

    Example:
        >>> from filtrax.distributions import Independent, Normal, Poisson
        >>> Independent([Poisson(2.0), Normal(5.0, 1.0)]).mean.tolist()
        [2.0, 5.0]
    """

    parts: tuple[Distribution, ...]
    """The last batch axis of each runs over its own components."""

    def __init__(self, parts: Distribution | Sequence[Distribution]) -> None:
        listed: list[Any] = list(parts) if isinstance(parts, list | tuple) else [parts]
        if not listed or not all(isinstance(part, Distribution) for part in listed):
            raise ValueError("parts must be a Distribution, or a list of one or more")
        shapes = [_batch_shape(part) for part in listed]
        if isinstance(parts, Distribution):
            if not shapes[0]:
                raise ValueError(
                    "parts is one scalar law, but it needs an axis of components, or to be a list"
                )
            self.parts = (parts._in_full()[0],)
            return
        batch = jnp.broadcast_shapes(*shapes)
        self.parts = tuple(
            jax.tree.map(lambda leaf: jnp.expand_dims(leaf, len(batch)), part._in_full(batch)[0])
            for part in listed
        )

    @property
    def mean(self) -> Float[Array, "*batch n"]:
        """The mean of each component."""
        return self._joined(lambda part: jnp.broadcast_to(part.mean, _batch_shape(part)))

    @property
    def var(self) -> Float[Array, "*batch n"]:
        """The variance of each component."""
        return self._joined(lambda part: jnp.broadcast_to(part.var, _batch_shape(part)))

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        """The covariance matrix, which is diagonal."""
        var = self.var
        return jnp.where(jnp.eye(var.shape[-1], dtype=bool), var[..., None], 0)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        keys = iter(jax.random.split(key, len(self.parts)))
        return self._joined(lambda part: part.sample(next(keys), shape))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        return self._log_probs(as_float(x, "x")).sum(-1)

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        """The log tails of each component alone, at its entry of `x`."""
        return self._joined(lambda part, x: part.log_tails(x), as_float(x, "x"))

    def score_tails(self, x: Float[Array, "... n"], uniform: Float[Array, "... n"]) -> tuple[Array, Array]:
        return self._joined(lambda part, *given: part.score_tails(*given), x, uniform)

    def _log_probs(self, x: Float[Array, "... n"]) -> Float[Array, "... n"]:
        def of_part(part: Distribution, x: Array) -> Array:
            # A NaN would reach the gradient. One has a finite gradient under every built-in law.
            return jnp.where(jnp.isnan(x), 0, part.log_prob(jnp.where(jnp.isnan(x), 1, x)))

        return self._joined(of_part, x)

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        return self._joined(lambda part: part._quantile(q))

    def _holds_nan(self, axes: int) -> Bool[Array, "..."]:
        return jnp.stack([part._holds_nan(axes) for part in self.parts]).any(0)

    def _in_full(self, batch: tuple[int, ...] = ()) -> tuple[Self, tuple[int, ...]]:
        batch = jnp.broadcast_shapes(batch, _batch_shape(self.parts[0])[:-1])
        parts = [part._in_full((*batch, 1))[0] for part in self.parts]
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves(parts)), batch

    def _joined(self, function: Callable[..., Any], *values: Array) -> Any:
        """`function` of each part and its own components of `values`."""
        ends = list(itertools.accumulate(_batch_shape(part)[-1] for part in self.parts))
        pieces = [
            jnp.split(jnp.broadcast_to(one, (*one.shape[:-1], ends[-1])), ends[:-1], -1) for one in values
        ]
        return jax.tree.map(lambda *found: jnp.concatenate(found, -1), *map(function, self.parts, *pieces))


def _batch_shape(law: Distribution) -> tuple[int, ...]:
    return law._in_full()[1] if law._field_ranks else jax.eval_shape(lambda: law.mean).shape
