"""Hamilton's filter, for an autoregression about a mean that switches.

An observation depends on its own state and on those of its lags, so the filter weighs each history of
`lags + 1` states. A history's index counts in base `k`, the latest state last. A move drops the oldest state
and adds a new one, which costs `k ** (lags + 1)` and not its square. Beliefs are log probabilities.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from filtrax.core import linalg, transfers
from filtrax.core.arrays import log, logsumexp
from filtrax.core.distribution import Distribution
from filtrax.core.forecasting import predictions
from filtrax.core.indexing import rows_at
from filtrax.core.parallel import scan_back
from filtrax.core.paths import best_path_by
from filtrax.core.protocols import Adjoint, Decoder, Forecaster, PathSampler, Smoother
from filtrax.core.recursion import Forward, StepData, Traits
from filtrax.core.scan import without_padding
from filtrax.core.time_loops import at_last_time, scan_before_last, with_real_rows
from filtrax.distributions import Categorical, Mixture, Normal
from filtrax.distributions.categorical import draw_label
from filtrax.distributions.normal import LOG_2PI
from filtrax.models.hmm.covariates import known_states
from filtrax.models.hmm.emissions.regime_forecast import Regimes, forecast_regimes
from filtrax.models.hmm.recursion import WeighedInLogarithms, expected


class Now(NamedTuple):
    transition: Float[Array, "*time k k"] | None
    levels: Float[Array, "*time lags+1 k"] | None
    """Each state's mean at this time, and at each lag."""
    label: Int[Array, "*time"] | None


