"""The hidden Markov model in discrete time."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core.arrays import as_float
from filtrax.core.constraints import share_out
from filtrax.core.linalg import matmul
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import parameter, replace, require_count, require_shape
from filtrax.core.series import end_to_end, for_guessing
from filtrax.models.hmm import chain
from filtrax.models.hmm.base import HiddenChain
from filtrax.models.hmm.emissions import Emission, emission_class
from filtrax.models.hmm.emissions.clusters import memberships

_GUESSED_STICKINESS = 0.8


class HMM(HiddenChain):
    """A finite Markov chain, seen through `emission`.

    `transition[i, j]` is the probability of moving from state `i` to state `j`. `initial` is the law of
    the first state; `None` means the chain's stationary law. A probability that is exactly zero is
    structure: fits keep it, and its gradient is zero.

    With `time_varying=True`, `transition[t]` leads from time `t` to `t + 1`, and fits hold it.
    """

    initial: Float[Array, " k"] | None = parameter("probabilities")
    transition: Float[Array, "*time k k"] = parameter("probabilities")
    emission: Emission = eqx.field(kw_only=True)
    time_varying: bool = eqx.field(static=True, default=False)

    def __init__(
        self, initial: Any, transition: Any, emission: Emission, *, time_varying: bool = False
    ) -> None:
        self.initial = initial
        self.transition = as_float(transition, "transition")
        self.emission = emission
        self.time_varying = bool(time_varying)
        if initial is None and time_varying:
            raise ValueError("initial is None, but a time-varying chain has no stationary law; give initial")
        if initial is None:
            chain.require_one_stationary_law("transition", self.transition)

    @classmethod
    def from_data(
        cls, y: Any, states: int = 2, emission: str | type[Emission] | None = None, **options: Any
    ) -> Self:
        """A starting guess, with a stationary start and states in order of increasing mean.

        `emission` is a class or its name, as "poisson"; `options`, such as `lags`, go to its `from_data`.
        By default it is Gaussian: multivariate for vectors, and autoregressive if `lags` is given.
        """
        series = end_to_end(for_guessing(y))
        states = require_count("states", states)
        vector = series.shape[1:] not in ((), (1,))
        default = "autoregressive" if "lags" in options else "multivariate_gaussian" if vector else "gaussian"
        guess = emission_class(emission or default).from_data(series, states, **options)
        sticky = _GUESSED_STICKINESS * np.eye(states) + (1 - _GUESSED_STICKINESS) / states
        transition = sticky.astype(series.dtype)
        # With lags a state need not last to explain a run, so the data has a say in how long one does.
        return cls(None, _nearer_the_data(transition, series) if guess.lags else transition, guess)

    @property
    def states(self) -> int:
        return self.transition.shape[-1]

    @property
    def horizon(self) -> int | None:
        return len(self.transition) + 1 if self.time_varying else None

    def check_shapes(self) -> None:
        shape = self.transition.shape
        time = (max(shape[0], 1) if len(shape) == 3 else "time",) if self.time_varying else ()
        why = ": a row and a column for each state, after a time axis only if time_varying=True"
        require_shape("transition", self.transition, time + (shape[-1:] or (1,)) * 2, why=why)
        super().check_shapes()

    def is_trainable(self, name: str) -> bool:
        return not (name == "transition" and self.time_varying)

    def dynamics(self) -> Float[Array, "*time k k"]:
        return chain.normalised(self.transition)

    def transitions(self) -> Float[Array, "*time k k"]:
        matrices = self.dynamics()
        # The step out of the last time leads nowhere, so any filler will do.
        return jnp.concatenate([matrices, matrices[-1:]]) if self.time_varying else matrices

    def with_dynamics_fitted(self, first: Array | None, jumps: Float[Array, "k k"], free: Any) -> Self:
        if free.transition is False:
            return self
        if first is None:
            return replace(self, transition=share_out(self.transition, free.transition, jumps))
        return replace(
            self, transition=chain.stationary_update(self.transition, free.transition, jumps, first)
        )


@numpy_or_jit
def _nearer_the_data(
    transition: Float[np.ndarray, "k k"], y: Float[Array, "time ..."]
) -> Float[Array, "k k"]:
    """Halfway to how often the observations move between their clusters."""
    clusters = memberships(y, len(transition), None)
    moves = matmul(clusters[:-1].T, clusters[1:]) + 1
    return (transition + moves / moves.sum(1, keepdims=True)) / 2
