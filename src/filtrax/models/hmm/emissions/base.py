"""The interface of an emission."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from filtrax.core.arrays import float_type
from filtrax.core.distribution import Distribution
from filtrax.core.inputs import parameters_of
from filtrax.core.markov import trait_of
from filtrax.core.model import Origin
from filtrax.core.parameters import Parametric, require_shape
from filtrax.distributions import Custom, Independent, Mixture, MultivariateNormal


class Emission(Parametric):
    """The base class for an emission of your own: the law of an observation in each state of an `HMM`.

    Subclass it with `law`, or with `log_prob` and `sample`, and the model filters, smooths and fits by
    gradient. Declare constrained fields with `fx.parameter`. Forecasts, residuals, `fitted` and `impute` need
    `law`. Vectors may be partly missing if that is `Independent` or `MultivariateNormal`, or if `log_prob`
    has a second parameter, `present`, which marks the entries to count.

    Example:
        >>> class Waits(fx.emissions.Emission):
        ...     rate: jax.Array = fx.parameter("positive")
        ...
        ...     def law(self):
        ...         return fx.distributions.Gamma(2.0, self.rate)
        >>> model = fx.HMM(None, [[0.9, 0.1], [0.1, 0.9]], Waits([0.5, 2.0]))
        >>> model.emission.law().mean
        Array([4., 1.], dtype=float32)
    """

    statistics_are_counts: ClassVar[bool] = False

    def __check_init__(self) -> None:
        lacking = [
            name for name in ("log_prob", "sample") if getattr(type(self), name) is getattr(Emission, name)
        ]
        if lacking and type(self).law is Emission.law:
            raise TypeError(f"{type(self).__name__} must define law, or else {' and '.join(lacking)}")

    def log_prob(self, y: Float[Array, "..."]) -> Float[Array, " states"]:
        """The log density of one observation in each state. `y` is never NaN."""
        return self.law().log_prob(y)

    def sample(self, key: PRNGKeyArray, state: Int[Array, ""]) -> Array:
        """One observation from one state."""
        return self.law().sample(key)[state]

    def law(self) -> Distribution:
        """The observation's law in each state, with the state leading."""
        raise NotImplementedError(
            f"forecasts, residuals, fitted and impute need {type(self).__name__} to define law()"
        )

    @classmethod
    def from_data(cls, y: Any, states: int) -> Self:
        """A starting guess. Define it to let `HMM.from_data` take your class as its `emission`.

        Args:
            y: Observations, with time leading.
            states: How many there are.
        """
        raise NotImplementedError(f"{cls.__name__} defines no from_data, so it has no starting guess")

    def another_start(self, y: Float[Array, "time ..."], states: int, key: PRNGKeyArray) -> Self:
        return self

    @property
    def lags(self) -> int:
        """How many previous observations the law depends on."""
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
        whole = self.observation_shape and not self._takes_partial_rows
        return f"a finite number, or NaN {'where the whole observation is' if whole else 'if'} missing"

    def rejects(self, y: Float[Array, "time ..."]) -> Bool[Array, "time ..."]:
        if self._takes_partial_rows:
            return jnp.isinf(y)
        # A log density alone cannot say what the rest of a partly missing row is worth.
        axes = tuple(range(-len(self.observation_shape), 0))
        return jnp.isinf(y) | (jnp.isnan(y) & ~jnp.isnan(y).all(axes, keepdims=True))

    def check_states(self, states: int) -> None:
        """Raise `ValueError` unless the emission has this many states."""
        densities = jax.eval_shape(lambda: self._log_prob_of(self.stand_in()))
        name = f"{type(self).__name__}.log_prob(y)"
        require_shape(name, densities, (states,), why=f", as transition has {states} states")

    def evidence(self, y: Float[Array, "..."], past: Float[Array, "lags ..."]) -> Float[Array, " states"]:
        """`log_prob`, or zero when the observation or a lag is missing."""
        if self._takes_partial_rows:
            counts = ~jnp.isnan(y).all() & ~jnp.isnan(past).any()
            given = self.given(jnp.where(jnp.isnan(past), self.stand_in().astype(y.dtype), past))
            return jnp.where(counts, given._log_prob_of(y), 0)
        complete, y, past = self.completed(y, past)
        return jnp.where(complete, self.given(past).log_prob(y), 0)

    def completed(self, y: Array, past: Array) -> tuple[Bool[Array, ""], Array, Array]:
        """Whether nothing is missing; and both arguments with no NaN, which would reach a gradient."""
        complete = ~jnp.isnan(y).any() & ~jnp.isnan(past).any()
        stand_in = self.stand_in().astype(y.dtype)
        return complete, jnp.where(complete, y, stand_in), jnp.where(complete, past, stand_in)

    def law_in(self, state: Int[Array, ""]) -> Any:
        return Custom(lambda key: self.sample(key, state), lambda y: self._log_prob_of(y)[state])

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

    @property
    def _takes_partial_rows(self) -> bool:
        if type(self).log_prob is Emission.log_prob and not self.lags:
            return issubclass(trait_of(type, self.law), Independent | MultivariateNormal)
        return "present" in parameters_of(type(self).log_prob)

    def _log_prob_of(self, y: Float[Array, "..."]) -> Float[Array, " states"]:
        if "present" not in parameters_of(type(self).log_prob):
            return self.log_prob(y)
        present = ~jnp.isnan(y)
        return self.log_prob(jnp.where(present, y, self.stand_in().astype(y.dtype)), present=present)  # type: ignore[call-arg]

    def _relabelled(self, order: Int[Array, " states"]) -> Self:
        return jax.tree.map(
            lambda leaf: leaf[order] if getattr(leaf, "shape", ())[:1] == order.shape else leaf, self
        )

    # An emission with regressors overrides the rest. `u` is a row of them, or has time leading.

    @property
    def _columns(self) -> int:
        return 0

    def _at(self, u: Array | None) -> Self:
        """The emission, with no regressors, that this one is at a row of them."""
        return self

    def _increments(self, y: Array, past: Array, u: Array | None, origin: Origin) -> PyTree:
        return self.increments(y, past, origin)

    def _drawn_series(self, key: PRNGKeyArray, states: Int[Array, " time"], u: Array | None) -> Array:
        assert u is not None
        keys = jax.random.split(key, len(states))
        return jax.vmap(lambda key, state, u: self._at(u).sample(key, state))(keys, states, u[: len(states)])

    def _forecast(self, probs: Array, transitions: Array, past: Array, u: Array | None) -> Distribution:
        return self.forecast(probs, transitions, past)

    def _another_start(self, y: Array, u: Array | None, states: int, key: PRNGKeyArray) -> Self:
        return self.another_start(y, states, key)

    def _for_scales(self, anchor: Self, free: Any, centre: Array, spread: Array) -> Self:
        """As `Model._for_scales`."""
        return self
