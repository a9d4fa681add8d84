"""Sequential Monte Carlo.

The product of the steps' mean weights is an unbiased estimate of the likelihood. Its gradient is made
consistent as Scibior and Wood do: a resampled particle keeps its parent's weight divided by that same
weight held constant, which is one in value and remembers the parent's derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from filtrax.core import control
from filtrax.core.arrays import float_type, log, ratio, reweighed, select
from filtrax.core.control import shortcut_on_cpu
from filtrax.core.derivatives import frozen, with_no_derivative, with_value
from filtrax.core.distribution import Distribution
from filtrax.core.draws import fold_in, uniform
from filtrax.core.indexing import sums_at
from filtrax.core.markov import (
    MarkovModel,
    first_law,
    has_density,
    has_laws,
    move_law,
    sample_each,
    trait_of,
    with_row,
    without_density,
)
from filtrax.core.model import Method, Model
from filtrax.core.parameters import require_count, require_share, unwrapped
from filtrax.core.protocols import Checked, Imputer, PathSampler, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.core.shell import require_key
from filtrax.core.status import Fault, flag
from filtrax.core.time_loops import at_last_time, scan_before_last
from filtrax.distributions import Categorical
from filtrax.distributions.labelled import LabelledParticles
from filtrax.distributions.weighted import Particles
from filtrax.methods.drawing import NO_GRADIENT, is_opaque, redrawn, scored_draws
from filtrax.methods.observing import log_evidence, mixed_law, require_no_reaction, stand_in
from filtrax.methods.resampling import multinomial, systematic

_BACKWARD_MOVES = 4
# The share of ancestors chosen without the lookahead, so that no second-stage weight passes its inverse.
_DEFENSIVE = 0.1
_FEWEST_ANCESTORS = 2
_NOT_SMOOTH = "the particle smoother has no derivative"


class Particle(Method):
    """A particle filter, for any model given by its three laws. Pass it as `method=`.

    `exp(loglik)` is an unbiased estimate of the likelihood, and its gradient is consistent through
    resampling. Both are random, so fit with an optax optimiser or `IteratedFiltering`. The smoother samples
    backwards or, if the transition has no density, follows the particles' ancestors. It has no derivative.

    Args:
        count: The number of particles. Errors fall as `count ** -0.5`.
        key: A random key. The same key gives the same answer.
        proposal: `proposal(model, x, y, t)` is the law to draw `x[t]` from, given `x[t - 1] = x` and
            `y[t] = y`. Without it, and at the first time or a missing observation, the model's own law is
            used. If it has a parameter `u` or `dt`, it is handed those of that move.
        resample_below: It resamples, systematically, when the effective sample size falls below this share
            of `count`.
        lookahead: It makes this an auxiliary particle filter. `lookahead(model, x, y, t)` approximates the
            log density of `y[t] = y` given `x[t - 1] = x`, and resampling favours the particles where that
            is high. It may take `u` and `dt` as `proposal` does. A poor one adds noise, but no bias.

    Example:
        >>> model = fx.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
        >>> fx.filter(model, [2.0], method=fx.Particle(10_000, jax.random.key(0))).filtered.mean.round(1)
        Array([1.], dtype=float32)

    References:
        Gordon, Salmond and Smith (1993), Novel approach to nonlinear/non-Gaussian Bayesian state estimation,
        *IEE Proceedings F* 140, 107-113.
        Pitt and Shephard (1999), Filtering via simulation: auxiliary particle filters, *Journal of the
        American Statistical Association* 94, 590-599.
        Ścibior and Wood (2021), Differentiable particle filtering without modifying the forward pass,
        arXiv:2106.10314.
    """

    count: int = eqx.field(static=True, converter=unwrapped)
    key: PRNGKeyArray
    proposal: Callable[[Any, Array, Array, Array], Any] | None = None
    resample_below: float = eqx.field(static=True, default=0.5, converter=unwrapped)
    lookahead: Callable[[Any, Array, Array, Array], Float[Array, ""]] | None = None
    _offers: ClassVar[tuple[type, ...]] = Smoother, PathSampler

    def __check_init__(self) -> None:
        require_count("count", self.count)
        require_key(self.key)
        require_share("resample_below", self.resample_below)
        for name in ("proposal", "lookahead"):
            function = getattr(self, name)
            if function is not None and not callable(function):
                raise ValueError(f"{name} is {function!r}, but it must be a function of (model, x, y, t)")
            if jax.tree_util.all_leaves([function]):  # a bare function could not be carried through a scan
                object.__setattr__(self, name, jax.tree_util.Partial(function))

    @classmethod
    def suits(cls, model: Model) -> bool:
        return has_laws(model)

    def recursion(self, model: MarkovModel) -> "ParticleRecursion":
        for name in ("proposal", "lookahead"):
            if model._reacts and getattr(self, name) is not None:
                raise ValueError(f"a {name} cannot be used with leverage; leave it out")
        lacking = without_density(model)
        if "observation_law" in lacking:
            raise ValueError(
                f"{type(model).__name__}.observation_law gives a law with no log_prob, which particles are "
                "weighted by; give it one, or use method=Ensemble(count, key)"
            )
        if "transition_law" in lacking and self.proposal is not None:
            raise ValueError(
                f"{type(model).__name__}.transition_law gives a law with no log_prob, which a proposal's "
                "draws are weighted by; give it one, or leave the proposal out"
            )
        kind = ParticleRecursion if self.lookahead is None else AuxiliaryRecursion
        return kind(model, self, "transition_law" in lacking)

    def _redrawn(self, draw: Int[Array, ""]) -> Self:
        return redrawn(self, draw)


class Cloud(NamedTuple):
    particles: Array
    weights: Float[Array, " count"]
    ancestors: Int[Array, " count"]
    parents: Array | None
    """The ancestors' values, kept only for a proposal or a lookahead."""
    parent_weights: Float[Array, " count"] | None = None
    """Kept only for a lookahead."""


