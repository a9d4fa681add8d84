"""The exact forward-backward algorithm, in logarithms and in scaled probabilities.

In logarithms it is right for any chain. In probabilities it is several times quicker, and just as right when
no transition is near zero: every predicted probability is then at least the least transition, so whatever
underflows could never have mattered.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from filtrax.core import transfers
from filtrax.core.arrays import log, logsumexp, quick_log, ratio, take
from filtrax.core.batching import COMPILES_WHOLE_LOOPS
from filtrax.core.linalg import matvec, vecmat
from filtrax.core.parallel import scan_back, sum_over_times
from filtrax.core.protocols import Adjoint, PathSampler
from filtrax.core.recursion import Evidence, Forward, StepData
from filtrax.core.scan import without_padding
from filtrax.core.time_loops import scan_times, true_length, with_real_rows
from filtrax.distributions.categorical import draw_label
from filtrax.models.hmm.recursion import ChainRecursion, InLogarithms, expected, leads_to_evidence
from filtrax.models.hmm.sums import added, summed_outers, weighted_sums

_MOST_SEPARATE_STATES = 8
_MOST_PAIRED_STATES = 16
_MOST_KERNEL_STATES = 4
_MOST_KERNEL_STATES_ON_OLD_JAX = 2


class ForwardBackward(ChainRecursion, PathSampler, Adjoint):
    def posterior(
        self, forward: Forward, increments: Callable[[StepData], PyTree] | None = None
    ) -> tuple[Array, Array, PyTree]:
        """The smoothed probabilities, the expected jumps up to the last observation, and the sums of
        `increments(data)` weighted by each state's probability."""

        def terms(following: Array, record: Any) -> tuple[Array, PyTree]:
            filtered, data, counts = record
            pairs = self.kernel(filtered, data) * following
            smoothed = pairs.sum(1) / pairs.sum()
            parts = None if increments is None else increments(data)
            return smoothed, (
                jnp.where(counts, pairs, 0),
                jax.tree.map(lambda part: (part.T * smoothed).T, parts),
            )

        def step_back(state: tuple[Array, Any], record: Any) -> tuple[tuple[Array, Any], Array]:
            smoothed, new = terms(state[0], record)
            return (smoothed, jax.tree.map(added, new, state[1])), smoothed

        last = self.probs(forward.final)
        records = forward.filtered, forward.data, leads_to_evidence(forward.data)
        if forward.parallel is not None:
            smoothed, following = self._smoothed_in_parallel(forward)
            jumps, sums = sum_over_times(forward.data, lambda row: terms(*row)[1], (following, records))
            return smoothed, jumps, sums
        shapes = jax.eval_shape(terms, last, take(records, 0))[1]
        zeros = jax.tree.map(
            lambda part: jnp.zeros((1 + (last.dtype != jnp.float64), *part.shape), last.dtype), shapes
        )
        (_, totals), smoothed = scan_times(forward.data, step_back, (last, zeros), records, reverse=True)
        jumps, sums = take(totals, 0)
        return smoothed, jumps, sums

    def _smoothed_in_parallel(
        self, forward: Forward
    ) -> tuple[Float[Array, "time k"], Float[Array, "time k"]]:
        """The smoothed probabilities, and those of the next time."""

        def move(following: Array, record: tuple[Array, StepData]) -> Array:
            return matvec(self.kernel(*record), following)

        def step_back(following: Array, record: Any) -> tuple[Array, tuple[Array, Array]]:
            smoothed = move(following, record)
            smoothed /= smoothed.sum()
            return smoothed, (smoothed, following)

        last = self.probs(forward.final)
        records = forward.filtered, forward.data
        return scan_back(forward, step_back, last, records, lambda: transfers.of_probabilities(last, move))[1]

    def smoothed_probs(self, forward: Forward) -> Float[Array, "time k"]:
        return self.posterior(forward)[0]

    def messages(self, forward: Forward) -> tuple[Array, Array]:
        """The smoothed probabilities, and the expected uses of each entry of `transition`."""
        smoothed, jumps, _ = self.posterior(forward)
        if self.varies:
            kernels = jax.vmap(self.kernel)(forward.filtered, forward.data)
            following = jnp.where(leads_to_evidence(forward.data)[:, None], jnp.roll(smoothed, -1, 0), 0)
            jumps = without_padding(kernels * following[:, None], forward.data)
        return smoothed, jumps

    def surrogate(self, messages: tuple[Array, Array], data: StepData) -> Float[Array, ""]:
        """Fisher's identity: the score is the expected score of states and data together."""
        smoothed, jumps = messages
        data = with_real_rows(data)
        transition = jax.vmap(self.transition_at)(data) if self.varies else self.transition
        chain = expected(smoothed[0], log(self.initial)) + expected(jumps, log(transition))
        return chain + expected(smoothed, jax.vmap(self.log_densities)(data))

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Int[Array, "count time"]:
        def step_back(following: Array, record: Any) -> tuple[Array, Array]:
            filtered, data, uniform = record
            states = draw_label(self.kernel(filtered, data).T[following], uniform)
            return states, states

        uniform = jax.random.uniform(key, (len(forward.filtered) + 1, count), self.initial.dtype)
        beyond = draw_label(self.probs(forward.final), uniform[true_length(forward.data)])
        records = forward.filtered, forward.data, uniform[:-1]
        return scan_times(forward.data, step_back, beyond, records, reverse=True)[1].T


