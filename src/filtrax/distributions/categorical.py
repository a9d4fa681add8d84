"""The law of a label in `0, ..., K - 1`."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from filtrax.core.arrays import as_float, log, namespace, via_host
from filtrax.core.distribution import as_leaf
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.distributions.discrete import Discrete


class Categorical(Discrete):
    """The law of a label in `0, ..., K - 1`, such as the state of a hidden Markov model.

    Args:
        probs: `(*batch, K)`, summing to one along the last axis.

    Example:
        >>> law = fx.distributions.Categorical([0.25, 0.25, 0.5])
        >>> int(law.mode), float(law.mean)
        (2, 1.25)
    """

    probs: Float[Array, "*batch labels"] = eqx.field(converter=as_leaf)
    _field_ranks: ClassVar[tuple[int, ...]] = (1,)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return draw_label(
            self.probs, jax.random.uniform(key, shape + self.probs.shape[:-1], self.probs.dtype)
        )

    @property
    def _labels(self) -> Float[Array, " labels"]:
        return namespace(self.probs).arange(self.probs.shape[-1], dtype=self.probs.dtype)

    @property
    @numpy_or_jit
    def mean(self) -> Float[Array, "*batch"]:
        """The mean of the label, as a number."""
        return (self.probs * self._labels).sum(-1)

    @property
    @numpy_or_jit
    def var(self) -> Float[Array, "*batch"]:
        """The variance of the label, as a number."""
        return (self.probs * (self._labels - self.mean[..., None]) ** 2).sum(-1)

    @property
    def mode(self) -> Int[Array, "*batch"]:
        """The likeliest label."""
        return via_host(lambda xp, probs: probs.argmax(-1), self.probs)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        return self._log_mass(self._labels == as_float(x, "x")[..., None])

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        below = self._labels <= as_float(x, "x")[..., None]
        return self._log_mass(below), self._log_mass(~below)

    def columns(self) -> dict[str, Float[Array, "..."]]:
        return {"prob": self.probs}

    def _log_mass(self, chosen: Array) -> Float[Array, "..."]:
        return log(jnp.where(chosen, self.probs, 0).sum(-1))

    @numpy_or_jit
    def _quantiles(self, levels: Float[Array, "..."]) -> Float[Array, "..."]:
        return self._quantile(levels.reshape(levels.shape + (1,) * (self.probs.ndim - 1)))

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        cumulative = self.probs.cumsum(-1)
        short = (cumulative < q[..., None] * cumulative[..., -1:]) | (cumulative == 0)
        return short.sum(-1).astype(self.probs.dtype)


def draw_label(probs: Float[Array, "... labels"], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    """The label that `uniform`, in [0, 1), picks. It is never one of probability zero."""
    cumulative = probs.cumsum(-1)
    total = cumulative[..., -1:]
    return ((cumulative <= uniform[..., None] * total) & (cumulative < total)).sum(-1, dtype=jnp.int32)
