"""The forward and backward recursions with a maximum in place of each sum."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.arrays import log, logsumexp
from filtrax.core.recursion import Forward, StepData, Traits
from filtrax.core.time_loops import at_last_time, scan_before_last
from filtrax.models.hmm.recursion import InLogarithms


class MaxProductRecursion(InLogarithms):
    """Each state is weighted by the best path to it, and the weights are scaled to sum to one.

    The step's log-likelihood is that of the forecast these weights make.
    """

    @property
    def traits(self) -> Traits:
        return Traits(lags=self.emission.lags, exact=False)

    def predict(self, belief: Array, data: StepData) -> Array:
        best = self._moves(belief, data).max(0)
        return best - logsumexp(best)

    def kernel(self, filtered: Array, data: StepData) -> Float[Array, "k k"]:
        """Each way into a state, relative to the best one."""
        moves = self._moves(filtered, data)
        best = moves.max(0)
        return jnp.exp(moves - jnp.where(jnp.isneginf(best), 0, best))

    def smoothed_probs(self, forward: Forward) -> Float[Array, "time k"]:
        def step_back(following: Array, record: tuple[Array, StepData]) -> tuple[Array, Array]:
            best = (self.kernel(*record) * following).max(1)
            return best / best.sum(), best / best.sum()

        data = forward.data
        last = self.probs(at_last_time(data, forward.filtered))
        return scan_before_last(data, step_back, last, (forward.filtered, data), last)

    def _moves(self, belief: Array, data: StepData) -> Float[Array, "k k"]:
        return belief[:, None] + log(self.transition_at(data))
