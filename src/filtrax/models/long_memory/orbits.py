"""The filter for deterministic dynamics: one orbit for each point of the prior, weighted by its likelihood.

Point masses need no Jacobian. In fractional noise each orbit whitens its own residuals, which is exact.
The thesis's Theorem 8.3 instead whitens the filtered means' residuals, save for each orbit's last.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from filtrax.core.arrays import as_float, log, logsumexp, relative
from filtrax.core.derivatives import is_differentiated
from filtrax.core.distribution import Distribution
from filtrax.core.protocols import Decoder, Imputer, PathSampler, Residuals, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.core.runner import Runner
from filtrax.core.scan import Series
from filtrax.core.scores import scores_from_tails
from filtrax.core.status import Fault, flag
from filtrax.core.time_loops import at_last_time
from filtrax.distributions import Categorical, Mixture, Normal
from filtrax.distributions.normal import normal_log_prob
from filtrax.distributions.weighted import Particles
from filtrax.models.long_memory.bank import BankSystem
from filtrax.models.long_memory.interpolation import interpolated

FEW_POINTS = 3.0


class PointMasses(Particles):
    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        return log(jnp.where(self.points == as_float(x, "x")[..., None], self.weights, 0).sum(-1))


class Orbits(PointMasses):
    """The law of a `Deterministic` model's state, given that its orbit has not diverged; NaN if all have.

    Attributes:
        points: Where each orbit is. They run over the first states within each parameter.
        weights: The probability of each orbit.
        theta: The law of the parameter.
        diverged: The probability of the orbits that have diverged since the last observation.
        collapsed: Whether the parameter or the first state rests on so few points that the grid sets its
            spread.
    """

    theta: PointMasses
    diverged: Float[Array, "*batch"]
    collapsed: Bool[Array, "*batch"]

    def columns(self) -> dict[str, Float[Array, "..."]]:
        return super().columns() | {
            "theta_mean": self.theta.mean,
            "theta_std": self.theta.std,
            "collapsed": self.collapsed,
            "diverged": self.diverged,
        }


class OrbitBelief(NamedTuple):
    x: Float[Array, " points"]
    log_weights: Float[Array, " points"]
    """Only an observation changes them, so padding cannot move the posterior."""
    alive: Bool[Array, " points"]
    banks: Float[Array, "rows n"] | None
    cov: Float[Array, "n n"] | None
    own: Float[Array, " points"] | None
    """What each orbit's own last residual adds to a shared forecast of the noise."""


