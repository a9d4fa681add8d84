"""The filter of the switching model.

The state never feeds back into the regimes or the observations. So with complete data, regimes and
observations form a hidden Markov model of their own, and the state's moments given each regime follow
linearly.

A missing observation is Gaussian given the regimes since the last complete one. The general filter therefore
keeps one Gaussian for each history of a fixed length, which is exact through any shorter gap. In a longer one
it matches moments over the older regimes: the generalised pseudo-Bayes filter.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from filtrax.core import control, linalg
from filtrax.core.arrays import log, relative, select, take
from filtrax.core.derivatives import frozen, with_no_derivative, with_value
from filtrax.core.distribution import Distribution
from filtrax.core.protocols import Checked, Decoder, Forecaster, Imputer, PathSampler, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.core.runner import Runner
from filtrax.core.scan import Series, without_padding
from filtrax.core.status import Fault, flag
from filtrax.core.time_loops import at_last_time, scan_times
from filtrax.distributions.mixture import Mixture
from filtrax.distributions.normal import gaussian
from filtrax.models.switching import paths
from filtrax.models.switching.moments import (
    Conditioning,
    Moments,
    Moves,
    branched,
    by_regime,
    conditioning,
    observed,
    without_oldest,
)
from filtrax.models.switching.smoothing import smoothed_before

_ADVICE = (
    "the observation's part of cov and initial_cov must be positive definite for all regimes that can occur, "
    "and the state must not grow without bound"
)


def history_length(regimes: int) -> int:
    """How many of the latest regimes the general filter tells apart. Any shorter gap is exact."""
    return {2: 4, 3: 3}.get(regimes, 2)


class RegimeMixture(Mixture):
    """The law of a `Switching` model's state: a mixture with one Gaussian for each regime.

    Its mean and covariance are the filter's own. The laws within a regime are not really Gaussian, so
    quantiles and densities are approximate.

    Attributes:
        weights: `(*batch, regimes)`: the probability of each regime.
        components: The state's mean and covariance given each regime, as normal laws.
    """

    @property
    def regime_probs(self) -> Float[Array, "*batch regimes"]:
        """The probability of each regime: another name for `weights`."""
        return self.weights

    def columns(self) -> dict[str, Float[Array, "..."]]:
        return super().columns() | {"regime": self.weights}


class Belief(NamedTuple):
    """A prediction is left as the moments it starts from: the correction needs both regimes of a pair."""

    moments: Moments
    y: Float[Array, " p"] | None
    """The latest observation, if `moments` is of the state alone."""
    first: Bool[Array, ""] | None
    """In a prediction, whether it is for the first time."""


class Record(NamedTuple):
    belief: Belief
    state: Moments
    """Given each regime."""


class Innovation(NamedTuple):
    loglik: Float[Array, ""]
    fault: Int[Array, ""] | None
    scores: Float[Array, "histories k"]
    """The log probability of each next regime, with the observation's density."""
    shares: Float[Array, "k histories"]
    """The law of the regime that was merged away."""


