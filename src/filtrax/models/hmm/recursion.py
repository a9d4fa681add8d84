"""The forward algorithm, which sees the data only through each state's log density.

In logarithms it is right for any chain. In plain probabilities it is several times quicker, and just as
right when no transition is near zero: every predicted probability is then at least the least transition,
so whatever underflows could never have mattered.

Everything that looks back goes through one kernel, `P(x[t] = i | x[t + 1] = j, y[:t + 1])`.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from filtrax.core.arrays import log, logsumexp, quick_log, ratio, relative, shortcut_if, take
from filtrax.core.batching import COMPILES_WHOLE_LOOPS
from filtrax.core.distribution import Distribution
from filtrax.core.driver import ticks_of
from filtrax.core.linalg import vecmat
from filtrax.core.paths import best_path
from filtrax.core.recursion import Evidence, Forward, Recursion, Tick
from filtrax.core.series import precedes_data
from filtrax.distributions.categorical import Categorical, draw_label
from filtrax.models.hmm import lanes
from filtrax.models.hmm.emissions.base import Emission
from filtrax.models.hmm.sums import added, summed_outers, weighted_sums

_MOST_SEPARATE_STATES = 8
_MOST_PAIRED_STATES = 16
_MOST_KERNEL_STATES = 4
_MOST_KERNEL_STATES_ON_OLD_JAX = 2


class ChainRecursion(Recursion):
    initial: Float[Array, " k"]
    transition: Float[Array, "*time k k"]
    emission: Emission

    @property
    def lags(self) -> int:
        return self.emission.lags

    def schedule(self) -> PyTree:
        return self.transition if self.transition.ndim == 3 else None

    def transition_at(self, now: Array | None) -> Float[Array, "k k"]:
        return self.transition if now is None else now

    def log_densities(self, tick: Tick) -> Float[Array, " k"]:
        return jnp.broadcast_to(self.emission.evidence(tick.y, tick.past), self.initial.shape)

    @abc.abstractmethod
    def probs(self, belief: Array) -> Float[Array, "... k"]: ...

    @abc.abstractmethod
    def kernel(self, filtered: Array, now: Array | None) -> Float[Array, "k k"]:
        """The backward kernel; its columns sum to one, or to zero for a state out of reach."""

    def state_law(self, belief: Array) -> Distribution:
        return Categorical(self.probs(belief))

    def observation_law(self, belief: Array, tick: Tick) -> Distribution:
        return self.emission.given(tick.past).mixed(self.probs(belief))

    def forecast(self, belief: Array, ticks: Tick) -> tuple[Distribution, Distribution]:
        state, observation = super().forecast(belief, ticks)
        if self.lags:
            transitions = jax.vmap(lambda tick: self.transition_at(tick.now))(ticks)
            observation = self.emission.forecast(self.probs(belief), transitions, ticks.past[0])
        return state, observation

    def posterior(
        self, forward: Forward, increments: Callable[[Array, Array], PyTree] | None = None
    ) -> tuple[Array, Array, PyTree]:
        """The smoothed probabilities, the expected jumps up to the last observation, and the sums of
        `increments(y, past)` weighted by each state's probability."""

        def terms(following: Array, record: Any) -> tuple[Array, PyTree]:
            filtered, tick, counts = record
            pairs = self.kernel(filtered, tick.now) * following
            smoothed = pairs.sum(1) / pairs.sum()
            parts = None if increments is None else increments(tick.y, tick.past)
            return smoothed, (
                jnp.where(counts, pairs, 0),
                jax.tree.map(lambda part: (part.T * smoothed).T, parts),
            )

        def retreat(state: tuple[Array, Any], record: Any) -> tuple[tuple[Array, Any], Array]:
            smoothed, new = terms(state[0], record)
            return (smoothed, jax.tree.map(added, new, state[1])), smoothed

        last, records = (
            self.probs(forward.final),
            (forward.filtered, forward.ticks, precedes_data(forward.ticks.y)),
        )
        shapes = jax.eval_shape(terms, last, take(records, 0))[1]
        zeros = jax.tree.map(
            lambda part: jnp.zeros((1 + (last.dtype != jnp.float64), *part.shape), last.dtype), shapes
        )
        (_, totals), smoothed = jax.lax.scan(retreat, (last, zeros), records, reverse=True)
        jumps, sums = take(totals, 0)
        return smoothed, jumps, sums

    @property
    def has_adjoint(self) -> bool:
        return self.transition.ndim == 2

    def messages(self, forward: Forward) -> tuple[Array, Array]:
        return self.posterior(forward)[:2]

    def surrogate(self, messages: tuple[Array, Array], y: Float[Array, "time ..."]) -> Float[Array, ""]:
        """Fisher's identity: the score is the expected score of states and data together."""
        smoothed, jumps = messages
        densities = jax.vmap(self.log_densities)(ticks_of(self, y))
        terms = (smoothed[0], log(self.initial)), (jumps, log(self.transition)), (smoothed, densities)
        return jnp.stack(
            [(weights * jnp.where(jnp.isneginf(logs), 0, logs)).sum() for weights, logs in terms]
        ).sum()

    def smoothed_probs(self, forward: Forward) -> Float[Array, "time k"]:
        return self.messages(forward)[0]

    def smooth(self, forward: Forward) -> Distribution:
        return Categorical(self.smoothed_probs(forward))

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Int[Array, "count time"]:
        def retreat(following: Array, record: Any) -> tuple[Array, Array]:
            filtered, now, uniform = record
            states = draw_label(self.kernel(filtered, now).T[following], uniform)
            return states, states

        uniform = jax.random.uniform(key, (len(forward.filtered) + 1, count), self.initial.dtype)
        beyond = draw_label(self.probs(forward.final), uniform[-1])
        return jax.lax.scan(
            retreat, beyond, (forward.filtered, forward.ticks.now, uniform[:-1]), reverse=True
        )[1].T

    def viterbi(self, forward: Forward) -> Int[Array, " time"]:
        densities = jax.vmap(self.log_densities)(forward.ticks)
        return best_path(
            log(self.initial), densities, lambda now: log(self.transition_at(now)), forward.ticks.now
        )