class LogRecursion(InLogarithms, ForwardBackward):
    def predict(self, belief: Array, data: StepData) -> Array:
        return logsumexp(belief[:, None] + log(self.transition_at(data)), 0)

    def kernel(self, filtered: Array, data: StepData) -> Float[Array, "k k"]:
        joint = filtered[:, None] + log(self.transition_at(data))
        total = logsumexp(joint, 0)
        return jnp.exp(joint - jnp.where(jnp.isneginf(total), 0, total))


class ScaledRecursion(ForwardBackward):
    """The belief is a vector of probabilities, and the loop has no `exp` or `log` in it."""

    def start(self) -> Float[Array, " k"]:
        return self.initial

    def prepare(self, data: StepData) -> tuple[list[Array], Array]:
        densities = self.log_densities(data)
        # A few states are kept as separate arrays, which vectorise along time where short rows do not.
        parts = list(densities) if len(densities) <= _MOST_SEPARATE_STATES else [densities]
        parts = jax.lax.optimization_barrier(parts)  # or each `exp` recomputes them all
        top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, parts).max())
        return [jnp.exp(jnp.where(jnp.isneginf(top), 0, part - top)) for part in parts], top

    def update(self, belief: Array, prepared: tuple[list[Array], Array]) -> tuple[Array, Array]:
        joint = belief * jnp.stack(prepared[0]).ravel()
        total = joint.sum()
        return joint / total, total

    def predict(self, belief: Array, data: StepData) -> Array:
        return _moved(belief, self.transition_at(data))

    def evidence(self, total: Array, prepared: tuple[Array, Array]) -> Evidence:
        return Evidence(quick_log(total) + prepared[1])

    def probs(self, belief: Array) -> Float[Array, "... k"]:
        return belief

    def kernel(self, filtered: Array, data: StepData) -> Float[Array, "k k"]:
        joint = filtered[:, None] * self.transition_at(data)
        return joint / joint.sum(0)

    def smoothed_probs(self, forward: Forward) -> Float[Array, "time k"]:
        few = len(self.initial) <= _MOST_KERNEL_STATES
        return (super().posterior if few else self.posterior)(forward)[0]

    def posterior(
        self, forward: Forward, increments: Callable[[StepData], PyTree] | None = None
    ) -> tuple[Array, Array, PyTree]:
        # Summing inside the loop is quickest only while XLA can still compile that loop whole.
        on_old_jax = _MOST_KERNEL_STATES_ON_OLD_JAX if increments is None else 0
        most = _MOST_KERNEL_STATES if COMPILES_WHOLE_LOOPS else on_old_jax
        if len(self.initial) <= most or self.varies or forward.parallel is not None:
            return super().posterior(forward, increments)
        smoothed, jumps = self._without_kernels(forward)
        sums = (
            None if increments is None else weighted_sums(increments, with_real_rows(forward.data), smoothed)
        )
        return smoothed, jumps, sums

    def _without_kernels(self, forward: Forward) -> tuple[Float[Array, "time k"], Float[Array, "k k"]]:
        """The smoothed probabilities, and the jumps as one product after the loop."""
        backward = jax.lax.optimization_barrier(self.transition.T)  # or the product reads it by columns

        # A gain is a smoothed probability over the predicted one, up to a drift of rounding.
        def step_back(following: Array, record: tuple[Array, Array]) -> tuple[Array, Array]:
            gain = ratio(*record) * _moved(following, backward)
            return gain, gain

        records = forward.filtered, forward.predicted
        gains = scan_times(forward.data, step_back, jnp.ones_like(forward.final), records, reverse=True)[1]
        undrift = ratio(1, (gains * forward.predicted).sum(1))
        counts = jnp.where(leads_to_evidence(forward.data)[:-1], undrift[1:], 0)
        jumps = self.transition * summed_outers(counts[:, None] * forward.filtered[:-1], gains[1:])
        return gains * forward.predicted * undrift[:, None], jumps


def _moved(weights: Float[Array, " k"], matrix: Float[Array, "k k"]) -> Float[Array, " k"]:
    return (
        vecmat(weights, matrix) if len(weights) > _MOST_PAIRED_STATES else (weights[:, None] * matrix).sum(0)
    )
