"""The interface of an emission."""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from filtrax.core.arrays import float_type
from filtrax.core.distribution import Distribution
from filtrax.core.model import Origin
from filtrax.core.parameters import Parametric, require_shape
from filtrax.distributions import Custom, Mixture


class Emission(Parametric):
    """Subclass this with `log_prob` and `sample`, and the model filters, smooths and fits by gradient.

    Declare constrained fields with `filtrax.parameter`. Forecasts and residuals also need `law`.
    """

    statistics_are_counts: ClassVar[bool] = False

    @abc.abstractmethod
    def log_prob(self, y: Float[Array, "..."]) -> Float[Array, " states"]:
        """The log density of one observation in each state. `y` is never NaN."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, state: Int[Array, ""]) -> Array:
        """One observation from one state."""

    def law(self) -> Distribution:
        """The observation's law in each state, with the state leading."""
        raise NotImplementedError(f"forecasts and residuals need {type(self).__name__} to define law()")

    @classmethod
    def from_data(cls, y: Any, states: int) -> Self:
        raise NotImplementedError(f"{cls.__name__} defines no from_data, so it has no starting guess")

    def another_start(self, y: Float[Array, "time ..."], states: int, key: PRNGKeyArray) -> Self:
        return self

    @property
    def lags(self) -> int:
        return 0

    def given(self, past: Float[Array, "lags ..."]) -> "Emission":
        """The emission once the previous observations are known."""
        return self

    def forecast(self, probs: Array, transitions: Array, past: Array) -> Distribution:
        """The observation's law at each step ahead. Only an emission with lags needs it."""
        raise NotImplementedError(
            f"{type(self).__name__} has lags, so forecasts need it to define forecast()"
        )

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return jax.eval_shape(self.stand_in).shape

    @property
    def support(self) -> str:
        return "a finite number, or NaN where the whole observation is missing"

    def rejects(self, y: Float[Array, "time ..."]) -> Bool[Array, "time ..."]:
        # A log density alone cannot say what the rest of a partly missing row is worth.
        axes = tuple(range(-len(self.observation_shape), 0))
        return jnp.isinf(y) | (jnp.isnan(y) & ~jnp.isnan(y).all(axes, keepdims=True))

    def check_states(self, states: int) -> None:
        """Raise `ValueError` unless the emission has this many states."""
        densities = jax.eval_shape(lambda: self.log_prob(self.stand_in()))
        name = f"{type(self).__name__}.log_prob(y)"
        require_shape(name, densities, (states,), why=f", as transition has {states} states")

    def evidence(self, y: Float[Array, "..."], past: Float[Array, "lags ..."]) -> Float[Array, " states"]:
        """`log_prob`, or zero when the observation or a lag is missing."""
        complete, y, past = self.completed(y, past)
        return jnp.where(complete, self.given(past).log_prob(y), 0)

    def completed(self, y: Array, past: Array) -> tuple[Bool[Array, ""], Array, Array]:
        """Whether nothing is missing; and both arguments with no NaN, which would reach a gradient."""
        complete = ~jnp.isnan(y).any() & ~jnp.isnan(past).any()
        stand_in = self.stand_in().astype(y.dtype)
        return complete, jnp.where(complete, y, stand_in), jnp.where(complete, past, stand_in)

    def law_in(self, state: Int[Array, ""]) -> Any:
        return Custom(lambda key: self.sample(key, state), lambda y: self.log_prob(y)[state])

    def mixed(self, weights: Float[Array, " states"]) -> Distribution:
        """The observation's law when the state has these probabilities."""
        return Mixture(weights, self.law())

    @property
    def least_variance(self) -> Float[Array, "..."]:
        return jnp.ones(self.observation_shape, float_type(self))

    def sample_series(self, key: PRNGKeyArray, states: Int[Array, " time"]) -> Array:
        return jax.vmap(self.sample)(jax.random.split(key, len(states)), states)

    def statistics(self, y: Array, past: Array, origin: Origin) -> PyTree:
        """One observation's sufficient statistics in each state, with the state leading."""
        return None

    def maximise(self, sums: Any, free: Any, origin: Origin, floor: Array) -> Self:
        """The M-step, from `statistics` summed with the states' probabilities as weights."""
        raise ValueError(f"{type(self).__name__} has no M-step for EM; fit with LBFGS(), or fix the emission")

    def increments(self, y: Array, past: Array, origin: Origin) -> PyTree:
        """`statistics`, or zeros when the step carries no evidence."""
        complete, y, past = self.completed(y, past)
        return jax.tree.map(lambda part: jnp.where(complete, part, 0), self.statistics(y, past, origin))

    def stand_in(self) -> Float[Array, "..."]:
        """An observation at which `log_prob` and its gradient are finite."""
        return jax.lax.stop_gradient(self.sample(jax.random.key(0), jnp.int32(0))).astype(float_type(self))