class LogRecursion(ChainRecursion):
    """The belief is a vector of log probabilities."""

    def shortcut(self, y: Float[Array, "time ..."]) -> tuple[Bool[Array, ""], Recursion]:
        # A gradient divides by the square of a predicted probability, and that must not overflow either.
        least = float(jnp.finfo(y.dtype).tiny) ** (1 / 3)
        # The initial law has no such bound, so the first step is checked on the data.
        first, _ = self.digest(take(ticks_of(self, y[:1]), 0))
        applies = (self.transition.min() >= least) & ((self.initial * jnp.exp(first)).sum() >= least)
        return applies, ScaledRecursion(self.initial, self.transition, self.emission)

    def batch_logliks(self, ys: Float[Array, "batch time ..."]) -> Float[Array, " batch"] | None:
        # float32 has too little range for unscaled densities.
        if len(ys) < lanes.LEAST_SERIES or self.transition.ndim == 3 or ys.dtype != jnp.float64:
            return None
        return shortcut_if(
            self.transition.min() > 0, lambda: lanes.logliks(self, ys), lambda: jnp.full(len(ys), jnp.nan)
        )

    def start(self) -> Float[Array, " k"]:
        return log(self.initial)

    def digest(self, tick: Tick) -> tuple[Array, Array]:
        return relative(self.log_densities(tick))

    def correct(self, belief: Array, digest: tuple[Array, Array]) -> tuple[Array, Array]:
        joint, top = relative(belief + digest[0])
        total = logsumexp(joint)
        return jnp.where(jnp.isneginf(top), belief, joint - total), top + total

    def predict(self, belief: Array, tick: Tick) -> Array:
        return logsumexp(belief[:, None] + log(self.transition_at(tick.now)), 0)

    def assess(self, report: Array, digest: tuple[Array, Array]) -> Evidence:
        return Evidence(report + digest[1])

    def probs(self, belief: Array) -> Float[Array, "... k"]:
        return jnp.exp(belief)

    def kernel(self, filtered: Array, now: Array | None) -> Float[Array, "k k"]:
        joint = filtered[:, None] + log(self.transition_at(now))
        total = logsumexp(joint, 0)
        return jnp.exp(joint - jnp.where(jnp.isneginf(total), 0, total))