class ParticleRecursion(Recursion, Smoother, PathSampler, Imputer):
    model: MarkovModel
    settings: Particle
    simulated: bool = eqx.field(static=True)
    """Whether the transition has no density."""

    @property
    def traits(self) -> Traits:
        remedy = "every particle's weight has vanished; raise count, or give a proposal"
        if not self.simulated:
            return Traits(noisy=True, advice=((Fault.IMPOSSIBLE, remedy),))
        remedy = "every particle's weight has vanished; raise count, or widen the observation's law"
        collapse = (
            "with no transition density the smoother follows ancestors, and here nearly all particles share "
            "one; raise count, or smooth a few steps back by init(model, lag=...)"
        )
        return Traits(noisy=True, advice=((Fault.IMPOSSIBLE, remedy), (Fault.PRECISION, collapse)))

    def start(self) -> Cloud:
        ancestors = jnp.arange(self.settings.count, dtype=jnp.int32)
        particles, factor = scored_draws(lambda _: first_law(self.model), self._key(0, 0), ancestors)
        if self.simulated and trait_of(is_opaque, move_law, self.model, particles[0], jnp.int32(0)):
            particles = with_no_derivative(particles, None, NO_GRADIENT)
        weights = jnp.full(len(ancestors), 1 / len(ancestors), float_type(self.model)) * factor
        return Cloud(
            particles, weights / weights.sum(), ancestors, particles if self.settings.proposal else None
        )

    def prepare(self, data: StepData) -> tuple[StepData, Array]:
        return data, stand_in(self.model, data.y.dtype)

    def update(self, belief: Cloud, prepared: tuple[StepData, Array]) -> tuple[Cloud, Evidence]:
        data, possible = prepared
        particles, densities = self._proposed(belief, data)
        densities += log_evidence(self.model, particles, data.y, data.time, possible=possible)
        # Or the compiler would compute them once for their maximum, and again for the weights.
        densities = jax.lax.optimization_barrier(densities)
        joint, top = reweighed(belief.weights, densities)
        total = joint.sum()
        return belief._replace(particles=particles, weights=joint / total), Evidence(top + jnp.log(total))

    def predict(self, belief: Cloud, data: StepData) -> Cloud:
        count = self.settings.count
        weights = belief.weights
        healthy = self.settings.resample_below * count * (weights**2).sum() < 1
        kept = belief.particles, weights, jnp.arange(count, dtype=jnp.int32)
        # Outside the branch: JAX 0.10 cannot differentiate a loop with a constant key in one.
        offset = uniform(self._key(data.time, 1), (), weights.dtype)

        def resample() -> tuple[Array, Array, Array]:
            ancestors = systematic(stop_gradient(weights), offset)
            inherited = weights[ancestors]
            return select(
                healthy,
                kept,
                (
                    belief.particles[ancestors],
                    ratio(inherited, stop_gradient(inherited), 1) / count,
                    ancestors,
                ),
            )

        parents, weights, ancestors = shortcut_on_cpu(healthy, lambda: kept, resample)
        particles, factor = scored_draws(
            lambda x: move_law(self.model, x, data.time, data.y), self._key(data.time, 2), parents
        )
        return Cloud(
            particles.astype(parents.dtype),
            _renormalised(weights * factor),
            ancestors,
            parents if self.settings.proposal else None,
        )

    def state_law(self, belief: Cloud) -> Distribution:
        particles = Particles(belief.particles.astype(belief.weights.dtype), belief.weights)
        first = first_law(self.model)
        if not isinstance(first, Categorical):
            return particles
        later = trait_of(
            _labels_of, functools.partial(move_law, self.model), belief.particles[0], jnp.int32(0)
        )
        labels = max(_labels_of(first), later)
        places = jnp.where(belief.particles < 0, labels, belief.particles)
        probs = sums_at(belief.weights, places, labels)
        return Categorical(probs) if later else LabelledParticles(probs, particles)

    def observation_law(self, belief: Cloud, data: StepData) -> Distribution:
        return mixed_law(self.model, belief.particles, belief.weights, data.time)

    def smooth(self, forward: Forward) -> Checked:
        found = self._smoothed(forward)
        return found._replace(value=jax.vmap(self.state_law)(found.value))

    def impute(self, forward: Forward) -> Checked:
        require_no_reaction(self.model)
        found = self._smoothed(forward)
        particles, weights, *_ = found.value
        law_at = functools.partial(mixed_law, self.model)
        return found._replace(value=jax.vmap(law_at)(particles, weights, forward.data.time, forward.data.y))

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Checked:
        fault = self._by_ancestry(forward).fault if self.simulated else None
        return Checked(self._paths(forward, key, count), fault)

    def _smoothed(self, forward: Forward) -> Checked:
        if self.simulated:
            return self._by_ancestry(forward)
        paths = self._paths(forward, self._key(0, 4), self.settings.count).swapaxes(0, 1)
        even = jnp.full_like(forward.filtered.weights, 1 / self.settings.count)
        return Checked(forward.filtered._replace(particles=paths, weights=even))

    def _by_ancestry(self, forward: Forward) -> Checked:
        """Kitagawa's smoother: each particle weighs what its descendants at the last time do."""
        clouds = stop_gradient(forward.filtered)

        def step_back(following: Array, ancestors: Array) -> tuple[Array, Array]:
            weights = sums_at(following, ancestors, self.settings.count)
            return weights, weights

        last = at_last_time(forward.data, clouds.weights)
        weights = scan_before_last(forward.data, step_back, last, clouds.ancestors[1:], last)
        smoothed = with_no_derivative(clouds._replace(weights=weights), forward.filtered, _NOT_SMOOTH)
        return Checked(smoothed, flag(_FEWEST_ANCESTORS * (weights**2).sum(1) > 1, Fault.PRECISION))

    def _paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Array:
        """Backward sampling, by a few Metropolis moves from each path's own ancestor.

        Bunch and Godsill's moves keep the exact backward law, at a cost linear in the particles. With no
        transition density there are no moves.
        """
        model = frozen(self.model)
        clouds = stop_gradient(forward.filtered)

        def step_back(following: tuple[Array, Array], record: Any) -> tuple[tuple[Array, Array], Array]:
            target, ancestor = following
            cloud, data, key = record

            def fit(chosen: Array) -> Array:
                return jax.vmap(lambda x, to: move_law(model, x, data.time, data.y).log_prob(to))(
                    cloud.particles[chosen], target
                )

            def move(state: tuple[Array, Array], uniforms: Array) -> tuple[tuple[Array, Array], None]:
                rival = multinomial(cloud.weights, uniforms[0])
                rival_fit = fit(rival)
                return select(log(uniforms[1]) < rival_fit - state[1], (rival, rival_fit), state), None

            chosen = ancestor
            if not self.simulated:
                uniforms = uniform(key, (_BACKWARD_MOVES, 2, count), cloud.weights.dtype)
                (chosen, _), _ = control.scan(move, (ancestor, fit(ancestor)), uniforms)
            return (cloud.particles[chosen], cloud.ancestors[chosen]), cloud.particles[chosen]

        keys = jax.random.split(key, len(clouds.weights))
        last, last_key = at_last_time(forward.data, (clouds, keys))
        chosen = multinomial(last.weights, uniform(last_key, (count,), last.weights.dtype))
        end = last.particles[chosen]
        records = clouds, forward.data, keys
        paths = scan_before_last(forward.data, step_back, (end, last.ancestors[chosen]), records, end)
        paths = paths.swapaxes(0, 1)
        return with_no_derivative(paths, forward.filtered, _NOT_SMOOTH)

    def _proposed(self, belief: Cloud, data: StepData) -> tuple[Array, Array | float]:
        """The particles to weigh, and the log ratio of the model's density to the proposal's."""
        proposal = self.settings.proposal
        if proposal is None:
            return belief.particles, 0.0
        proposal = with_row(proposal, frozen(self.model), data.time - 1)
        guided = _can_guide(data)
        y = jnp.nan_to_num(data.y)
        model = frozen(self.model)
        assert belief.parents is not None
        parents = stop_gradient(belief.parents)
        if not trait_of(has_density, proposal, model, parents[0], y, data.time):
            raise ValueError("proposal gives a law with no log_prob, which its draws are weighted by")
        draws = stop_gradient(
            sample_each(lambda x: proposal(model, x, y, data.time), self._key(data.time, 3), parents)
        )
        draws = jnp.where(guided, draws, belief.particles)
        wanted = jax.vmap(lambda x, to: move_law(self.model, x, data.time - 1).log_prob(to))(
            belief.parents, draws
        )
        used = jax.vmap(lambda x, to: proposal(model, x, y, data.time).log_prob(to))(parents, draws)
        return draws, jnp.where(guided, wanted - stop_gradient(used), 0)

    def _key(self, time: Array | int, purpose: int) -> PRNGKeyArray:
        return fold_in(self.settings.key, 8 * time + purpose)


