"""The exact multiplicative filter.

Every law of the state is a chi mixture. An observation shrinks the scale, reweights the components and moves
each one `k` places up. A prediction grows the scale and thins each index binomially. The only approximation
is the weight that an observation moves past the capacity, and that is reported, as is harmful underflow.

The likelihood of later data is, as a function of the state, a chi mixture too, and obeys the same two steps
backwards. The smoother multiplies the two.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from filtrax.core import control
from filtrax.core.arrays import is_faint, log, logsumexp, quick_log, ratio, reweighed, sqrt
from filtrax.core.control import shortcut_on_cpu
from filtrax.core.derivatives import with_no_derivative
from filtrax.core.distribution import Distribution
from filtrax.core.platforms import by_platform
from filtrax.core.protocols import Checked, Imputer, PathSampler, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.core.status import Fault, first_of, flag
from filtrax.core.time_loops import at_last_time, scan_before_last, scan_times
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
from filtrax.distributions.gamma_draws import draw_gamma
from filtrax.models.multiplicative import underflow


class ChiBelief(NamedTuple):
    """A chi mixture by its squared scale. `point` is there only for a known start."""

    weights: Float[Array, " capacity"]
    var: Float[Array, ""]
    point: Float[Array, ""] | None
    hidden: Float[Array, " capacity"] | None = None
    """A bound on the weights that have underflowed."""


class Innovation(NamedTuple):
    loglik: Float[Array, ""]
    dropped: Float[Array, ""]
    witness: Float[Array, ""]
    """The hidden total, or without one, the lowest component's predicted weight."""


class Transition(NamedTuple):
    """`x' = abs(slope * x + sqrt(var) * z)`."""

    slope: Float[Array, "*time"]
    var: Float[Array, "*time"]