class ScaledRecursion(ChainRecursion):
    """The belief is a vector of probabilities, and the loop has no `exp` or `log` in it."""

    def start(self) -> Float[Array, " k"]:
        return self.initial

    def digest(self, tick: Tick) -> tuple[list[Array], Array]:
        densities = self.log_densities(tick)
        # A few states are kept as separate arrays, which vectorise along time where short rows do not.
        parts = list(densities) if len(densities) <= _MOST_SEPARATE_STATES else [densities]
        parts = jax.lax.optimization_barrier(parts)  # or each `exp` recomputes them all
        top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, parts).max())
        return [jnp.exp(jnp.where(jnp.isneginf(top), 0, part - top)) for part in parts], top

    def correct(self, belief: Array, digest: tuple[list[Array], Array]) -> tuple[Array, Array]:
        joint = belief * jnp.stack(digest[0]).ravel()
        total = joint.sum()
        return joint / total, total

    def predict(self, belief: Array, tick: Tick) -> Array:
        return _moved(belief, self.transition_at(tick.now))

    def assess(self, report: Array, digest: tuple[Array, Array]) -> Evidence:
        return Evidence(quick_log(report) + digest[1])

    def probs(self, belief: Array) -> Float[Array, "... k"]:
        return belief

    def kernel(self, filtered: Array, now: Array | None) -> Float[Array, "k k"]:
        joint = filtered[:, None] * self.transition_at(now)
        return joint / joint.sum(0)

    def smoothed_probs(self, forward: Forward) -> Float[Array, "time k"]:
        few = len(self.initial) <= _MOST_KERNEL_STATES
        return (super().posterior if few else self.posterior)(forward)[0]

    def posterior(
        self, forward: Forward, increments: Callable[[Array, Array], PyTree] | None = None
    ) -> tuple[Array, Array, PyTree]:
        # Summing inside the loop is quickest only while XLA can still compile that loop whole.
        on_old_jax = _MOST_KERNEL_STATES_ON_OLD_JAX if increments is None else 0
        most = _MOST_KERNEL_STATES if COMPILES_WHOLE_LOOPS else on_old_jax
        if len(self.initial) <= most or self.transition.ndim == 3:
            return super().posterior(forward, increments)
        smoothed, jumps = self._without_kernels(forward)
        sums = None if increments is None else weighted_sums(increments, forward.ticks, smoothed)
        return smoothed, jumps, sums

    def _without_kernels(self, forward: Forward) -> tuple[Float[Array, "time k"], Float[Array, "k k"]]:
        """The smoothed probabilities, and the jumps as one product after the loop."""
        backward = jax.lax.optimization_barrier(self.transition.T)  # or the product reads it by columns

        # A gain is a smoothed probability over the predicted one, up to a drift of rounding.
        def retreat(following: Array, record: tuple[Array, Array]) -> tuple[Array, Array]:
            gain = ratio(*record) * _moved(following, backward)
            return gain, gain

        records = forward.filtered, forward.predicted
        gains = jax.lax.scan(retreat, jnp.ones_like(forward.final), records, reverse=True)[1]
        drift = (gains * forward.predicted).sum(1)
        counts = jnp.where(precedes_data(forward.ticks.y)[:-1], 1 / drift[1:], 0)
        jumps = self.transition * summed_outers(counts[:, None] * forward.filtered[:-1], gains[1:])
        return gains * forward.predicted * (1 / drift)[:, None], jumps


def _moved(weights: Float[Array, " k"], matrix: Float[Array, "k k"]) -> Float[Array, " k"]:
    return (
        vecmat(weights, matrix) if len(weights) > _MOST_PAIRED_STATES else (weights[:, None] * matrix).sum(0)
    )
