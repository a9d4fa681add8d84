"""What every hidden Markov model has, however its chain is given."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from filtrax.core.inputs import Inputs, Needs, Scales
from filtrax.core.joint_constraints import share_out
from filtrax.core.markov import MarkovModel
from filtrax.core.model import ColumnAxis, ForwardOnlyEM, Origin
from filtrax.core.parameters import replace, require_shape
from filtrax.core.recursion import Forward, StepData
from filtrax.distributions import Categorical
from filtrax.models.hmm import chain, covariates
from filtrax.models.hmm.emissions import Emission
from filtrax.models.hmm.emissions.regime_forecast import regimes_of
from filtrax.models.hmm.emissions.regression import Lagging
from filtrax.models.hmm.forward_backward import ForwardBackward, LogRecursion
from filtrax.models.hmm.gaps import Lagged, impute_lagged
from filtrax.models.hmm.max_product import MaxProductRecursion
from filtrax.models.hmm.recursion import ChainRecursion, Now, has_evidence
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
    def states(self) -> int:
        """The number of states."""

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
        return LogRecursion(initial, self.transitions(), self.emission, self._regressors, self._labels)

    def runner(self) -> Scaled:
        return Scaled()

    def max_product(self) -> MaxProductRecursion:
        return self.recursion().as_kind(MaxProductRecursion)

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        recursion = self.recursion()
        chain_key, emission_key = jax.random.split(key)
        states = chain.sample_chain(recursion.initial, recursion.transition, chain_key, steps)
        if recursion.u is None:
            return states, self.emission.sample_series(emission_key, states)
        return states, self.emission._drawn_series(emission_key, states, recursion.u)

    @property
    def has_laws(self) -> bool:
        return self.emission.lags == 0 and self._labels is None

    def initial_law(self) -> Categorical:
        return Categorical(self.recursion().initial)

    def transition_law(self, x: Array, t: Array) -> Categorical:
        return Categorical(self.transition_at(t)[x])

    def observation_law(self, x: Array, t: Array) -> Any:
        u = self._regressors
        return self.emission._at(None if u is None else u[t % len(u)]).law_in(x)

    def transition_at(self, t: Array) -> Float[Array, "k k"]:
        matrices = self.transitions()
        return matrices[t] if matrices.ndim == 3 else matrices

    def compensated(self, anchor: Self, free: Any, level: Array) -> Self:
        return replace(self, emission=self.emission.compensated(anchor.emission, free.emission, level))

    def another_start(self, y: Float[Array, "series time ..."], key: PRNGKeyArray) -> Self:
        rows = y.reshape(-1, *y.shape[2:])
        return replace(self, emission=self.emission.another_start(rows, self.states, key))

    @property
    def _column_axes(self) -> dict[str, ColumnAxis]:
        return {
            "emission.slopes": ColumnAxis(-1, "emission"),
            "transition_slopes": ColumnAxis(-1, "transition"),
        }

    @property
    def _input_needs(self) -> Needs:
        return covariates.needs(self.emission._columns, None, self.states, self.emission.lags)

    @property
    def _regressors(self) -> Float[Array, "time inputs"] | None:
        if self._series_inputs is None and self.emission._columns:
            raise ValueError(
                f"this {type(self).__name__} needs inputs for its emission; pass them as inputs="
            )
        return self._series_inputs and self._series_inputs.u.get("emission")

    @property
    def _labels(self) -> Int[Array, " time"] | None:
        return self._series_inputs and self._series_inputs.labels

    def _for_scales(self, anchor: Self, free: Any, scales: Scales) -> Self:
        if not self.emission._columns:
            return self
        sizes = scales.centre["emission"], scales.spread["emission"]
        return replace(self, emission=self.emission._for_scales(anchor.emission, free.emission, *sizes))

    def _another_start_given(self, y: Array, inputs: Inputs, key: PRNGKeyArray) -> Self:
        u = inputs.u.get("emission")
        rows, u = jax.tree.map(lambda part: jax.lax.collapse(part[:, : y.shape[1]], 0, 2), (y, u))
        return replace(self, emission=self.emission._another_start(rows, u, self.states, key))

    @property
    def _impute_on_host(self) -> Any:
        return impute_lagged if isinstance(self.emission, Lagging) else None

    def _as_lagged(self) -> Lagged:
        recursion = self.recursion()
        regimes = regimes_of(self.emission, self.states, recursion.u)
        return Lagged(recursion.initial, recursion.transition, regimes, recursion.labels)

    @property
    def _starts_allow_padding(self) -> bool:
        return type(self.emission).another_start.__module__.startswith("filtrax.")

    def expect(self, recursion: ForwardBackward, forward: Forward, origin: Origin) -> Statistics:
        smoothed, jumps, sums = recursion.posterior(forward, self._increments(origin))
        return Statistics(jnp.where(jax.vmap(has_evidence)(forward.data).any(), smoothed[0], 0), jumps, sums)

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
        return eqx.Partial(_increments, self.emission, _of_emission(origin))


def _increments(emission: Emission, origin: Origin, data: StepData) -> Any:
    if (u := Now.of(data).u) is None:
        return emission.increments(data.y, data.past, origin)
    return emission._increments(data.y, data.past, u, origin)


def _of_emission(origin: Origin) -> Origin:
    return Origin(origin.model.emission, origin.level, (origin.centre or {}).get("emission"))
