"""The exact multiplicative filter.

Every law of the state is a chi mixture. An observation shrinks the scale, reweights the components and moves
each one `k` places up. A prediction grows the scale and thins each index binomially. The only approximation
is the weight that an observation moves past the capacity, and that is reported.

The likelihood of later data is, as a function of the state, a chi mixture too, and obeys the same two steps
backwards. The smoother multiplies the two.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from filtrax.core.arrays import log, quick_log, ratio, reweighed, sqrt, take, with_no_derivative
from filtrax.core.distribution import Distribution
from filtrax.core.recursion import Evidence, Forward, Recursion, Smoothed, Tick
from filtrax.core.status import Advice, Fault, flag
from filtrax.distributions.categorical import draw_label
from filtrax.distributions.chi import (
    ChiMixture,
    Perturbed,
    evidence_terms,
    log_even_moment,
    log_gamma,
    log_power,
    reweighting,
)


class Mixed(NamedTuple):
    """A chi mixture by its squared scale. `point` is there only for a known start."""

    weights: Float[Array, " capacity"]
    var: Float[Array, ""]
    point: Float[Array, ""] | None


class Step(NamedTuple):
    """`x' = abs(slope * x + sqrt(var) * z)`."""

    slope: Float[Array, "*time"]
    var: Float[Array, "*time"]


class MultiplicativeRecursion(Recursion):
    initial: Mixed
    step: Step
    rate: Float[Array, ""]
    k: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    @property
    def drops_mass(self) -> bool:
        return self.initial.point is not None

    @property
    def advice(self) -> Advice:
        size = len(self.initial.weights)
        return (
            (Fault.CAPACITY, f"the mixture's capacity is {size}; raise it with method=Exact(capacity=...)"),
        )

    def schedule(self) -> PyTree:
        return self.step if self.step.var.ndim else None

    def start(self) -> Mixed:
        return self.initial

    def correct(self, belief: Mixed, digest: Tick) -> tuple[Mixed, Evidence]:
        (weights, var, point), observed = belief, ~jnp.isnan(digest.y)
        uncertain, y = observed & (var > 0), jnp.where(observed, digest.y, 1)
        share, common, parts = evidence_terms(jnp.where(var > 0, var, 1), y, self.rate, self.k, len(weights))
        weights, total, dropped = self._absorb(weights, parts, uncertain)
        loglik = jnp.where(uncertain, common + total, 0)
        if point is not None:
            loglik = jnp.where(observed & (var == 0), Perturbed(point, self.rate, self.k).log_prob(y), loglik)
            # What a known start's first step could not hold shows as missing mass.
            dropped = jnp.maximum(dropped, jnp.where(digest.time == 1, _poisson_excess(belief.weights), 0))
        return Mixed(weights, jnp.where(uncertain, var * share, var), point), Evidence(loglik, None, dropped)

    def assess(self, report: Evidence, digest: Tick) -> Evidence:
        assert report.dropped is not None
        return report._replace(fault=flag(report.dropped > self.tolerance, Fault.CAPACITY))

    def predict(self, belief: Mixed, tick: Tick) -> Mixed:
        (slope, noise), (weights, var, point) = tick.now or self.step, belief
        carried = slope**2 * var
        weights = thinned(weights, carried / (carried + noise), noise / (carried + noise))
        if point is None:
            return Mixed(weights, carried + noise, None)
        index = np.arange(len(weights))
        counts = log_power((slope * point) ** 2 / (2 * noise), index) - log_gamma(index + 1).astype(var.dtype)
        return Mixed(
            jnp.where(var == 0, jax.nn.softmax(counts), weights), carried + noise, jnp.zeros_like(point)
        )

    def state_law(self, belief: Mixed) -> ChiMixture:
        return ChiMixture(
            belief.weights, sqrt(belief.var), 0 * belief.var if belief.point is None else belief.point
        )

    def observation_law(self, belief: Mixed, tick: Tick) -> Distribution:
        return Perturbed(self.state_law(belief), self.rate, self.k)

    def smooth(self, forward: Forward) -> Smoothed:
        def retreat(
            later: tuple[Array, Array], record: Any
        ) -> tuple[tuple[Array, Array], tuple[Mixed, Array]]:
            """`later` is what later data says of the state: its weights and `1 / scale ** 2`."""
            (weights, precision), (filtered, y, (slope, noise)) = later, record
            observed = ~jnp.isnan(y)
            # The squared scale is `top / bottom`, which is zero after `y = 0` and infinite with no data.
            top = jnp.where(observed, y, 1) ** 2
            bottom = precision * top + jnp.where(observed, 2 * self.rate, 0)
            earlier, _, dropped = self._absorb(
                weights, reweighting(ratio(precision * top, bottom), self.k, len(weights)), observed
            )
            total = top + noise * bottom
            earlier = thinned(earlier, top / total, noise * bottom / total)
            return (earlier, slope**2 * bottom / total), (_product(filtered, weights, precision), dropped)

        y, dtype = forward.ticks.y, self.rate.dtype
        arrivals = jax.tree.map(
            lambda part: jnp.roll(jnp.broadcast_to(part, y.shape), 1), forward.ticks.now or self.step
        )
        nothing = jnp.eye(1, len(self.initial.weights), dtype=dtype)[0], jnp.zeros((), dtype)
        laws, dropped = jax.lax.scan(retreat, nothing, (forward.filtered, y, arrivals), reverse=True)[1]
        dropped = dropped.at[0].set(0)  # nothing precedes the first time
        return Smoothed(
            jax.vmap(self.state_law)(laws), flag(dropped > self.tolerance, Fault.CAPACITY), dropped
        )

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Float[Array, "count time"]:
        """Draw the next state's index, then this one's; the state's square is then noncentral chi-square."""
        size, dtype = len(self.initial.weights), self.rate.dtype
        index = np.arange(size)

        def retreat(following: Array, record: Any) -> tuple[Array, Array]:
            (weights, var, point), now, key = record
            (slope, noise), keys = now or self.step, jax.random.split(key, 3)
            total, uniform = slope**2 * var + noise, jax.random.uniform(keys[0], (2, count), dtype)
            joint = weights[:, None] * _thinning(size, slope**2 * var / total, noise / total)
            shapes = log_power((following**2 / total)[:, None], index) - log_even_moment(index).astype(dtype)
            kept = draw_label(jax.nn.softmax(log(joint.sum(0)) + shapes), uniform[0])
            pairs = (kept + draw_label(joint.T[kept], uniform[1])).astype(dtype)
            spread = var * noise / total
            signed = slope * var * following / total + jnp.sqrt(spread) * jax.random.normal(
                keys[1], (count,), dtype
            )
            extra = jnp.where(pairs > 0, 2 * jax.random.gamma(keys[2], jnp.maximum(pairs, 1), dtype=dtype), 0)
            x = jnp.where(var == 0, 0 if point is None else point, jnp.sqrt(signed**2 + spread * extra))
            return x, x

        keys = jax.random.split(key, len(forward.ticks.y))
        last = self.state_law(take(forward.filtered, -1)).sample(keys[-1], (count,))
        _, paths = jax.lax.scan(
            retreat, last, take((forward.filtered, forward.ticks.now, keys), slice(-1)), reverse=True
        )
        return with_no_derivative(
            jnp.concatenate([paths, last[None]]).T, None, "sample_paths has no derivative"
        )

    def _absorb(self, weights: Array, parts: Array, applies: Bool[Array, ""]) -> tuple[Array, Array, Array]:
        """Reweight and move up; gives the weights, the log of their total before, and the share dropped."""
        joint, top = reweighed(weights, parts)
        kept, lost = joint[: -self.k], joint[-self.k :].sum()
        moved = jnp.pad(ratio(kept, kept.sum()), (self.k, 0))
        dropped = jax.lax.stop_gradient(jnp.where(applies, lost / (kept.sum() + lost), 0))
        return jnp.where(applies, moved, weights), top + quick_log(kept.sum() + lost), dropped