class SwitchingRecursion(Recursion, Smoother, Forecaster, PathSampler, Decoder):
    """What the filter for complete data shares with the one for gaps."""

    moves: Moves
    opening: Moves
    """The initial law, as a move from nowhere."""
    state_shape: tuple[int, ...] = eqx.field(static=True)
    observation_shape: tuple[int, ...] = eqx.field(static=True)
    states: int = eqx.field(static=True)

    @property
    def traits(self) -> Traits:
        return Traits(advice=((Fault.NOT_FINITE, _ADVICE),))

    @property
    def regimes(self) -> int:
        return len(self.moves.log_probs)

    @property
    def histories(self) -> int:
        return self.regimes ** history_length(self.regimes)

    def for_complete_data(self) -> "CompleteRecursion":
        present = jnp.ones(self.moves.offset.shape[-1] - self.states, bool)
        taken = conditioning(jnp.stack([self.moves.cov, self.opening.cov]), present)
        shapes = self.state_shape, self.observation_shape, self.states
        return CompleteRecursion(self.moves, self.opening, *shapes, taken)

    @abc.abstractmethod
    def joint(self, belief: Belief) -> Moments:
        """The belief's moments, for all of `z`."""

    def predict(self, belief: Belief, data: StepData) -> Belief:
        return belief._replace(first=jnp.array(False))

    def evidence(self, innovation: Innovation, data: StepData) -> Evidence:
        return Evidence(innovation.loglik, innovation.fault)

    def state_law(self, record: Record) -> Distribution:
        return self._law_of_state(record.state)

    def observation_law(self, record: Record, data: StepData) -> Distribution:
        return self._law_of_observation(branched(self.joint(record.belief), self._awaiting(record.belief)))

    def forecast(self, belief: Belief, data: StepData) -> Checked:
        def advance(previous: Moments, data: StepData) -> tuple[Moments, tuple[Any, Array]]:
            branches = branched(previous, self.moves)
            following, _ = without_oldest(branches)
            laws = self._law_of_state(self._state_in(following)), self._law_of_observation(branches)
            return following, (laws, flag(_overflows(following), Fault.NOT_FINITE))

        # The times ahead are a gap. Regimes that a belief has forgotten may as well have been the first.
        known = self.joint(belief)
        unused = self._blank(self.histories, known.mean.shape[-1])
        start = jax.tree.map(lambda some, rest: jnp.concatenate([some, rest[len(some) :]]), known, unused)
        return Checked(*control.scan(advance, start, data)[1])

    def viterbi(self, forward: Forward) -> Int[Array, " time"]:
        first = forward.filtered.belief.moments.log_probs[0]
        return paths.likeliest_regimes(first, forward.innovations.scores, forward.data)

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Checked:
        filtered = jax.vmap(self.joint)(forward.filtered.belief).of(slice(self.states, None))
        given = self.moves, self.opening, filtered, forward.data
        x, failed = paths.sample_states(*frozen(given), key, count)
        x = with_no_derivative(x, given, "sample_paths has no derivative; differentiate smooth")
        return Checked(x.reshape(count, -1, *self.state_shape), flag(failed, Fault.NOT_FINITE))

    def _blank(self, parts: int, size: int) -> Moments:
        dtype = self.moves.offset.dtype
        log_probs = log(jnp.eye(1, parts, dtype=dtype)[0])
        return Moments(log_probs, jnp.zeros((parts, size), dtype), jnp.zeros((parts, size, size), dtype))

    def _awaiting(self, belief: Belief) -> Moves:
        assert belief.first is not None
        return select(belief.first, self.opening, self.moves)

    def _state_in(self, histories: Moments) -> Moments:
        return by_regime(histories.of(slice(self.states)), self.regimes)

    def _law_of_state(self, state: Moments) -> Distribution:
        return RegimeMixture(jnp.exp(state.log_probs), _components(state, self.state_shape))

    def _law_of_observation(self, branches: Moments) -> Distribution:
        parts = branches.of(slice(self.states, None)).reshape(-1)
        return Mixture(jnp.exp(parts.log_probs), _components(parts, self.observation_shape))


class GeneralRecursion(SwitchingRecursion, Imputer):
    """It carries all of `z` for each history."""

    def start(self) -> Belief:
        return Belief(self._blank(self.histories, self.moves.offset.shape[-1]), None, jnp.array(True))

    def joint(self, belief: Belief) -> Moments:
        return belief.moments

    def update(self, belief: Belief, data: StepData) -> tuple[Belief, Innovation]:
        y = data.y.ravel()
        moves = self._awaiting(belief)
        branches, density = observed(branched(belief.moments, moves), y)
        scores = moves.from_each(self.histories).log_probs + density
        moments, shares = without_oldest(branches)
        moments, loglik = _normalised(moments.pinned(y))
        return Belief(moments, None, None), Innovation(loglik, _overflow(moments, loglik), scores, shares)

    def record(self, belief: Belief) -> Record:
        if belief.first is None:
            return Record(belief, self._state_in(belief.moments))
        branches = branched(by_regime(belief.moments, self.regimes), self._awaiting(belief))
        return Record(belief, without_oldest(branches.of(slice(self.states)))[0])

    def smooth(self, forward: Forward) -> Checked:
        return self._smoothed(forward, self._state_in, self._law_of_state)

    def impute(self, forward: Forward) -> Checked:
        return self._smoothed(forward, lambda histories: histories, self._law_of_observation)

    def _smoothed(
        self, forward: Forward, keep: Callable[[Moments], Moments], law_of: Callable[[Moments], Distribution]
    ) -> Checked:
        def step_back(smoothed: Moments, given: tuple[Belief, Array]) -> tuple[Moments, Moments]:
            belief, y = given
            earlier = smoothed_before(smoothed, belief.moments, self._awaiting(belief), y)
            return _normalised(earlier)[0], keep(smoothed)

        data = forward.data
        last = at_last_time(data, forward.filtered.belief.moments)
        rows = forward.predicted.belief, data.y.reshape(len(data.y), -1)
        _, states = scan_times(data, step_back, last, rows, reverse=True)
        faults = flag(jax.vmap(_overflows)(states), Fault.NOT_FINITE)
        return Checked(jax.vmap(law_of)(states), faults)