class MultiplicativeRecursion(Recursion, Smoother, PathSampler, Imputer):
    initial: ChiBelief
    transition: Transition
    rate: Float[Array, ""]
    k: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    @property
    def traits(self) -> Traits:
        size = len(self.initial.weights)
        advice = (
            (Fault.CAPACITY, f"the mixture's capacity is {size}; raise it with method=Exact(capacity=...)"),
            (
                Fault.PRECISION,
                "the data changes size so sharply that the weights it needs have underflowed; "
                "use float64 or a smaller k, or mark a stray observation NaN",
            ),
        )
        return Traits(drops_mass=self.initial.point is not None, advice=advice)

    def schedule(self) -> PyTree:
        return self.transition if self.transition.var.ndim else None

    def start(self) -> ChiBelief:
        return self.initial

    def update(self, belief: ChiBelief, data: StepData) -> tuple[ChiBelief, Innovation]:
        weights, var, point, hidden = belief
        observed = ~jnp.isnan(data.y)
        uncertain = observed & (var > 0)
        y = jnp.where(observed, data.y, 1)
        share, common, parts = evidence_terms(jnp.where(var > 0, var, 1), y, self.rate, self.k, len(weights))
        weights, total, dropped = self._absorb(weights, parts, uncertain)
        loglik = jnp.where(uncertain, common + total, 0)
        if point is not None:
            loglik = jnp.where(observed & (var == 0), Perturbed(point, self.rate, self.k).log_prob(y), loglik)
            # What a known start's first step could not hold shows as missing mass.
            dropped = jnp.maximum(dropped, jnp.where(data.time == 1, _poisson_excess(belief.weights), 0))
        if hidden is not None:
            hidden = jnp.where(uncertain, underflow.absorbed(hidden, parts - total, self.k), hidden)
        innovation = Innovation(loglik, dropped, belief.weights[0] if hidden is None else hidden.sum())
        return ChiBelief(weights, jnp.where(uncertain, var * share, var), point, hidden), innovation

    def evidence(self, innovation: Innovation, data: StepData) -> Evidence:
        loglik, dropped, witness = innovation
        later = data.time > 0
        if self.initial.hidden is None:
            lost = later & is_faint(witness)
        else:
            lost = underflow.matters(jnp.log(witness), self.tolerance)
        # Only the start can rule an observation out: by being known, or by having no density at zero.
        lost |= jnp.isneginf(loglik) & (later | ((self.initial.var > 0) & (data.y > 0)))
        return Evidence(loglik, self._fault(dropped, lost), dropped)

    def predict(self, belief: ChiBelief, data: StepData) -> ChiBelief:
        slope, noise = data.coefficients or self.transition
        weights, var, point, hidden = belief
        carried = slope**2 * var
        weights, hidden = _both_thinned(
            weights, hidden, carried / (carried + noise), noise / (carried + noise)
        )
        if point is not None:
            index = np.arange(len(weights))
            counts = log_power((slope * point) ** 2 / (2 * noise), index) - log_gamma(index + 1).astype(
                var.dtype
            )
            weights = jnp.where(var == 0, jax.nn.softmax(counts), weights)
            point = jnp.zeros_like(point)
        return ChiBelief(weights, carried + noise, point, underflow.topped_up(hidden, weights))

    def state_law(self, belief: ChiBelief) -> ChiMixture:
        return ChiMixture(
            belief.weights, sqrt(belief.var), 0 * belief.var if belief.point is None else belief.point
        )

    def observation_law(self, belief: ChiBelief, data: StepData) -> Distribution:
        return Perturbed(self.state_law(belief), self.rate, self.k)

    def smooth(self, forward: Forward) -> Checked:
        def step_back(
            later: tuple[Array, Any, Array], record: Any
        ) -> tuple[Any, tuple[ChiBelief, Array, Array]]:
            """`later` is what later data says of the state: weights, hidden weights and `1 / scale ** 2`."""
            weights, hidden, precision = later
            filtered, y, (slope, noise) = record
            law, lost = _product(filtered, weights, hidden, precision, self.tolerance)
            observed = ~jnp.isnan(y)
            # The squared scale is `top / bottom`, which is zero after `y = 0` and infinite with no data.
            top = jnp.where(observed, y, 1) ** 2
            bottom = precision * top + jnp.where(observed, 2 * self.rate, 0)
            parts = reweighting(ratio(precision * top, bottom), self.k, len(weights))
            weights, log_total, dropped = self._absorb(weights, parts, observed)
            if hidden is not None:
                hidden = jnp.where(observed, underflow.absorbed(hidden, parts - log_total, self.k), hidden)
                hidden = jnp.where(top == 0, 0, hidden)  # a known state leaves later data nothing to say
            total = top + noise * bottom
            weights, hidden = _both_thinned(weights, hidden, top / total, noise * bottom / total)
            earlier = weights, underflow.topped_up(hidden, weights), slope**2 * bottom / total
            return earlier, (law, dropped, lost)

        y = forward.data.y
        dtype = self.rate.dtype
        arrivals = jax.tree.map(
            lambda part: jnp.roll(jnp.broadcast_to(part, y.shape), 1),
            forward.data.coefficients or self.transition,
        )
        flat = jnp.eye(1, len(self.initial.weights), dtype=dtype)[0]
        nothing = flat, self.initial.hidden, jnp.zeros((), dtype)
        records = forward.filtered, y, arrivals
        laws, dropped, lost = scan_times(forward.data, step_back, nothing, records, reverse=True)[1]
        dropped = dropped.at[0].set(0)  # nothing precedes the first time
        return Checked(jax.vmap(self.state_law)(laws), self._fault(dropped, lost), dropped)

    def impute(self, forward: Forward) -> Checked:
        smoothed = self.smooth(forward)
        return smoothed._replace(value=jax.vmap(lambda x: Perturbed(x, self.rate, self.k))(smoothed.value))

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Float[Array, "count time"]:
        """Draw the next state's index, then this one's; the state's square is then noncentral chi-square."""
        size = len(self.initial.weights)
        dtype = self.rate.dtype
        index = np.arange(size)

        def step_back(following: Array, record: Any) -> tuple[Array, Array]:
            (weights, var, point, _), now, key = record
            slope, noise = now or self.transition
            keys = jax.random.split(key, 3)
            total = slope**2 * var + noise
            uniform = jax.random.uniform(keys[0], (2, count), dtype)
            joint = weights[:, None] * _thinning(size, slope**2 * var / total, noise / total)
            shapes = log_power((following**2 / total)[:, None], index) - log_even_moment(index).astype(dtype)
            kept = draw_label(jax.nn.softmax(log(joint.sum(0)) + shapes), uniform[0])
            pairs = (kept + draw_label(joint.T[kept], uniform[1])).astype(dtype)
            spread = var * noise / total
            signed = slope * var * following / total + jnp.sqrt(spread) * jax.random.normal(
                keys[1], (count,), dtype
            )
            extra = jnp.where(pairs > 0, 2 * draw_gamma(keys[2], jnp.maximum(pairs, 1), (count,), dtype), 0)
            x = jnp.where(var == 0, 0 if point is None else point, jnp.sqrt(signed**2 + spread * extra))
            return x, x

        data = forward.data
        keys = jax.random.split(key, len(data.y))
        filtered, last_key = at_last_time(data, (forward.filtered, keys))
        last = self.state_law(filtered).sample(last_key, (count,))
        paths = scan_before_last(data, step_back, last, (forward.filtered, data.coefficients, keys), last)
        return with_no_derivative(paths.T, None, "sample_paths has no derivative")

    def _fault(self, dropped: Float[Array, "*time"], lost: Bool[Array, "*time"]) -> Int[Array, "*time"]:
        return first_of(flag(dropped > self.tolerance, Fault.CAPACITY), flag(lost, Fault.PRECISION))

    def _absorb(self, weights: Array, parts: Array, applies: Bool[Array, ""]) -> tuple[Array, Array, Array]:
        """Reweight and move up; gives the weights, the log of their total before, and the share dropped."""
        joint, top = reweighed(weights, parts)
        kept = joint[: -self.k]
        lost = joint[-self.k :].sum()
        moved = jnp.pad(ratio(kept, kept.sum()), (self.k, 0))
        dropped = jax.lax.stop_gradient(jnp.where(applies, lost / (kept.sum() + lost), 0))
        return jnp.where(applies, moved, weights), top + quick_log(kept.sum() + lost), dropped


