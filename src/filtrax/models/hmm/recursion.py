"""What every filter for a hidden chain shares. It sees the data only through each state's log density.

Everything that looks back goes through one kernel, `P(x[t] = i | x[t + 1] = j, y[:t + 1])`.
"""

import abc
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from filtrax.core.arrays import log, logsumexp, relative
from filtrax.core.distribution import Distribution
from filtrax.core.forecasting import predictions
from filtrax.core.paths import best_path
from filtrax.core.protocols import Checked, Decoder, Forecaster, Imputer, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.core.series import precedes_data
from filtrax.distributions.categorical import Categorical
from filtrax.distributions.conditioning import conditioned
from filtrax.distributions.mixture import Mixture
from filtrax.models.hmm.covariates import known_states
from filtrax.models.hmm.emissions.base import Emission

Kind = TypeVar("Kind", bound="ChainRecursion")


class Now(NamedTuple):
    """What varies in time, of what can."""

    transition: Float[Array, "*time k k"] | None = None
    u: Float[Array, "*time inputs"] | None = None
    label: Int[Array, "*time"] | None = None

    @classmethod
    def of(cls, data: StepData) -> "Now":
        return data.coefficients or cls()


def has_evidence(data: StepData) -> Bool[Array, "..."]:
    """At one time, whether anything is observed or the state is known."""
    label = Now.of(data).label
    observed = ~jnp.isnan(data.y).all()
    return observed if label is None else observed | (label >= 0)


def leads_to_evidence(data: StepData) -> Bool[Array, " time"]:
    """The times with evidence still to come: the only transitions that the data speaks of."""
    return precedes_data(jnp.where(jax.vmap(has_evidence)(data), 0.0, jnp.nan))


class ChainRecursion(Recursion, Smoother, Decoder, Forecaster, Imputer):
    initial: Float[Array, " k"]
    transition: Float[Array, "*time k k"]
    emission: Emission
    u: Float[Array, "time inputs"] | None = None
    labels: Int[Array, " time"] | None = None

    @property
    def traits(self) -> Traits:
        return Traits(lags=self.emission.lags, nan_persists=True)

    @property
    def varies(self) -> bool:
        """Whether the transition does."""
        return self.transition.ndim == 3

    def as_kind(self, kind: type[Kind]) -> Kind:
        return kind(self.initial, self.transition, self.emission, self.u, self.labels)

    def schedule(self) -> PyTree:
        now = Now(self.transition if self.transition.ndim == 3 else None, self.u, self.labels)
        return now if jax.tree.leaves(now) else None

    def transition_at(self, data: StepData) -> Float[Array, "k k"]:
        varying = Now.of(data).transition
        return self.transition if varying is None else varying

    def log_densities(self, data: StepData) -> Float[Array, " k"]:
        _, u, label = Now.of(data)
        logs = jnp.broadcast_to(self.emission._at(u).evidence(data.y, data.past), self.initial.shape)
        return known_states(logs, label)

    def law_given(self, probs: Float[Array, " k"], data: StepData, y: Array | None = None) -> Distribution:
        """The observation's law when the state has these probabilities, given any entries of `y`."""
        law = self.emission._at(Now.of(data).u).given(data.past).mixed(probs)
        if y is None or not y.ndim or not isinstance(law, Mixture):
            return law
        return Mixture(law.weights, jax.vmap(conditioned, (0, None))(law.components, y))

    @abc.abstractmethod
    def probs(self, belief: Array) -> Float[Array, "... k"]: ...

    @abc.abstractmethod
    def kernel(self, filtered: Array, data: StepData) -> Float[Array, "k k"]:
        """The backward kernel; its columns sum to one, or to zero for a state out of reach."""

    @abc.abstractmethod
    def smoothed_probs(self, forward: Forward) -> Float[Array, "time k"]: ...

    def state_law(self, belief: Array) -> Distribution:
        return Categorical(self.probs(belief))

    def observation_law(self, belief: Array, data: StepData) -> Distribution:
        return self.law_given(self.probs(belief), data)

    def forecast(self, belief: Array, ahead: StepData) -> Checked:
        state, observation, faults = predictions(self, belief, ahead)
        if self.traits.lags:
            transitions = jax.vmap(self.transition_at)(ahead)
            given = self.probs(belief), transitions, ahead.past[0]
            u = Now.of(ahead).u
            observation = self.emission.forecast(*given) if u is None else self.emission._forecast(*given, u)
        return Checked((state, observation), faults)

    def impute(self, forward: Forward) -> Distribution:
        if self.traits.lags:
            raise NotImplementedError(f"{type(self.emission).__name__} has lags, so it has no law for a gap")
        return jax.vmap(self.law_given)(self.smoothed_probs(forward), forward.data, forward.data.y)

    def smooth(self, forward: Forward) -> Distribution:
        return Categorical(self.smoothed_probs(forward))

    def viterbi(self, forward: Forward) -> Int[Array, " time"]:
        densities = jax.vmap(self.log_densities)(forward.data)
        return best_path(
            log(self.initial),
            densities,
            lambda data: log(self.transition_at(data)),
            forward.data,
            forward.parallel is not None,
        )


class WeighedInLogarithms(Recursion):
    """The update of any vector of log probabilities."""

    @abc.abstractmethod
    def log_densities(self, data: StepData) -> Float[Array, " k"]: ...

    def prepare(self, data: StepData) -> tuple[Array, Array]:
        return relative(self.log_densities(data))

    def update(self, belief: Array, prepared: tuple[Array, Array]) -> tuple[Array, Array]:
        joint, top = relative(belief + prepared[0])
        total = logsumexp(joint)
        return jnp.where(jnp.isneginf(top), belief, joint - total), top + total

    def evidence(self, log_total: Array, prepared: tuple[Array, Array]) -> Evidence:
        return Evidence(log_total + prepared[1])


def expected(weights: Array, logs: Array) -> Float[Array, ""]:
    """A weighted sum of log probabilities, in which what is impossible has no weight."""
    return (weights * jnp.where(jnp.isneginf(logs), 0, logs)).sum()


class InLogarithms(ChainRecursion, WeighedInLogarithms):
    """The belief is a vector of log probabilities."""

    def start(self) -> Float[Array, " k"]:
        return log(self.initial)

    def probs(self, belief: Array) -> Float[Array, "... k"]:
        return jnp.exp(belief)