class CompleteRecursion(SwitchingRecursion):
    """With nothing missing, gains are constant, and only the state need be carried, for each regime."""

    taken: Conditioning
    """For the usual moves and the opening, stacked."""

    def start(self) -> Belief:
        y = jnp.zeros_like(self.moves.offset[0, 0, self.states :])
        return Belief(self._blank(self.regimes, self.states), y, jnp.array(True))

    def joint(self, belief: Belief) -> Moments:
        assert belief.y is not None
        log_probs, mean, cov = belief.moments
        known = (0, len(belief.y))
        mean = jnp.concatenate([mean, jnp.tile(belief.y, (self.regimes, 1))], 1)
        return Moments(log_probs, mean, jnp.pad(cov, ((0, 0), known, known)))

    def update(self, belief: Belief, data: StepData) -> tuple[Belief, Innovation]:
        assert belief.y is not None and belief.first is not None
        y = data.y.ravel()
        n = self.states
        moves = self._awaiting(belief)
        taken = take(self.taken, belief.first.astype(jnp.int32))
        error = y - linalg.matvec(moves.matrix[..., n:, n:], belief.y) - moves.offset[..., n:]
        log_prior = belief.moments.log_probs[:, None] + moves.log_probs
        scores = moves.log_probs + taken.log_density(error, log_prior)
        moves = Moves(scores, moves.matrix, moves.offset + taken.shift(error), taken.cov)
        moments, shares = self._moved(belief, moves)
        moments, loglik = _normalised(moments)
        return Belief(moments, y, None), Innovation(loglik, None, scores, shares)

    def record(self, belief: Belief) -> Record:
        if belief.first is None:
            return Record(belief, belief.moments)
        # Merged inside the loop, the pairs of regimes are never stored for every time.
        return Record(belief, self._moved(belief, self._awaiting(belief))[0])

    def smooth(self, forward: Forward) -> Distribution:
        """Later data bears on `x[t]` only through the regime at `t`, so the filter's parts are reweighted."""

        def step_back(probs: Array, shares: Array) -> tuple[Array, Array]:
            earlier = linalg.matvec(shares, probs)
            return earlier / earlier.sum(), probs

        last = jnp.exp(at_last_time(forward.data, forward.filtered.state.log_probs))
        _, probs = scan_times(forward.data, step_back, last, forward.innovations.shares, reverse=True)
        return eqx.tree_at(lambda law: law.weights, jax.vmap(self.state_law)(forward.filtered), probs)

    def _moved(self, belief: Belief, moves: Moves) -> tuple[Moments, Float[Array, "k k"]]:
        assert belief.y is not None
        n = self.states
        offset = moves.offset[..., :n] + linalg.matvec(moves.matrix[..., :n, n:], belief.y)
        of_state = Moves(moves.log_probs, moves.matrix[..., :n, :n], offset, moves.cov[..., :n, :n])
        return without_oldest(branched(belief.moments, of_state))


class CompleteData(Runner):
    """It takes a `CompleteRecursion` where nothing is missing."""

    def shortcut(
        self, recursion: SwitchingRecursion, series: Series
    ) -> tuple[Bool[Array, ""], SwitchingRecursion]:
        y = series.y
        complete = (~jnp.isnan(y).reshape(len(y), -1).any(1)).sum(dtype=jnp.int32)
        return complete == (len(y) if series.length is None else series.length), recursion.for_complete_data()

    @staticmethod
    def expects_shortcut(model: Any, y: np.ndarray, free: Any) -> bool:
        return not np.isnan(y).any()

    def forward(self, recursion: SwitchingRecursion, series: Series) -> Forward:
        forward = super().forward(recursion, series)
        if forward.evidence.fault is not None:
            return forward
        # Checked here and not in each step, so that a likelihood alone need not compute the state.
        fault = jax.vmap(_overflow)(forward.filtered.state, forward.evidence.loglik)
        return forward._replace(
            evidence=forward.evidence._replace(fault=without_padding(fault, forward.data))
        )


def _normalised(moments: Moments) -> tuple[Moments, Float[Array, ""]]:
    log_probs, top = relative(moments.log_probs)
    total = jnp.log(jnp.exp(log_probs).sum())
    return moments._replace(log_probs=log_probs - total), top + total


def _overflows(moments: Moments) -> Bool[Array, ""]:
    """A mean that is not finite spoils the covariance about it too."""
    return ~jnp.isfinite(moments.cov).all()


def _overflow(moments: Moments, loglik: Float[Array, ""]) -> Int[Array, ""]:
    return flag(_overflows(moments) & jnp.isfinite(loglik), Fault.NOT_FINITE)


def _components(parts: Moments, shape: tuple[int, ...]) -> Distribution:
    """A variance that the data leaves at zero can round below it."""
    negative = jnp.eye(parts.cov.shape[-1], dtype=bool) & (parts.cov < 0)
    return gaussian(parts.mean, with_value(parts.cov, jnp.where(negative, 0, parts.cov)), shape)
