"""The hidden Markov model."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from filtrax.core.arrays import as_float, is_concrete
from filtrax.core.constraints import share_out
from filtrax.core.model import ClosedFormEM, Model
from filtrax.core.parameters import parameter, replace, require_count, require_shape
from filtrax.core.recursion import Forward
from filtrax.core.series import end_to_end, for_guessing, is_observed
from filtrax.models.hmm import chain
from filtrax.models.hmm.emissions import Emission, emission_class
from filtrax.models.hmm.emissions.base import Origin
from filtrax.models.hmm.recursion import ChainRecursion, LogRecursion

_GUESSED_STICKINESS = 0.8


class Statistics(NamedTuple):
    """The expected sufficient statistics."""

    first: Float[Array, " k"]
    jumps: Float[Array, "k k"]
    emission: PyTree


class HMM(Model, ClosedFormEM):
    """A finite Markov chain, seen through `emission`.

    `transition[i, j]` is the probability of moving from state `i` to state `j`. `initial` is the law of
    the first state; `None` means the chain's stationary law. A probability that is exactly zero is
    structure: fits keep it, and its gradient is zero.
    """

    initial: Float[Array, " k"] | None = parameter("probabilities")
    transition: Float[Array, "k k"] = parameter("probabilities")
    emission: Emission = eqx.field(kw_only=True)

    def __init__(self, initial: Any, transition: Any, emission: Emission) -> None:
        self.initial, self.transition, self.emission = initial, as_float(transition, "transition"), emission

    def __check_init__(self) -> None:
        stationary = self.initial is None and is_concrete(self.transition)
        square = self.transition.shape == self.transition.shape[-1:] * 2 != ()
        if stationary and square and not chain.always_reachable(self.transition, np).any():
            raise ValueError("initial is None, but this transition has several stationary laws; give initial")

    @classmethod
    def from_data(
        cls, y: Any, states: int = 2, emission: str | type[Emission] | None = None, **options: Any
    ) -> Self:
        """A starting guess, with a stationary start and states in order of increasing mean.

        `emission` is a class or its name, as "autoregressive"; `options`, such as `lags`, go to its
        `from_data`. By default it is Gaussian, or autoregressive if `lags` is given.
        """
        series, states = end_to_end(for_guessing(y)), require_count("states", states)
        default = "autoregressive" if "lags" in options else "gaussian"
        guess = emission_class(emission or default).from_data(series, states, **options)
        sticky = _GUESSED_STICKINESS * np.eye(states) + (1 - _GUESSED_STICKINESS) / states
        return cls(None, sticky.astype(series.dtype), guess)

    @property
    def states(self) -> int:
        return self.transition.shape[-1]

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self.emission.observation_shape

    @property
    def support(self) -> str:
        return self.emission.support

    def rejects(self, y: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        return self.emission.rejects(y)

    def check_shapes(self) -> None:
        if not isinstance(self.emission, Emission):
            raise ValueError(
                f"emission is a {type(self.emission).__name__}, but it must be an emissions.Emission"
            )
        states = self.transition.shape[-1] if self.transition.ndim else 1
        require_shape(
            "transition", self.transition, (states, states), why=": a row and a column for each state"
        )
        if self.initial is not None:
            require_shape("initial", self.initial, (states,), why=f", as transition has {states} states")
        self.emission.check_states(states)

    def recursion(self) -> LogRecursion:
        transition = chain.normalised(self.transition)
        initial = chain.stationary(transition) if self.initial is None else chain.normalised(self.initial)
        return LogRecursion(initial, transition, self.emission)

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        recursion, (chain_key, emission_key) = self.recursion(), jax.random.split(key)
        states = chain.sample_chain(recursion.initial, recursion.transition, chain_key, steps)
        return states, self.emission.sample_series(emission_key, states)

    def another_start(self, y: Float[Array, "series time ..."], key: PRNGKeyArray) -> Self:
        rows = y.reshape(-1, *y.shape[2:])
        return replace(self, emission=self.emission.another_start(rows, self.states, key))

    def expect(self, recursion: ChainRecursion, forward: Forward, level: Array) -> Statistics:
        ticks = forward.ticks
        smoothed, jumps = recursion.messages(forward)
        sums = self.emission.weighted_sums(ticks.y, ticks.past, smoothed, Origin(self.emission, level))
        return Statistics(jnp.where(is_observed(ticks.y).any(), smoothed[0], 0), jumps, sums)

    def maximise(self, statistics: Statistics, free: Any, level: Array, floor: Array) -> Self:
        first, jumps, sums = statistics
        initial, transition, emission = self.initial, self.transition, self.emission
        if initial is not None:
            initial = share_out(initial, free.initial, first)
            transition = share_out(transition, free.transition, jumps)
        elif free.transition is not False:
            transition = chain.stationary_update(transition, free.transition, jumps, first)
        if any(mask is not False for mask in jax.tree.leaves(free.emission)):
            emission = emission.maximise(sums, free.emission, Origin(emission, level), floor)
        return replace(self, initial=initial, transition=transition, emission=emission)