class HistoryRecursion(WeighedInLogarithms, Smoother, Decoder, PathSampler, Forecaster, Adjoint):
    initial: Float[Array, " k"]
    constant: Now
    varying: Now
    coefficients: Float[Array, "k lags"]
    scale: Float[Array, " k"]

    @property
    def traits(self) -> Traits:
        return Traits(lags=self.coefficients.shape[1], nan_persists=True)

    def schedule(self) -> PyTree:
        return self.varying

    def start(self) -> Float[Array, " histories"]:
        """States before the data are taken for state zero. No step that has evidence reads them."""
        return jnp.pad(
            log(self.initial), (0, len(self._states) - len(self.initial)), constant_values=-jnp.inf
        )

    def predict(self, belief: Array, data: StepData) -> Array:
        return self._extended(logsumexp(self._by_oldest(belief), 0), data)

    def state_law(self, belief: Array) -> Distribution:
        return Categorical(self._by_latest(jnp.exp(belief)))

    def observation_law(self, belief: Array, data: StepData) -> Distribution:
        return Mixture(
            jnp.exp(belief), Normal(self._means(data), rows_at(self.scale, self._states[:, 0]) ** 2)
        )

    def forecast(self, belief: Array, ahead: StepData) -> tuple[Distribution, Distribution]:
        now = jax.vmap(self._now)(ahead)
        assert now.levels is not None and now.transition is not None
        levels = now.levels[:, 0, :, None]
        regimes = Regimes(0 * levels, self.coefficients[:, None], self.scale.reshape(-1, 1, 1) ** 2, levels)
        pasts = ahead.past[0] - self._own(now.levels[0])[:, 1:]
        observation = forecast_regimes(jnp.exp(belief), pasts, now.transition, regimes, ())
        return predictions(self, belief, ahead)[0], observation

    def smooth(self, forward: Forward) -> Distribution:
        return Categorical(jax.vmap(self._by_latest)(self.messages(forward)))

    def messages(self, forward: Forward) -> Float[Array, "time histories"]:
        """The smoothed probability of each history."""

        def move(following: Array, kernel: Array) -> Array:
            return (kernel * following.reshape(-1, len(self.initial)).sum(1)).ravel()

        def step_back(following: Array, kernel: Array) -> tuple[Array, Array]:
            smoothed = move(following, kernel)
            return smoothed / smoothed.sum(), smoothed / smoothed.sum()

        last = jnp.exp(forward.final)
        kernels = jax.vmap(self._kernel)(forward.filtered)
        return scan_back(forward, step_back, last, kernels, lambda: transfers.of_probabilities(last, move))[1]

    def surrogate(self, smoothed: Float[Array, "time histories"], data: StepData) -> Float[Array, ""]:
        """Fisher's identity, as for any hidden chain."""
        states = len(self.initial)
        smoothed = without_padding(smoothed, data)
        data = with_real_rows(data)
        jumps = smoothed[1:].reshape(len(smoothed) - 1, len(self._states) // states**2, states, states).sum(1)
        transitions: Any = (
            self.constant.transition
            if data.coefficients.transition is None
            else data.coefficients.transition[:-1]
        )
        chain = expected(self._by_latest(smoothed[0]), log(self.initial)) + expected(jumps, log(transitions))
        return chain + expected(smoothed, jax.vmap(self.log_densities)(data))

    def viterbi(self, forward: Forward) -> Int[Array, " time"]:
        def advance(best: Array, data: StepData) -> Array:
            return self._extended(self._by_oldest(best).max(0), data)

        def preceding(best: Array, _: StepData, following: Array) -> Array:
            return self._preceded(
                following, self._by_oldest(best)[:, following // len(self.initial)].argmax()
            )

        densities = jax.vmap(self.log_densities)(forward.data)
        parallel = forward.parallel is not None
        path = best_path_by(self.start(), densities, advance, preceding, forward.data, parallel)
        return path % len(self.initial)

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Int[Array, "count time"]:
        def step_back(following: Array, record: tuple[Array, Array]) -> tuple[Array, Array]:
            oldest = draw_label(self._kernel(record[0]).T[following // len(self.initial)], record[1])
            return self._preceded(following, oldest), self._preceded(following, oldest)

        records = forward.filtered, jax.random.uniform(key, (len(forward.filtered), count), self.scale.dtype)
        filtered, uniform = at_last_time(forward.data, records)
        last = draw_label(jnp.exp(filtered), uniform)
        return scan_before_last(forward.data, step_back, last, records, last).T % len(self.initial)

    @property
    def _states(self) -> Int[np.ndarray, "histories lags+1"]:
        """Each history's state at lag zero, one, and so on."""
        states, lags = self.coefficients.shape
        return np.arange(states ** (lags + 1))[:, None] // states ** np.arange(lags + 1) % states

    def _now(self, data: StepData) -> Any:
        pairs = zip(self.constant, data.coefficients, strict=True)
        return Now(*(constant if varying is None else varying for constant, varying in pairs))

    def _own(self, levels: Float[Array, "lags+1 k"]) -> Float[Array, "histories lags+1"]:
        return rows_at(levels.ravel(), self._states + len(self.initial) * np.arange(len(levels)))

    def _means(self, data: StepData) -> Float[Array, " histories"]:
        levels = self._own(self._now(data).levels)
        coefficients = rows_at(self.coefficients, self._states[:, 0])
        return levels[:, 0] + linalg.matvec(coefficients, data.past - levels[:, 1:])

    def log_densities(self, data: StepData) -> Float[Array, " histories"]:
        complete = ~jnp.isnan(data.y) & ~jnp.isnan(data.past).any()
        error = jnp.nan_to_num(data.y) - self._means(data._replace(past=jnp.nan_to_num(data.past)))
        logs = -((error.reshape(-1, len(self.scale)) * (1 / self.scale)) ** 2 + LOG_2PI) / 2 - jnp.log(
            self.scale
        )
        return known_states(jnp.where(complete, logs, 0), self._now(data).label).ravel()

    def _by_oldest(self, values: Float[Array, " histories"]) -> Float[Array, "k rest"]:
        return values.reshape(len(self.initial), -1)

    def _by_latest(self, probs: Float[Array, " histories"]) -> Float[Array, " k"]:
        return probs.reshape(-1, len(self.initial)).sum(0)

    def _extended(self, rest: Float[Array, " rest"], data: StepData) -> Float[Array, " histories"]:
        return (rest.reshape(-1, len(self.initial), 1) + log(self._now(data).transition)).ravel()

    def _preceded(self, following: Array, oldest: Array) -> Array:
        states = len(self.initial)
        return (oldest * (len(self._states) // states) + following // states).astype(jnp.int32)

    def _kernel(self, filtered: Float[Array, " histories"]) -> Float[Array, "k rest"]:
        """The law of the oldest state given the others, which is all that later data leaves open."""
        joint = self._by_oldest(filtered)
        total = logsumexp(joint, 0)
        return jnp.exp(joint - jnp.where(jnp.isneginf(total), 0, total))