class AuxiliaryRecursion(ParticleRecursion):
    """It resamples once it has seen the observation, and moves the chosen particles again.

    The predicted law cannot depend on that observation, so it has draws of its own.
    """

    def start(self) -> Cloud:
        cloud = super().start()
        return cloud._replace(parents=cloud.particles, parent_weights=cloud.weights)

    def update(self, belief: Cloud, prepared: tuple[StepData, Array]) -> tuple[Cloud, Evidence]:
        data = prepared[0]
        assert belief.parents is not None and belief.parent_weights is not None
        count = self.settings.count
        chances = self._chances(stop_gradient(belief.parents), stop_gradient(belief.parent_weights), data)
        ancestors = systematic(chances, uniform(self._key(data.time, 1), (), chances.dtype))
        ancestors, weights = select(
            self.settings.resample_below * count * (chances**2).sum() < 1,
            (belief.ancestors, belief.parent_weights),
            (ancestors, ratio(belief.parent_weights, count * chances)[ancestors]),
        )
        parents = belief.parents[ancestors]
        chosen = belief._replace(weights=weights, ancestors=ancestors, parents=parents)
        if self.settings.proposal is None:
            particles, factor = scored_draws(
                lambda x: move_law(self.model, x, data.time - 1), self._key(data.time, 3), parents
            )
            chosen = chosen._replace(particles=particles.astype(parents.dtype), weights=weights * factor)
        return super().update(select(_can_guide(data), chosen, belief), prepared)

    def predict(self, belief: Cloud, data: StepData) -> Cloud:
        parents = belief.particles
        particles, factor = scored_draws(
            lambda x: move_law(self.model, x, data.time), self._key(data.time, 2), parents
        )
        ancestors = jnp.arange(len(parents), dtype=jnp.int32)
        weights = _renormalised(belief.weights * factor)
        return Cloud(particles.astype(parents.dtype), weights, ancestors, parents, belief.weights)

    def _chances(
        self, parents: Array, weights: Float[Array, " count"], data: StepData
    ) -> Float[Array, " count"]:
        """The first-stage weights. None is zero unless its particle's is, or the estimate would be biased."""
        model = frozen(self.model)
        lookahead = with_row(self.settings.lookahead, model, data.time - 1)  # type: ignore[arg-type]
        y = jnp.nan_to_num(data.y)

        def log_weight(x: Array) -> Array:
            found = lookahead(model, x, y, data.time)
            if not eqx.is_array_like(found) or jnp.shape(found):
                got = f"shape {jnp.shape(found)}" if eqx.is_array(found) else f"a {type(found).__name__}"
                raise ValueError(f"lookahead returns {got}, but it must return one number, a log density")
            return jnp.asarray(found, weights.dtype)

        logs = jnp.where(_can_guide(data), stop_gradient(jax.vmap(log_weight)(parents)), 0)
        favoured, _ = reweighed(weights, logs)
        return (1 - _DEFENSIVE) * favoured / favoured.sum() + _DEFENSIVE * weights


def _can_guide(data: StepData) -> Bool[Array, ""]:
    return (data.time > 0) & ~jnp.isnan(data.y).any()


def _renormalised(weights: Float[Array, " count"]) -> Float[Array, " count"]:
    """Their sum is one in value; dividing by it keeps a step with no data out of the gradient."""
    divided = weights / weights.sum()
    # In float32 its rounding changes some ancestors, and a checkpoint knows its experiment by the results.
    return with_value(divided, weights) if weights.dtype == jnp.float64 else divided


def _labels_of(law: Any) -> int:
    return law.probs.shape[-1] if isinstance(law, Categorical) else 0