def thinned(weights: Float[Array, " size"], keep: Array, lose: Array) -> Float[Array, " size"]:
    """The index's generating function `G(z)` becomes `G(lose + keep * z)`."""

    def by_horner() -> Array:
        def multiply_and_add(total: Array, weight: Array) -> tuple[Array, None]:
            return lose * total + jnp.concatenate([weight[None], keep * total[:-1]]), None

        return jax.lax.scan(multiply_and_add, jnp.zeros_like(weights), weights, reverse=True)[0]

    # A GPU prefers one wide product to many short steps.
    return jax.lax.platform_dependent(
        cpu=by_horner, default=lambda: (weights[:, None] * _thinning(len(weights), keep, lose)).sum(0)
    )


def _thinning(size: int, keep: Array, lose: Array) -> Float[Array, "size size"]:
    """Row `i` is the binomial law of `i` trials. `lose` is `1 - keep`, computed without cancellation."""
    i, j = np.indices((size, size))
    choices = np.where(j <= i, log_gamma(i + 1) - log_gamma(j + 1) - log_gamma(abs(i - j) + 1), -np.inf)
    return jnp.exp(
        choices.astype(keep.dtype)
        + log_power(keep, j.astype(keep.dtype))
        + log_power(lose, abs(i - j).astype(keep.dtype))
    )


def _product(filtered: Mixed, later: Float[Array, " size"], precision: Array) -> Mixed:
    """Multiplying two chi mixtures adds their indices and their precisions."""
    size, dtype = len(later), later.dtype
    index, total = np.arange(size), np.arange(2 * size - 1)
    share = 1 / (1 + filtered.var * precision)
    first, second = (
        log(weights) + log_power(part, index.astype(dtype)) - log_even_moment(index).astype(dtype)
        for weights, part in ((filtered.weights, share), (later, filtered.var * precision * share))
    )
    partner = total[:, None] - index
    terms = jnp.where((partner >= 0) & (partner < size), first + second[partner % size], -jnp.inf)
    terms += log_even_moment(total).astype(dtype)[:, None]
    weights = jax.nn.softmax(jnp.where(filtered.var == 0, 0, terms), (0, 1)).sum(1)
    return Mixed(weights, filtered.var * share, filtered.point)


def _poisson_excess(weights: Float[Array, " size"]) -> Float[Array, ""]:
    """A bound on the mass that a Poisson law, cut off and rescaled to these weights, has lost."""
    decay = jnp.minimum(ratio(weights[-1], weights[-2]), 1)
    return jax.lax.stop_gradient(jnp.minimum(ratio(weights[-1] * decay, 1 - decay, 1), 1))
