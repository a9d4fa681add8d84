"""What every filter for a hidden chain shares. It sees the data only through each state's log density.

Everything that looks back goes through one kernel, `P(x[t] = i | x[t + 1] = j, y[:t + 1])`.
"""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from filtrax.core.arrays import log, logsumexp, relative
from filtrax.core.distribution import Distribution
from filtrax.core.forecasting import predictions
from filtrax.core.paths import best_path
from filtrax.core.protocols import Decoder, Forecaster, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.distributions.categorical import Categorical
from filtrax.models.hmm.emissions.base import Emission


class ChainRecursion(Recursion, Smoother, Decoder, Forecaster):
    initial: Float[Array, " k"]
    transition: Float[Array, "*time k k"]
    emission: Emission

    @property
    def traits(self) -> Traits:
        return Traits(lags=self.emission.lags, nan_persists=True)

    def schedule(self) -> PyTree:
        return self.transition if self.transition.ndim == 3 else None

    def transition_at(self, now: Array | None) -> Float[Array, "k k"]:
        return self.transition if now is None else now

    def log_densities(self, data: StepData) -> Float[Array, " k"]:
        return jnp.broadcast_to(self.emission.evidence(data.y, data.past), self.initial.shape)

    @abc.abstractmethod
    def probs(self, belief: Array) -> Float[Array, "... k"]: ...

    @abc.abstractmethod
    def kernel(self, filtered: Array, now: Array | None) -> Float[Array, "k k"]:
        """The backward kernel; its columns sum to one, or to zero for a state out of reach."""

    @abc.abstractmethod
    def smoothed_probs(self, forward: Forward) -> Float[Array, "time k"]: ...

    def state_law(self, belief: Array) -> Distribution:
        return Categorical(self.probs(belief))

    def observation_law(self, belief: Array, data: StepData) -> Distribution:
        return self.emission.given(data.past).mixed(self.probs(belief))

    def forecast(self, belief: Array, ahead: StepData) -> tuple[Distribution, Distribution]:
        state, observation, _ = predictions(self, belief, ahead)
        if self.emission.lags:
            transitions = jax.vmap(lambda data: self.transition_at(data.coefficients))(ahead)
            observation = self.emission.forecast(self.probs(belief), transitions, ahead.past[0])
        return state, observation

    def smooth(self, forward: Forward) -> Distribution:
        return Categorical(self.smoothed_probs(forward))

    def viterbi(self, forward: Forward) -> Int[Array, " time"]:
        densities = jax.vmap(self.log_densities)(forward.data)
        return best_path(
            log(self.initial),
            densities,
            lambda data: log(self.transition_at(data.coefficients)),
            forward.data,
        )


class InLogarithms(ChainRecursion):
    """The belief is a vector of log probabilities."""

    def start(self) -> Float[Array, " k"]:
        return log(self.initial)

    def prepare(self, data: StepData) -> tuple[Array, Array]:
        return relative(self.log_densities(data))

    def update(self, belief: Array, prepared: tuple[Array, Array]) -> tuple[Array, Array]:
        joint, top = relative(belief + prepared[0])
        total = logsumexp(joint)
        return jnp.where(jnp.isneginf(top), belief, joint - total), top + total

    def evidence(self, log_total: Array, prepared: tuple[Array, Array]) -> Evidence:
        return Evidence(log_total + prepared[1])

    def probs(self, belief: Array) -> Float[Array, "... k"]:
        return jnp.exp(belief)
