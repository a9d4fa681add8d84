"""What every hidden Markov model has, however its chain is given."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from filtrax.core.constraints import share_out
from filtrax.core.markov import MarkovModel
from filtrax.core.model import ForwardOnlyEM, Origin
from filtrax.core.parameters import replace, require_shape
from filtrax.core.recursion import Forward
from filtrax.core.series import is_observed
from filtrax.distributions import Categorical
from filtrax.models.hmm import chain
from filtrax.models.hmm.emissions import Emission
from filtrax.models.hmm.forward_backward import ForwardBackward, LogRecursion
from filtrax.models.hmm.max_product import MaxProductRecursion
from filtrax.models.hmm.recursion import ChainRecursion
from filtrax.models.hmm.runner import Scaled
from filtrax.models.hmm.statistics_filter import ChainStatisticsFilter, Statistics


class HiddenChain(MarkovModel, ForwardOnlyEM):
    initial: eqx.AbstractVar[Float[Array, " k"] | None]
    emission: eqx.AbstractVar[Emission]

    @abc.abstractmethod
    def dynamics(self) -> Float[Array, "... k k"]:
        """The matrix whose stationary law is the default start."""

    @abc.abstractmethod
    def transitions(self) -> Float[Array, "*time k k"]:
        """The transition matrix, or one out of each time in the horizon."""

    @abc.abstractmethod
    def with_dynamics_fitted(self, first: Array | None, jumps: Float[Array, "k k"], free: Any) -> Self:
        """The M-step for the chain. `first` is the first state's weight if that bears on it."""

    @property
    @abc.abstractmethod
    def states(self) -> int: ...

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self.emission.observation_shape

    @property
    def support(self) -> str:
        return self.emission.support

    @property
    def least_variance(self) -> Float[Array, "..."]:
        return self.emission.least_variance

    def rejects(self, y: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        return self.emission.rejects(y)

    def check_shapes(self) -> None:
        if not isinstance(self.emission, Emission):
            raise ValueError(
                f"emission is a {type(self.emission).__name__}, but it must be an emissions.Emission"
            )
        if self.initial is not None:
            require_shape("initial", self.initial, (self.states,), why=f", as there are {self.states} states")
        self.emission.check_states(self.states)

    def recursion(self) -> LogRecursion:
        initial = (
            chain.stationary(self.dynamics()) if self.initial is None else chain.normalised(self.initial)
        )
        return LogRecursion(initial, self.transitions(), self.emission)

    def runner(self) -> Scaled:
        return Scaled()

    def max_product(self) -> MaxProductRecursion:
        exact = self.recursion()
        return MaxProductRecursion(exact.initial, exact.transition, exact.emission)

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        recursion = self.recursion()
        chain_key, emission_key = jax.random.split(key)
        states = chain.sample_chain(recursion.initial, recursion.transition, chain_key, steps)
        return states, self.emission.sample_series(emission_key, states)

    @property
    def has_laws(self) -> bool:
        return self.emission.lags == 0

    def initial_law(self) -> Categorical:
        return Categorical(self.recursion().initial)

    def transition_law(self, x: Array, t: Array) -> Categorical:
        return Categorical(self.transition_at(t)[x])

    def observation_law(self, x: Array, t: Array) -> Any:
        return self.emission.law_in(x)

    def transition_at(self, t: Array) -> Float[Array, "k k"]:
        matrices = self.transitions()
        return matrices[t] if matrices.ndim == 3 else matrices

    def compensated(self, anchor: Self, free: Any, level: Array) -> Self:
        return replace(self, emission=self.emission.compensated(anchor.emission, free.emission, level))

    def another_start(self, y: Float[Array, "series time ..."], key: PRNGKeyArray) -> Self:
        rows = y.reshape(-1, *y.shape[2:])
        return replace(self, emission=self.emission.another_start(rows, self.states, key))

    @property
    def _starts_allow_padding(self) -> bool:
        return type(self.emission).another_start.__module__.startswith("filtrax.")

    def expect(self, recursion: ForwardBackward, forward: Forward, origin: Origin) -> Statistics:
        smoothed, jumps, sums = recursion.posterior(forward, self._increments(origin))
        return Statistics(jnp.where(is_observed(forward.data.y).any(), smoothed[0], 0), jumps, sums)

    def statistics_filter(
        self, recursion: ChainRecursion, origin: Origin, online: bool = False
    ) -> ChainStatisticsFilter:
        entrywise = self.emission.statistics_are_counts
        return ChainStatisticsFilter(
            recursion, self._increments(origin), self.observation_shape, entrywise, online
        )

    def maximise(self, statistics: Statistics, free: Any, origin: Origin, floor: Array) -> Self:
        first, jumps, sums = statistics
        model = self.with_dynamics_fitted(first if self.initial is None else None, jumps, free)
        if self.initial is not None and first is not None:
            model = replace(model, initial=share_out(self.initial, free.initial, first))
        if any(mask is not False for mask in jax.tree.leaves(free.emission)):
            model = replace(
                model, emission=self.emission.maximise(sums, free.emission, _of_emission(origin), floor)
            )
        return model

    def _increments(self, origin: Origin) -> Any:
        return eqx.Partial(type(self.emission).increments, self.emission, origin=_of_emission(origin))


def _of_emission(origin: Origin) -> Origin:
    return origin._replace(model=origin.model.emission)
