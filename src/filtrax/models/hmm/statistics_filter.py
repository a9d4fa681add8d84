"""Elliott's filters for jump counts, occupation times and weighted sums.

A running total `S` is not itself a Markov state, but its mean given the present state obeys a recursion:

    E[S[t + 1] | x[t + 1] = j] = sum over i of kernel[i, j] * (E[S[t] | x[t] = i] + what the step i -> j adds)

Carrying that for every statistic gives EM's E-step in one forward pass, at `O(K ** 4)` a step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from filtrax.core import linalg
from filtrax.core.arrays import select, take
from filtrax.core.distribution import Distribution
from filtrax.core.protocols import StatisticsFilter
from filtrax.core.recursion import Evidence, StepData, Traits
from filtrax.models.hmm.recursion import ChainRecursion, has_evidence

_LEAST_ONLINE_VISITS = 5
_BANKING_STEPS = 512


class Statistics(NamedTuple):
    """Expected totals. The leading axis of each array is the state that the total belongs to."""

    first: Float[Array, " k"] | None
    jumps: Float[Array, "k k"]
    emission: PyTree


class Totals(NamedTuple):
    """Each total's mean given each present state, which is the leading axis."""

    first: Float[Array, "k k"] | None
    jumps: Float[Array, "k k k"]
    sums: Float[Array, "k k width"]
    """The occupation time, then the flattened increments; both up to the previous time."""


class ChainAndTotals(NamedTuple):
    chain: Float[Array, " k"]
    totals: Totals
    pending: Float[Array, "k width"]
    """What the present observation adds to each state's sums."""
    latest: Totals
    """The totals' means at the last observed time, with no axis for the present state."""
    banked: Totals | None
    """In float32, a part common to all present states, set aside so that small increments still count."""


