"""The protocol that every filter implements.

A recursion starts from the law of `x[0]`, corrects it on `y[t]`, and predicts `x[t + 1]`. What it
carries, its belief, is any pytree of fixed shape: moments, a padded mixture, particles and their key.

A step has three phases. Only the middle one is sequential, so the driver runs the other two on all
times at once, where `exp` and `log` vectorise:

    digest(tick)  ->  correct(belief, digest), predict(belief, tick)  ->  assess(report, digest)
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from filtrax.core.distribution import Distribution
from filtrax.core.scores import normal_scores
from filtrax.core.status import Advice, Fault

Belief = Any


class Tick(NamedTuple):
    """All that is given at one time, or, with a leading axis, at every time."""

    time: Int[Array, "..."]
    y: Float[Array, "..."]
    past: Float[Array, "..."]
    """The previous `lags` observations, latest first; NaN before the data."""
    now: PyTree
    """This time's slice of the recursion's schedule."""


class Evidence(NamedTuple):
    """What a step says about the data. The driver itself spots a `loglik` that is not finite."""

    loglik: Float[Array, "..."]
    fault: Int[Array, "..."] | None = None
    dropped: Float[Array, "..."] | None = None
    """The mass that a representation of fixed capacity let go."""


class Smoothed(NamedTuple):
    """What a smoother gives if its backward pass can fail or drop mass as well."""

    law: Distribution
    fault: Int[Array, " time"]
    dropped: Float[Array, " time"]


class Forward(NamedTuple):
    """The record of a forward pass, with time leading in all but `final`."""

    ticks: Tick
    predicted: Belief
    filtered: Belief
    reports: PyTree
    evidence: Evidence
    final: Belief
    """The prediction for the time after the data."""


class Recursion(eqx.Module):
    @property
    def lags(self) -> int:
        """How many past observations a step looks at."""
        return 0

    @property
    def exact(self) -> bool:
        """Whether EM on this recursion is sure not to lower its likelihood."""
        return True

    @property
    def roughness(self) -> float:
        """The size of the jumps in the log-likelihood as the parameters move. A fit seeks no smaller gain."""
        return 0.0

    @property
    def noisy(self) -> bool:
        """Whether the likelihood is a random estimate, and its gradient another, not that one's slope."""
        return False

    @property
    def drops_mass(self) -> bool:
        """Whether a prediction can lose mass, so that a forecast needs checking too."""
        return False

    @property
    def advice(self) -> Advice:
        """The remedy to give with each fault."""
        return ()

    def schedule(self) -> PyTree:
        """Coefficients that vary, time leading. The driver hands each step its slice."""
        return None

    def start_fault(self, differentiated: bool = False) -> Int[Array, ""]:
        """A fault that can be seen before any data, of the values or of their gradient."""
        return jnp.int32(Fault.NONE)

    def shortcut(self, y: Float[Array, "time ..."]) -> tuple[Bool[Array, ""], "Recursion"] | None:
        """A quicker recursion with the same laws, and the condition under which it is right."""
        return None

    def batch_logliks(self, ys: Float[Array, "batch time ..."]) -> Float[Array, " batch"] | None:
        """A quicker way to the likelihoods of series that share this recursion, or NaN where it fails."""
        return None

    def quick_forward(self, ticks: Tick) -> Forward | None:
        """A quicker way to the driver's record of a whole series."""
        return None

    def settled(
        self, belief: Belief, y: Float[Array, "time ..."]
    ) -> tuple[Bool[Array, ""], "Recursion"] | None:
        """Whether `belief` has settled, and if so a quicker way to the likelihood of the next block `y`."""
        return None

    @abc.abstractmethod
    def start(self) -> Belief: ...

    def digest(self, tick: Tick) -> PyTree:
        """The part of a correction that needs no belief."""
        return tick

    @abc.abstractmethod
    def correct(self, belief: Belief, digest: Any) -> tuple[Belief, PyTree]:
        """Condition on one observation, in which NaN is missing. Gives the belief and a report."""

    @abc.abstractmethod
    def predict(self, belief: Belief, tick: Tick) -> Belief:
        """Move from the tick's time to the next."""

    def assess(self, report: Any, digest: Any) -> Evidence:
        """Read a report. By default the report is the evidence."""
        return report

    def record(self, belief: Belief) -> PyTree:
        """The part of a belief worth storing at every time."""
        return belief

    @abc.abstractmethod
    def state_law(self, belief: Any) -> Distribution:
        """The law of the state, from a belief's record."""

    def observation_law(self, belief: Belief, tick: Tick) -> Distribution:
        """The law of the tick's observation, given the predicted belief."""
        raise self._lacks("law for the observations, which forecasts and residuals need")

    @property
    def has_adjoint(self) -> bool:
        """Whether the likelihood's gradient comes from `messages` and `surrogate`, not from the scan."""
        return False

    @property
    def has_hessian(self) -> bool:
        """Whether the gradient can itself be differentiated. If not, standard errors difference it."""
        return True

    def messages(self, forward: Forward) -> PyTree:
        """What a backward pass says about each step."""
        raise self._lacks("adjoint")

    def surrogate(self, messages: Any, y: Float[Array, "time ..."]) -> Float[Array, ""]:
        """A function whose gradient, with `messages` held, is the log-likelihood's."""
        raise self._lacks("adjoint")

    def smooth(self, forward: Forward) -> Distribution | Smoothed:
        raise self._lacks("smoother")

    def path_faults(self, forward: Forward) -> Int[Array, " time"] | None:
        """Where `viterbi` and `sample_paths` cannot be trusted, though the filter can."""
        return None

    def viterbi(self, forward: Forward) -> Array:
        raise self._lacks("likeliest path")

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Array:
        raise self._lacks("path sampler")

    def residuals(self, forward: Forward, key: PRNGKeyArray) -> Float[Array, "time ..."]:
        laws = jax.vmap(self.observation_law)(forward.predicted, forward.ticks)
        return normal_scores(laws, forward.ticks.y, key)

    def forecast(self, belief: Belief, ticks: Tick) -> tuple[Distribution, Distribution]:
        """The laws of state and observation at `ticks`, from the belief about the first of them."""

        def advance(now: Belief, tick: Tick) -> tuple[Belief, tuple[Distribution, Distribution]]:
            laws = self.state_law(self.record(now)), self.observation_law(now, tick)
            return self.predict(self.correct(now, self.digest(tick))[0], tick), laws

        return jax.lax.scan(advance, belief, ticks)[1]

    def _lacks(self, what: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} has no {what}")


class Tally(Recursion):
    """A filter that also carries EM's expected statistics."""

    @abc.abstractmethod
    def statistics(self, belief: Belief) -> PyTree:
        """The statistics given all the data that `belief` has seen."""

    def discounted(self, belief: Belief, keep: Float[Array, ""]) -> Belief:
        """`belief` with its statistics so far scaled by `keep`."""
        raise self._lacks("online form")
