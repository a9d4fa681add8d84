"""Emissions of labels and of counts."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from filtrax import distributions
from filtrax.core import linalg
from filtrax.core.arrays import is_concrete, log, namespace, ratio
from filtrax.core.constraints import require
from filtrax.core.guessing import guessing_data
from filtrax.core.indexing import rows_at
from filtrax.core.joint_constraints import share_out
from filtrax.core.model import Origin
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import optional_parameter, parameter, replace, require_count
from filtrax.core.series import scalar_series
from filtrax.distributions.categorical import draw_label
from filtrax.distributions.discrete import is_no_count
from filtrax.models.hmm.emissions.built_in import BuiltIn
from filtrax.models.hmm.emissions.gaussian import locations_and_scales

_COUNT = "a whole number that is not negative, or NaN if missing"
_MOST_GUESSED_SYMBOLS = 10**5


class Categorical(BuiltIn):
    """One of the symbols `m = 0, 1, ...` in each state: `P(y[t] = m) = probs[state, m]`.

    Args:
        probs: `(states, symbols)`, with rows that sum to one.

    Example:
        >>> fx.emissions.Categorical([[0.5, 0.5, 0.0], [0.0, 0.25, 0.75]]).law().mean
        Array([0.5 , 1.75], dtype=float32)

    References:
        Rabiner (1989), A tutorial on hidden Markov models and selected applications in speech recognition,
        *Proceedings of the IEEE* 77, 257-286.
    """

    probs: Float[Array, "states symbols"] = parameter("probabilities")
    ranks: ClassVar[dict[str, tuple[int, ...]]] = {"probs": (1,)}
    statistics_are_counts: ClassVar[bool] = True

    @classmethod
    def from_data(cls, y: Any, states: int, symbols: int | None = None) -> Self:
        """A starting guess: the symbols' frequencies, tilted towards higher symbols in later states.

        Args:
            y: One series of symbols, or a list of them.
            states: How many there are.
            symbols: How many there are; by default one more than the largest in `y`.
        """
        y = _counts(scalar_series(y, cls.__name__))
        if symbols is None:
            if not is_concrete(y) or np.nanmax(np.asarray(y)) >= _MOST_GUESSED_SYMBOLS:
                raise ValueError("give symbols, the number of labels: it cannot be read from this y")
            symbols = int(np.nanmax(np.asarray(y))) + 1
        return cls(_tilted_shares(y, states, require_count("symbols", symbols)))

    @property
    def symbols(self) -> int:
        """The number of symbols."""
        return self.probs.shape[-1]

    @property
    def support(self) -> str:
        return f"a symbol from 0 to {self.symbols - 1}, or NaN if missing"

    def rejects(self, y: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        return is_no_count(y) | (y >= self.symbols)

    def log_prob(self, y: Float[Array, ""]) -> Float[Array, " states"]:
        symbol = jnp.clip(y, 0, self.symbols - 1).astype(jnp.int32)
        return jnp.moveaxis(rows_at(log(self.law().probs).T, symbol), -1, 0)

    def law(self) -> distributions.Categorical:
        probs = jnp.where(self.probs == 0, 0, self.probs)
        return distributions.Categorical(probs / probs.sum(-1, keepdims=True))

    def mixed(self, weights: Float[Array, " states"]) -> distributions.Categorical:
        return distributions.Categorical((weights[:, None] * self.law().probs).sum(0))

    def sample(self, key: PRNGKeyArray, state: Int[Array, "..."]) -> Array:
        return draw_label(
            self.in_state("probs", state), jax.random.uniform(key, state.shape, self.probs.dtype)
        )

    def statistics(self, y: Array, past: Array, origin: Origin) -> Float[Array, "1 symbols"]:
        return (jnp.arange(self.symbols) == y).astype(y.dtype)[None]

    def maximise(self, sums: Array, free: Any, origin: Origin, floor: Array) -> Self:
        return replace(self, probs=share_out(self.probs, free.probs, self.pooled("probs", sums)))


class Poisson(BuiltIn):
    """A count in each state: `y[t] ~ Poisson(rate[state])`.

    Args:
        rate: `(states,)`; or `(states, p)` for independent counts, any of which may be missing.
        slopes: `(states, inputs)` or `(states, p, inputs)`, or one row for all states. If given, the rate is
            multiplied by `exp(slopes[state] @ inputs[t])`.

    Example:
        >>> fx.emissions.Poisson([1.0, 9.0]).law().std
        Array([1., 3.], dtype=float32)
    """

    rate: Float[Array, "*states"] = parameter("non_negative")
    slopes: Float[Array, "states ... inputs"] | None = optional_parameter()
    ranks: ClassVar[dict[str, tuple[int, ...]]] = {"rate": (0, 1)}

    @classmethod
    def from_data(cls, y: Any, states: int, *, inputs: Any = None) -> Self:
        """A starting guess, with rates that increase from state to state.

        Args:
            y: One series of counts, shaped `(time,)` or `(time, p)`, or a list of them.
            states: How many there are.
            inputs: Regressors, with time leading. The guess then has `slopes`, of zero.
        """
        series, u, _ = guessing_data(y, inputs)
        rate = _rates(
            _counts(series if series.shape[1:] > (1,) else scalar_series(y, cls.__name__)), states, None
        )
        slopes: Any = np.zeros((*rate.shape, u[""].shape[1]), rate.dtype) if u else None
        return cls(rate=rate, slopes=slopes)

    def another_start(self, y: Float[Array, "time ..."], states: int, key: PRNGKeyArray) -> Self:
        rate = jnp.where(self.rate == 0, 0, self.fitted_to("rate", _rates(y, states, key)))
        return replace(self, rate=rate, slopes=None if self.slopes is None else jnp.zeros_like(self.slopes))

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self.rate.shape[1:]

    @property
    def support(self) -> str:
        return _COUNT

    def rejects(self, y: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        return is_no_count(y)

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        return 0.3

    def law(self) -> distributions.Poisson | distributions.Independent:
        counts = distributions.Poisson(self.rate)
        return distributions.Independent(counts) if self.observation_shape else counts

    def evidence(self, y: Float[Array, "..."], past: Array) -> Float[Array, " states"]:
        return self.log_prob(y) if self.observation_shape else super().evidence(y, past)

    def sample(self, key: PRNGKeyArray, state: Int[Array, "..."]) -> Array:
        return jax.random.poisson(key, self.in_state("rate", state), state.shape + self.observation_shape)

    def statistics(self, y: Array, past: Array, origin: Origin) -> tuple[Array, Array]:
        return (~jnp.isnan(y)).astype(y.dtype)[None], jnp.nan_to_num(y)[None]

    def increments(self, y: Array, past: Array, origin: Origin) -> tuple[Array, Array]:
        return self.statistics(y, past, origin)

    def maximise(self, sums: tuple[Array, Array], free: Any, origin: Origin, floor: Array) -> Self:
        if self.slopes is not None and free.slopes is not False:
            raise ValueError(
                'EM cannot fit a Poisson regression; use LBFGS(), or hold it with fixed=["emission.slopes"]'
            )
        weight, total = (self.pooled("rate", part) for part in sums)
        return replace(self, rate=jnp.where(free.rate, ratio(total, weight, self.rate), self.rate))

    def _at(self, u: Array | None) -> Self:
        if self.slopes is None or u is None:
            return self
        rate = self.rate * self._exposure(u)
        return replace(self, rate=rate[0] if rate.shape == (1,) else rate, slopes=None)

    def _increments(self, y: Array, past: Array, u: Array | None, origin: Origin) -> tuple[Array, Array]:
        weight, total = self.increments(y, past, origin)
        return weight if u is None else weight * self._exposure(u), total

    def _exposure(self, u: Float[Array, " inputs"]) -> Float[Array, "states ..."]:
        assert self.slopes is not None
        return jnp.exp(linalg.matvec(self.slopes, u))

    def _for_scales(self, anchor: Self, free: Any, centre: Array, spread: Array) -> Self:
        if self.slopes is None or anchor.slopes is None:
            return self
        change = (self.slopes - anchor.slopes) / spread
        factor = jnp.exp(-self.fitted_to("rate", linalg.matvec(change, centre)))
        return replace(self, rate=self.rate * jnp.where(free.rate, factor, 1), slopes=anchor.slopes + change)


def _counts(series: Float[Array, "time ..."]) -> Float[Array, "time ..."]:
    if is_concrete(series):
        require(~is_no_count(np.asarray(series)), "y", np.asarray(series), f"it must be {_COUNT}")
    return series


@numpy_or_jit
def _tilted_shares(y: Float[Array, " time"], states: int, symbols: int) -> Float[Array, "states symbols"]:
    xp = namespace(y)
    shares = (y[:, None] == xp.arange(symbols)).sum(0, dtype=y.dtype) + 0.5
    shares /= shares.sum()
    ranks = shares.cumsum() - shares / 2
    centres = (xp.arange(states, dtype=y.dtype) + 0.5) / states
    weights = shares * (0.2 + xp.exp(-((states * (ranks - centres[:, None])) ** 2)))
    return weights / weights.sum(1, keepdims=True)


@numpy_or_jit
def _rates(y: Float[Array, "time ..."], states: int, key: PRNGKeyArray | None) -> Float[Array, "states ..."]:
    """The clusters' means, off zero, from which no fit could move them."""
    xp = namespace(y)
    means, _ = locations_and_scales(y, states, key)
    ranks = xp.arange(1, states + 1, dtype=y.dtype).reshape(-1, *[1] * (y.ndim - 1))
    return xp.maximum(means, ranks * xp.maximum(xp.nanmean(y, 0), 0.1) / (10 * states))