class OrbitRecursion(Recursion, Smoother, PathSampler, Decoder, Residuals, Imputer):
    dynamics: Callable[[Array, Array], Array]
    thetas: Float[Array, " thetas"]
    states: Float[Array, " states"]
    log_prior: Float[Array, "thetas states"]
    system: BankSystem
    memory: Float[Array, ""]
    noise: Literal["white", "own", "shared"] = eqx.field(static=True)

    @property
    def traits(self) -> Traits:
        advice = tuple((fault, "every orbit has diverged") for fault in (Fault.IMPOSSIBLE, Fault.NOT_FINITE))
        return Traits(drops_mass=True, advice=advice)

    def start(self) -> OrbitBelief:
        x = jnp.tile(self.states, len(self.thetas))
        log_weights = self.log_prior.ravel()
        alive = ~jnp.isneginf(log_weights)
        if self.noise == "white":
            return OrbitBelief(x, log_weights, alive, None, None, None)
        banks = jnp.zeros((len(x) if self.noise == "own" else 1, len(self.system.decay)), x.dtype)
        own = None if self.noise == "own" else 0 * x
        return OrbitBelief(x, log_weights, alive, banks, self.system.start_cov(), own)

    def update(
        self, belief: OrbitBelief, data: StepData
    ) -> tuple[OrbitBelief, tuple[Evidence, tuple[Array, Array]]]:
        x, log_weights, alive, banks, cov, own = belief
        observed = ~jnp.isnan(data.y)
        y = jnp.nan_to_num(data.y)
        law = self.observation_law(belief, data)
        errors = y - law.components.mean
        joint = jnp.where(alive, log_weights + normal_log_prob(errors, law.components.var[0]), -jnp.inf)
        joint, top = relative(joint)
        total = logsumexp(joint)
        loglik = jnp.where(observed, top + total, 0)
        log_weights = jnp.where(observed & ~jnp.isneginf(top), joint - total, log_weights)
        if banks is not None and cov is not None:
            gain, _, cov = self.system.correct_cov(cov, observed)
            if own is not None:
                estimate = (_weights(log_weights, alive) * x).sum()
                own = (estimate - x) * self.system.forecast(self.system.advance(gain))
                errors = y - estimate - self.system.forecast(banks)
            banks = banks + errors[:, None] * gain
        evidence = Evidence(loglik, flag(~observed & ~alive.any(), Fault.NOT_FINITE))
        return OrbitBelief(x, log_weights, alive, banks, cov, own), (evidence, law.log_tails(y))

    def predict(self, belief: OrbitBelief, data: StepData) -> OrbitBelief:
        x = jax.vmap(self.dynamics)(self.thetas.repeat(len(self.states)), belief.x).astype(belief.x.dtype)
        # Beyond this a square would soon overflow.
        bounded = jnp.abs(x) < float(jnp.finfo(x.dtype).max) ** 0.25
        alive = belief.alive & bounded & ~jnp.isneginf(belief.log_weights)
        belief = belief._replace(x=jnp.where(alive, x, self.states[0]), alive=alive)
        if belief.banks is None or belief.cov is None:
            return belief
        return belief._replace(
            banks=self.system.advance(belief.banks), cov=self.system.advance_cov(belief.cov)
        )

    def evidence(self, innovation: tuple[Evidence, tuple[Array, Array]], data: StepData) -> Evidence:
        return innovation[0]

    def record(self, belief: OrbitBelief) -> tuple[Array, Array, Array]:
        return belief.x, belief.log_weights, belief.alive

    def state_law(self, belief: tuple[Array, Array, Array]) -> Orbits:
        x, log_weights, alive = belief
        joint = jax.nn.softmax(log_weights).reshape(self.log_prior.shape)
        theta = PointMasses(self.thetas, joint.sum(1))
        first = PointMasses(self.states, joint.sum(0))
        few = [(law.effective_size < FEW_POINTS) & (len(law.points) > 1) for law in (theta, first)]
        diverged = jnp.where(alive, 0, joint.ravel()).sum()
        return Orbits(x, _weights(log_weights, alive), theta, diverged, few[0] | few[1])

    def observation_law(self, belief: OrbitBelief, data: StepData) -> Mixture:
        mean = belief.x
        var = self.system.loading[1] ** 2
        if belief.banks is not None and belief.cov is not None:
            mean += self.system.forecast(belief.banks) + (0 if belief.own is None else belief.own)
            var = self.system.correct_cov(belief.cov, jnp.array(False))[1]
        return Mixture(_weights(belief.log_weights, belief.alive), Normal(mean, jnp.full_like(mean, var)))

    def residuals(self, forward: Forward) -> Float[Array, " time"]:
        return jnp.where(jnp.isnan(forward.data.y), jnp.nan, scores_from_tails(*forward.innovations[1]))

    def smooth(self, forward: Forward) -> Distribution:
        x, log_weights, alive = forward.filtered
        last = at_last_time(forward.data, log_weights)
        return jax.vmap(lambda x, alive: self.state_law((x, last, alive)))(x, alive)

    def impute(self, forward: Forward) -> Distribution:
        x, log_weights, alive = forward.filtered
        filled, var, _ = interpolated(self.system, forward.data, forward.data.y[:, None] - x)
        weights = jax.vmap(_weights, (None, 0))(at_last_time(forward.data, log_weights), alive)
        return Mixture(weights, Normal(x + filled, jnp.where(jnp.isnan(forward.data.y), var, 0)[:, None]))

    def viterbi(self, forward: Forward) -> Float[Array, " time"]:
        x, log_weights, alive = forward.filtered
        return jnp.where(alive, x, jnp.nan)[:, at_last_time(forward.data, log_weights).argmax()]

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Float[Array, "count time"]:
        x, log_weights, alive = forward.filtered
        drawn = Categorical(jax.nn.softmax(at_last_time(forward.data, log_weights))).sample(key, (count,))
        return jnp.where(alive, x, jnp.nan)[:, drawn].T


class WhiteNoise(Runner):
    """For an `OrbitRecursion`: at memory zero no orbit needs a bank, unless the memory is differentiated."""

    def shortcut(self, recursion: OrbitRecursion, series: Series) -> tuple[Bool[Array, ""], OrbitRecursion]:
        applies = (recursion.memory == 0) & ~is_differentiated(recursion.memory)
        return applies, dataclasses.replace(recursion, noise="white")

    @staticmethod
    def expects_shortcut(model: Any, y: np.ndarray, free: Any) -> bool:
        return float(model.memory) == 0 and (free is None or free.memory is False)


def _weights(log_weights: Float[Array, " points"], alive: Bool[Array, " points"]) -> Float[Array, " points"]:
    """Given that the orbit is alive, so NaN if none is."""
    return jax.nn.softmax(jnp.where(alive, log_weights, -jnp.inf))