class ChainStatisticsFilter(StatisticsFilter):
    chain: ChainRecursion
    increments: Callable[[StepData], PyTree]
    """What one step adds in each state. A state axis of length one stands for all."""
    observation_shape: tuple[int, ...] = eqx.field(static=True)
    entrywise: bool = eqx.field(static=True)
    """Whether the increments are counts, of which max-product takes each one's own maximum."""
    online: bool = eqx.field(static=True)

    @property
    def traits(self) -> Traits:
        return self.chain.traits

    def schedule(self) -> PyTree:
        return self.chain.schedule()

    def start(self) -> ChainAndTotals:
        size = len(self.chain.initial)
        dtype = self.chain.initial.dtype
        width = 1 + sum(part.size // len(part) for part in jax.tree.leaves(self._template()))
        first = None if self.online else jnp.eye(size, dtype=dtype)
        totals = Totals(first, jnp.zeros((size,) * 3, dtype), jnp.zeros((size, size, width), dtype))
        zeros = jax.tree.map(lambda part: 0 * part[0], totals)
        banked = zeros if dtype != jnp.float64 and self.traits.exact else None
        return ChainAndTotals(self.chain.start(), totals, zeros.sums, zeros, banked)

    def prepare(self, data: StepData) -> tuple[Any, Array, Array]:
        size = len(self.chain.initial)
        parts = [jnp.ones(1, data.y.dtype), *jax.tree.leaves(self.increments(data))]
        flat = [jnp.broadcast_to(part, (size, *part.shape[1:])).reshape(size, -1) for part in parts]
        return self.chain.prepare(data), jnp.concatenate(flat, 1), has_evidence(data)

    def update(
        self, belief: ChainAndTotals, prepared: tuple[Any, Array, Array]
    ) -> tuple[ChainAndTotals, Any]:
        densities, pending, observed = prepared
        chain, total = self.chain.update(belief.chain, densities)
        belief = belief._replace(chain=chain, pending=pending)
        return belief._replace(latest=select(observed, self.means(belief), belief.latest)), total

    def predict(self, belief: ChainAndTotals, data: StepData) -> ChainAndTotals:
        kernel = self.chain.kernel(belief.chain, data)
        first, jumps, sums = (self._summed if self.traits.exact else self._maximised)(kernel, belief.totals)
        jumps += kernel.T[:, :, None] * jnp.eye(len(kernel), dtype=kernel.dtype)[:, None]
        sums += kernel.T[:, :, None] * belief.pending
        totals = Totals(first, jumps, sums)
        banked = belief.banked
        if banked is not None:
            due = (data.time + 1) % _BANKING_STEPS == 0
            likeliest = belief.chain.argmax()
            common = jax.tree.map(lambda part: jnp.where(due, part[likeliest], 0), totals)
            totals = jax.tree.map(jnp.subtract, totals, common)
            banked = jax.tree.map(jnp.add, banked, common)
        return belief._replace(chain=self.chain.predict(belief.chain, data), totals=totals, banked=banked)

    def evidence(self, total: Any, prepared: tuple[Any, Array, Array]) -> Evidence:
        return self.chain.evidence(total, prepared[0])

    def state_law(self, belief: ChainAndTotals) -> Distribution:
        return self.chain.state_law(belief.chain)

    def statistics(self, belief: ChainAndTotals) -> Statistics:
        first, jumps, sums = belief.latest
        if self.online:
            # A state all but unseen lately has nothing to say, and refitted would collapse for good.
            jumps, sums = (jnp.where(sums[:, :1] >= _LEAST_ONLINE_VISITS, part, 0) for part in (jumps, sums))
        return Statistics(first, jumps, self.unflatten(sums))

    def discounted(self, belief: ChainAndTotals, keep: Float[Array, ""]) -> ChainAndTotals:
        """`belief` with its statistics so far scaled by `keep`, as online EM needs."""
        totals, banked = jax.tree.map(lambda part: keep * part, (belief.totals, belief.banked))
        return belief._replace(totals=totals, banked=banked)

    def means(self, belief: ChainAndTotals, probs: Float[Array, " k"] | None = None) -> Totals:
        """The totals up to a corrected belief's time, if the state then has law `probs`."""
        weights = self.chain.probs(belief.chain) if probs is None else probs
        means = jax.tree.map(lambda part: linalg.matvec(jnp.moveaxis(part, 0, -1), weights), belief.totals)
        if belief.banked is not None:
            means = jax.tree.map(jnp.add, means, belief.banked)
        return means._replace(sums=means.sums + weights[:, None] * belief.pending)

    def unflatten(self, sums: Float[Array, "k width"]) -> PyTree:
        templates, structure = jax.tree.flatten(self._template())
        parts = []
        start = 1
        for template in templates:
            end = start + template.size // len(template)
            parts.append(sums[:, start:end].reshape(len(sums), *template.shape[1:]))
            start = end
        return jax.tree.unflatten(structure, parts)

    def _template(self) -> PyTree:
        y = jnp.zeros((1 + self.traits.lags, *self.observation_shape), self.chain.initial.dtype)
        return jax.eval_shape(
            lambda: self.increments(StepData(jnp.int32(0), y[0], y[1:], take(self.schedule(), 0)))
        )

    def _summed(self, kernel: Float[Array, "k k"], totals: Totals) -> Totals:
        return jax.tree.map(
            lambda part: linalg.matmul(kernel.T, part.reshape(len(part), -1)).reshape(part.shape), totals
        )

    def _maximised(self, kernel: Float[Array, "k k"], totals: Totals) -> Totals:
        # The axes are the previous state, the next state, and the total's own.
        ways = jax.tree.map(
            lambda part: kernel.reshape(kernel.shape + (1,) * (part.ndim - 1)) * part[:, None], totals
        )
        best = jax.tree.map(lambda part: part.max(0), ways)
        if self.entrywise:
            return best
        # The maximum of a signed sum means nothing, so each goes the way of its state's occupation time.
        return best._replace(
            sums=jnp.take_along_axis(ways.sums, ways.sums[..., :1].argmax(0, keepdims=True), 0)[0]
        )
