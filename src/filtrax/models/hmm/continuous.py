"""A continuous-time chain, seen at irregular times."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core import control, linalg
from filtrax.core.arrays import as_float, namespace
from filtrax.core.control import shortcut_if
from filtrax.core.guessing import guessing_data
from filtrax.core.inputs import Inputs, Needs, Scales
from filtrax.core.markov import intervals_of
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import parameter, replace, require_shape
from filtrax.models.hmm import chain
from filtrax.models.hmm.base import HiddenChain
from filtrax.models.hmm.emissions import Emission
from filtrax.models.hmm.model import HMM

_TAYLOR_TERMS = 16
_MOST_SQUARINGS = 40


class ContinuousTimeHMM(HiddenChain):
    """A hidden Markov model in continuous time, seen at the `times` that each verb is given.

    The chain jumps from `i` to `j` at the rate `generator[i, j]`, so its transition matrix over an interval
    `dt` is `expm(generator * dt)`. Fit the generator by gradient; EM has no closed form for it.

    Args:
        initial: The probabilities of the first state, `(states,)`; or `None` for the stationary law.
        generator: `(states, states)`, with rows that sum to zero. A rate of exactly zero stays so in a fit.
        emission: One of `fx.emissions`, or your own subclass of `Emission`.
        intervals: In place of `times`, the time from each observation to the next, for every series alike.

    Example:
        A state that is left at rate one has been left after two units with probability `1 - exp(-2)`.

        >>> model = fx.ContinuousTimeHMM([1, 0], [[-1, 1], [0, 0]], fx.emissions.Gaussian([0, 1], 1))
        >>> round(float(fx.forecast(model, [0.0], 1, times=[0.0, 2.0]).state.probs[0, 1]), 3)
        0.865

    References:
        Jackson, Sharples, Thompson, Duffy and Couto (2003), Multistate Markov models for disease progression
        with classification error, *The Statistician* 52, 193-209.
    """

    initial: Float[Array, " k"] | None = parameter("probabilities")
    generator: Float[Array, "k k"] = parameter("generator")
    emission: Emission = eqx.field(kw_only=True)
    intervals: Float[Array, " time-1"] | None = parameter("non_negative", trainable=False)

    def __init__(self, initial: Any, generator: Any, emission: Emission, intervals: Any = None) -> None:
        self.initial = initial
        self.generator = as_float(generator, "generator")
        self.emission = emission
        self.intervals = intervals
        if initial is None:
            chain.require_one_stationary_law("generator", self.generator)

    @classmethod
    def from_data(
        cls,
        y: Any,
        intervals: Any = None,
        states: int = 2,
        emission: Any = None,
        *,
        times: Any = None,
        **options: Any,
    ) -> Self:
        """A starting guess: that of `HMM.from_data`, with its moves spread over the mean interval.

        Args:
            y: One series, or a list of them.
            intervals: The time from each observation to the next, which the model keeps. Give this or
                `times`.
            states: How many there are.
            emission: As for `HMM.from_data`.
            times: The time of each observation; a list of them for a list of series.
            **options: For `HMM.from_data`, such as `shared` or `inputs`. The rates take no inputs.

        Returns:
            A model to hand to `fit`.
        """
        if (intervals is None) == (times is None):
            raise ValueError("give one of times and intervals")
        guess = HMM.from_data(y, states, emission, **options)
        if guess.transition_slopes is not None:
            raise ValueError(
                "inputs has the key 'transition', but a ContinuousTimeHMM's rates take no inputs"
            )
        intervals = None if intervals is None else as_float(intervals, "intervals")
        typical: Any = guessing_data(y, times=times).interval if intervals is None else intervals
        return cls(None, _generator(guess.transition, typical), guess.emission, intervals)

    @property
    def states(self) -> int:
        return self.generator.shape[-1]

    @property
    def horizon(self) -> int | None:
        return None if self.intervals is None else len(self.intervals) + 1

    def check_shapes(self) -> None:
        why = ": a row and a column for each state"
        require_shape("generator", self.generator, (self.generator.shape[-1:] or (1,)) * 2, why=why)
        if self.intervals is not None and self.intervals.ndim != 1:
            raise ValueError(f"intervals has shape {self.intervals.shape}, but it must be a vector")
        super().check_shapes()

    def dynamics(self) -> Float[Array, "k k"]:
        """The rates of the jumps. The diagonal follows from them, and has no gradient of its own."""
        return jnp.where(jnp.eye(len(self.generator), dtype=bool) | (self.generator == 0), 0, self.generator)

    def transitions(self) -> Float[Array, "time k k"]:
        return jax.vmap(exponential, (None, 0))(self.dynamics(), intervals_of(self, self.intervals))

    def transition_at(self, t: Array) -> Float[Array, "k k"]:
        intervals = intervals_of(self, self.intervals)
        return exponential(self.dynamics(), intervals[t % len(intervals)])

    @property
    def _input_needs(self) -> Needs:
        return super()._input_needs._replace(
            timed=True, optional=() if self.intervals is None else ("times",)
        )

    def _with_inputs(self, inputs: Inputs) -> Self:
        return replace(super()._with_inputs(inputs), intervals=self.intervals if inputs.dt is None else None)

    def _summary_lines(self, scales: Scales | None) -> list[str]:
        return [chain.durations_in_words(np.diag(self.generator))]

    def with_dynamics_fitted(self, first: Array | None, jumps: Float[Array, "k k"], free: Any) -> Self:
        if free.generator is not False:
            raise ValueError('EM cannot fit a generator; use LBFGS(), or hold it with fixed=["generator"]')
        return self


@numpy_or_jit
def _generator(transition: Float[Array, "k k"], intervals: Float[Array, " gaps"]) -> Float[Array, "k k"]:
    xp = namespace(transition)
    rates = (transition - xp.diag(xp.diag(transition))) / intervals.mean()
    return rates - xp.diag(rates.sum(1))


def exponential(rates: Float[Array, "k k"], interval: Float[Array, ""]) -> Float[Array, "k k"]:
    """The transition matrix over `interval`, by uniformisation and squaring.

    Every term is non-negative, so no probability comes out negative and impossible moves stay exactly zero.
    """
    leaving = rates.sum(1) * interval
    fastest = jax.lax.stop_gradient(leaving.max())
    squarings = jnp.clip(jnp.ceil(jnp.log2(4 * fastest)), 0, _MOST_SQUARINGS)
    identity = jnp.eye(len(rates), dtype=rates.dtype)
    short = (rates * interval + identity * (fastest - leaving)) / 2**squarings

    def add_term(total: Array, order: Array) -> tuple[Array, None]:
        return identity + linalg.matmul(short, total) / order, None

    def square(matrix: Array, done: Array) -> tuple[Array, None]:
        def squared() -> Array:
            return jnp.where(done < squarings, _stochastic(linalg.matmul(matrix, matrix)), matrix)

        return shortcut_if(done >= squarings, lambda: matrix, squared), None

    orders = jnp.arange(max(_TAYLOR_TERMS, len(rates)), 0, -1, dtype=rates.dtype)
    matrix = _stochastic(control.scan(add_term, identity, orders)[0])
    matrix, _ = control.scan(jax.checkpoint(square, prevent_cse=False), matrix, jnp.arange(_MOST_SQUARINGS))
    return jnp.where(fastest <= 2.0**_MOST_SQUARINGS, matrix, jnp.nan)


def _stochastic(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return matrix / matrix.sum(1, keepdims=True)
