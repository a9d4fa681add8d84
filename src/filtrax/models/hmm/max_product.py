"""The forward and backward recursions with a maximum in place of each sum."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core.arrays import log, logsumexp, take
from filtrax.core.recursion import Forward, Tick
from filtrax.models.hmm.recursion import LogRecursion


class MaxProductRecursion(LogRecursion):
    """Each state is weighted by the best path to it, and the weights are scaled to sum to one.

    The step's log-likelihood is that of the forecast these weights make.
    """

    @property
    def exact(self) -> bool:
        return False

    @property
    def has_adjoint(self) -> bool:
        return False

    def shortcut(self, y: Float[Array, "time ..."]) -> None:  # type: ignore[override]
        return None

    def predict(self, belief: Array, tick: Tick) -> Array:
        best = self._moves(belief, tick.now).max(0)
        return best - logsumexp(best)

    def kernel(self, filtered: Array, now: Array | None) -> Float[Array, "k k"]:
        """Each way into a state, relative to the best one."""
        moves = self._moves(filtered, now)
        best = moves.max(0)
        return jnp.exp(moves - jnp.where(jnp.isneginf(best), 0, best))

    def smoothed_probs(self, forward: Forward) -> Float[Array, "time k"]:
        def retreat(following: Array, record: tuple[Array, Array | None]) -> tuple[Array, Array]:
            best = (self.kernel(*record) * following).max(1)
            return best / best.sum(), best / best.sum()

        last, earlier = (
            self.probs(forward.filtered[-1]),
            take((forward.filtered, forward.ticks.now), slice(-1)),
        )
        return jnp.concatenate([jax.lax.scan(retreat, last, earlier, reverse=True)[1], last[None]])

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Array:
        raise self._lacks("law on paths to draw from; use the default method")

    def _moves(self, belief: Array, now: Array | None) -> Float[Array, "k k"]:
        return belief[:, None] + log(self.transition_at(now))