def thinned(weights: Float[Array, " size"], keep: Array, lose: Array) -> Float[Array, " size"]:
    """The index's generating function `G(z)` becomes `G(lose + keep * z)`."""

    def by_horner() -> Array:
        def multiply_and_add(total: Array, weight: Array) -> tuple[Array, None]:
            return lose * total + jnp.concatenate([weight[None], keep * total[:-1]]), None

        return control.scan(multiply_and_add, jnp.zeros_like(weights), weights, reverse=True)[0]

    # A GPU prefers one wide product to many short steps.
    return by_platform(
        cpu=by_horner, default=lambda: (weights[:, None] * _thinning(len(weights), keep, lose)).sum(0)
    )


def _both_thinned(
    weights: Float[Array, " size"], hidden: Float[Array, " size"] | None, keep: Array, lose: Array
) -> tuple[Float[Array, " size"], Float[Array, " size"] | None]:
    if hidden is not None:
        given = jax.lax.stop_gradient((hidden, keep, lose))
        hidden = shortcut_on_cpu((hidden == 0).all(), lambda: given[0], lambda: thinned(*given))
    return thinned(weights, keep, lose), hidden


def _thinning(size: int, keep: Array, lose: Array) -> Float[Array, "size size"]:
    """Row `i` is the binomial law of `i` trials. `lose` is `1 - keep`, computed without cancellation."""
    i, j = np.indices((size, size))
    choices = np.where(j <= i, log_gamma(i + 1) - log_gamma(j + 1) - log_gamma(abs(i - j) + 1), -np.inf)
    return jnp.exp(
        choices.astype(keep.dtype)
        + log_power(keep, j.astype(keep.dtype))
        + log_power(lose, abs(i - j).astype(keep.dtype))
    )


def _product(
    filtered: ChiBelief,
    later: Float[Array, " size"],
    hidden: Float[Array, " size"] | None,
    precision: Float[Array, ""],
    tolerance: float,
) -> tuple[ChiBelief, Bool[Array, ""]]:
    """Multiplying two chi mixtures adds their indices and their precisions.

    Also gives whether underflow in `later` has spoilt the product.
    """
    size = len(later)
    dtype = later.dtype
    index = np.arange(size)
    total = np.arange(2 * size - 1)
    share = 1 / (1 + filtered.var * precision)

    def log_terms(later: Float[Array, " size"]) -> Float[Array, "total size"]:
        first, second = (
            log(weights) + log_power(part, index.astype(dtype)) - log_even_moment(index).astype(dtype)
            for weights, part in ((filtered.weights, share), (later, filtered.var * precision * share))
        )
        return _by_index_sum(first[:, None] + second) + log_even_moment(total).astype(dtype)[:, None]

    def hidden_matters() -> Bool[Array, ""]:
        assert hidden is not None
        return underflow.matters(logsumexp(log_terms(hidden).ravel()) - logsumexp(terms.ravel()), tolerance)

    terms = log_terms(later)
    weights = jax.nn.softmax(jnp.where(filtered.var == 0, 0, terms), (0, 1)).sum(1)
    if hidden is None:
        lost = is_faint(later[0])
    else:
        lost = shortcut_on_cpu((hidden == 0).all(), lambda: jnp.array(False), hidden_matters)
    return ChiBelief(weights, filtered.var * share, filtered.point), lost & (filtered.var > 0)


def _by_index_sum(terms: Float[Array, "size size"]) -> Float[Array, "total size"]:
    """Entry `(i, j)` goes to `(i + j, i)`. A gather's gradient would not be repeatable on a GPU."""
    size = len(terms)
    wide = jnp.pad(terms, ((0, 0), (0, size)), constant_values=-jnp.inf)
    return wide.ravel()[:-size].reshape(size, 2 * size - 1).T


def _poisson_excess(weights: Float[Array, " size"]) -> Float[Array, ""]:
    """A bound on the mass that a Poisson law, cut off and rescaled to these weights, has lost."""
    decay = jnp.minimum(ratio(weights[-1], weights[-2]), 1)
    return jax.lax.stop_gradient(jnp.minimum(ratio(weights[-1] * decay, 1 - decay, 1), 1))
