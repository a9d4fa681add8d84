"""Emissions of labels and of counts."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from filtrax import distributions
from filtrax.core.arrays import is_concrete, log, namespace, ratio
from filtrax.core.constraints import require, share_out
from filtrax.core.model import Origin
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import parameter, replace, require_count
from filtrax.core.series import scalar_series
from filtrax.distributions.categorical import draw_label
from filtrax.models.hmm.emissions.built_in import BuiltIn
from filtrax.models.hmm.emissions.gaussian import locations_and_scales

_COUNT = "a whole number that is not negative, or NaN if missing"
_MOST_GUESSED_SYMBOLS = 10**5


class Categorical(BuiltIn):
    """`P(y = m) = probs[state, m]`, for symbols `m = 0, 1, ...`."""

    probs: Float[Array, "states symbols"] = parameter("probabilities")
    ranks: ClassVar[dict[str, tuple[int, ...]]] = {"probs": (1,)}
    statistics_are_counts: ClassVar[bool] = True

    @classmethod
    def from_data(cls, y: Any, states: int, symbols: int | None = None) -> Self:
        """The symbols' frequencies, tilted towards higher symbols in later states."""
        y = _counts(y, cls.__name__)
        if symbols is None:
            if not is_concrete(y) or np.nanmax(np.asarray(y)) >= _MOST_GUESSED_SYMBOLS:
                raise ValueError("give symbols, the number of labels: it cannot be read from this y")
            symbols = int(np.nanmax(np.asarray(y))) + 1
        return cls(_tilted_shares(y, states, require_count("symbols", symbols)))

    @property
    def symbols(self) -> int:
        return self.probs.shape[-1]

    @property
    def support(self) -> str:
        return f"a symbol from 0 to {self.symbols - 1}, or NaN if missing"

    def rejects(self, y: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        return _is_no_count(y) | (y >= self.symbols)

    def log_prob(self, y: Float[Array, ""]) -> Float[Array, " states"]:
        return log(self.law().probs)[:, jnp.clip(y, 0, self.symbols - 1).astype(jnp.int32)]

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
    """`y ~ Poisson(rate[state])`."""

    rate: Float[Array, "*states"] = parameter("non_negative")
    ranks: ClassVar[dict[str, tuple[int, ...]]] = {"rate": (0,)}

    @classmethod
    def from_data(cls, y: Any, states: int) -> Self:
        return cls(_rates(_counts(y, cls.__name__), states, None))

    def another_start(self, y: Float[Array, " time"], states: int, key: PRNGKeyArray) -> Self:
        return replace(
            self, rate=jnp.where(self.rate == 0, 0, self.fitted_to("rate", _rates(y, states, key)))
        )

    @property
    def support(self) -> str:
        return _COUNT

    def rejects(self, y: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        return _is_no_count(y)

    def law(self) -> distributions.Poisson:
        return distributions.Poisson(self.rate)

    def sample(self, key: PRNGKeyArray, state: Int[Array, "..."]) -> Array:
        return jax.random.poisson(key, self.in_state("rate", state), state.shape)

    def statistics(self, y: Array, past: Array, origin: Origin) -> tuple[Array, Array]:
        return jnp.ones_like(y)[None], y[None]

    def maximise(self, sums: tuple[Array, Array], free: Any, origin: Origin, floor: Array) -> Self:
        weight, total = (self.pooled("rate", part) for part in sums)
        return replace(self, rate=jnp.where(free.rate, ratio(total, weight, self.rate), self.rate))


def _is_no_count(y: Any) -> Any:
    return (y < 0) | (y > y // 1) | (y == np.inf)


def _counts(y: Any, name: str) -> Float[Array, " time"]:
    series = scalar_series(y, name)
    if is_concrete(series):
        require(~_is_no_count(np.asarray(series)), "y", np.asarray(series), f"it must be {_COUNT}")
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
def _rates(y: Float[Array, " time"], states: int, key: PRNGKeyArray | None) -> Float[Array, " states"]:
    """The clusters' means, off zero, from which no fit could move them."""
    xp = namespace(y)
    means, _ = locations_and_scales(y, states, key)
    return xp.maximum(
        means, xp.arange(1, states + 1, dtype=y.dtype) * xp.maximum(xp.nanmean(y), 0.1) / (10 * states)
    )
