"""What a recursion may offer besides filtering. It inherits from each that it implements."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from filtrax.core.distribution import Distribution
from filtrax.core.recursion import Belief, Evidence, Forward, Recursion, StepData


class Checked(NamedTuple):
    """The result of a backward pass or forecast that can fail, or drop mass, where the filter did not."""

    value: Any
    fault: Int[Array, " time"] | None = None
    dropped: Float[Array, " time"] | None = None

    @classmethod
    def of(cls, result: Any) -> "Checked":
        return result if isinstance(result, cls) else cls(result)


class Smoother(eqx.Module):
    @abc.abstractmethod
    def smooth(self, forward: Forward) -> Distribution | Checked:
        """The law of each state given all the data."""


class PathSampler(eqx.Module):
    @abc.abstractmethod
    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Array | Checked:
        """Draws of the whole path given all the data, shaped `(count, time, ...)`."""


class Decoder(eqx.Module):
    @abc.abstractmethod
    def viterbi(self, forward: Forward) -> Array | Checked:
        """The likeliest path."""


class Imputer(eqx.Module):
    @abc.abstractmethod
    def impute(self, forward: Forward) -> Distribution | Checked:
        """The law of each observation given all the data. Only its missing entries are read."""


class Adjoint(eqx.Module):
    """The likelihood's gradient from a backward pass, in place of differentiating the scan."""

    @abc.abstractmethod
    def messages(self, forward: Forward) -> PyTree:
        """What the backward pass says about each step."""

    @abc.abstractmethod
    def surrogate(self, messages: Any, data: StepData) -> Float[Array, ""]:
        """A function whose gradient, with `messages` held, is the log-likelihood's."""


class CheckedLaws(eqx.Module):
    """For laws that can be lost where the likelihood is not. Only a verb that returns them fails."""

    @abc.abstractmethod
    def law_fault(self, record: Any, /) -> Int[Array, ""]:
        """The fault, if any, in `state_law(record)`."""


class Forecaster(eqx.Module):
    """For a filter whose forecasts are not simply its predictions with the data missing."""

    @abc.abstractmethod
    def forecast(self, belief: Belief, ahead: StepData) -> tuple[Distribution, Distribution] | Checked:
        """The laws of state and observation at each time ahead, from the belief about the first."""


class Residuals(eqx.Module):
    """For a filter that reads its residuals from its innovations, not from `observation_law`."""

    @abc.abstractmethod
    def residuals(self, forward: Forward) -> Float[Array, "time ..."]:
        """Standard normal under the model; NaN where a step has no forecast or no data."""


class Marginalising(eqx.Module):
    """For a filter that carries unknowns, and integrates them out only when a result is read."""

    @abc.abstractmethod
    def remainder(self, belief: Belief) -> Evidence:
        """What the log-likelihood of all that `belief` has seen adds to its steps' evidence."""

    @abc.abstractmethod
    def marginals(self, forward: Forward) -> tuple[Distribution, Distribution, Float[Array, " time"]]:
        """The predicted laws, the filtered laws, and each step's change in the remainder."""


class StatisticsFilter(Recursion):
    """A filter that also carries EM's expected statistics."""

    @abc.abstractmethod
    def statistics(self, belief: Belief) -> PyTree:
        """The statistics given all the data that `belief` has seen."""
