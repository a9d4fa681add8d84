"""What a filter is.

A recursion starts from the law of `x[0]`, updates it on `y[t]`, and predicts `x[t + 1]`. What it carries, its
belief, is any pytree of fixed shape: moments, a padded mixture, particles and their key.

Only the middle of a step is sequential. The two ends are run on all times at once, where `exp` and `log`
vectorise:

    prepare(data)  ->  update(belief, prepared), predict(belief, data)  ->  evidence(innovation, prepared)

What else a filter can do, it declares by the optional protocols in `protocols.py`.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from filtrax.core.distribution import Distribution
from filtrax.core.routes import Route
from filtrax.core.status import Advice, Fault

Belief = Any


class Traits(NamedTuple):
    """The static facts about a recursion."""

    lags: int = 0
    """How many past observations a step looks at."""
    exact: bool = True
    """Whether EM on it is sure not to lower its likelihood."""
    noisy: bool = False
    """Whether the likelihood is a random estimate, and its gradient another, not that one's slope."""
    roughness: float = 0.0
    """The size of the jumps in the log-likelihood as the parameters move. A fit seeks no smaller gain."""
    drops_mass: bool = False
    """Whether a prediction can lose mass, so that a forecast needs checking too."""
    has_hessian: bool = True
    """Whether the gradient can itself be differentiated. If not, standard errors difference it."""
    advice: Advice = ()
    """The remedy to give with each fault."""
    nan_persists: bool = False
    """Whether a NaN in one law reaches all that a pass computes later, so that its ends can tell."""


class StepData(NamedTuple):
    """All that is given at one time, or, with a leading axis, at every time."""

    time: Int[Array, "..."]
    y: Float[Array, "..."]
    past: Float[Array, "..."]
    """The previous `lags` observations, latest first; NaN before the data."""
    coefficients: PyTree
    """This time's slice of the recursion's schedule."""
    remaining: Int[Array, "..."] | None = None
    """In a padded series, how many real times there are from this one on."""

    @property
    def padding(self) -> Bool[Array, "..."] | None:
        """Whether this time lies past the series' end. If so `y` is NaN, and no loop may take the step."""
        return None if self.remaining is None else self.remaining <= 0


class Evidence(NamedTuple):
    """What a step says about the data. A `loglik` that is not finite needs no fault of its own."""

    loglik: Float[Array, "..."]
    fault: Int[Array, "..."] | None = None
    dropped: Float[Array, "..."] | None = None
    """The mass that a representation of fixed capacity let go."""


class Forward(NamedTuple):
    """The record of a forward pass, with time leading in all but `final`."""

    data: StepData
    predicted: Belief
    filtered: Belief
    innovations: PyTree
    evidence: Evidence
    final: Belief
    """The prediction for the time after the last."""
    route: Route = Route.BOTH
    """For a backward pass that has a fallback."""
    parallel: Any = None
    """The runner, if it was parallel in time. A backward pass then is too."""


class Recursion(eqx.Module):
    """A filter defines `start`, `update`, `predict` and `state_law`. The rest have defaults."""

    @property
    def traits(self) -> Traits:
        return Traits()

    def schedule(self) -> PyTree:
        """Coefficients that vary, time leading. Each step is handed its slice."""
        return None

    @abc.abstractmethod
    def start(self) -> Belief:
        """The belief about the first state."""

    def start_fault(self) -> Int[Array, ""]:
        """A fault that can be seen before any data."""
        return jnp.int32(Fault.NONE)

    def prepare(self, data: StepData) -> PyTree:
        """The part of an update that needs no belief, such as each state's density."""
        return data

    @abc.abstractmethod
    def update(self, belief: Belief, prepared: Any, /) -> tuple[Belief, PyTree]:
        """Condition on one observation, in which NaN is missing.

        Gives the belief and the innovation: whatever `evidence` and a backward pass need to know of the step.
        """

    @abc.abstractmethod
    def predict(self, belief: Belief, data: StepData) -> Belief:
        """Move from this time to the next."""

    def evidence(self, innovation: Any, prepared: Any, /) -> Evidence:
        """The step's log-likelihood and faults. By default `update` gives them itself."""
        return innovation

    def record(self, belief: Belief) -> PyTree:
        """The part of a belief worth storing at every time."""
        return belief

    @abc.abstractmethod
    def state_law(self, record: Any, /) -> Distribution:
        """The law of the state, from a belief's record."""

    def observation_law(self, belief: Belief, data: StepData) -> Distribution:
        """The law of this time's observation, given the predicted belief."""
        raise NotImplementedError("forecasts and residuals need the recursion to define observation_law")
