"""The hidden Markov model in discrete time."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core.arrays import as_float
from filtrax.core.guessing import guessing_data
from filtrax.core.inputs import Needs, Scales
from filtrax.core.joint_constraints import share_out
from filtrax.core.parameters import optional_parameter, parameter, replace, require_count, require_shape
from filtrax.models.hmm import chain, covariates, guess
from filtrax.models.hmm.base import HiddenChain
from filtrax.models.hmm.emissions import Emission


class HMM(HiddenChain):
    """A hidden Markov model: a chain on finitely many states, each with its own law for the observation.

        P(state[t + 1] = j | state[t] = i) = transition[i, j]
        y[t] ~ the emission's law in state[t]

    Inference is exact, and a step costs `states ** 2`. A probability that is exactly zero is structure: fits
    keep it, and its gradient is zero. Each verb may be told the state at some times, by
    `inputs={"labels": labels}` with NaN at the others.

    Args:
        initial: The probabilities of the first state, `(states,)`; or `None` for the chain's stationary law.
        transition: `(states, states)`, with rows that sum to one.
        emission: One of `fx.emissions`, or your own subclass of `Emission`.
        time_varying: If true, `transition[t]` leads from time `t` to `t + 1`, and fits hold it. `initial`
            must then be given.
        transition_slopes: `(states, states, inputs)`. The move from `t` then has probabilities in proportion
            to `transition[i, j] * exp(transition_slopes[i, j] @ inputs[t])`. Fits hold the diagonal, so the
            others are log odds against staying. A stationary start is that of the first move's matrix.

    Example:
        >>> model = fx.HMM(None, [[0.9, 0.1], [0.1, 0.9]], fx.emissions.Gaussian([0.0, 5.0], 1.0))
        >>> fx.viterbi(model, [0.2, 4.9, 5.3])
        Array([0, 1, 1], dtype=int32)

    References:
        Zucchini, MacDonald and Langrock (2016), *Hidden Markov Models for Time Series*, second edition.
    """

    initial: Float[Array, " k"] | None = parameter("probabilities")
    transition: Float[Array, "*time k k"] = parameter("probabilities")
    emission: Emission = eqx.field(kw_only=True)
    time_varying: bool = eqx.field(static=True, default=False)
    transition_slopes: Float[Array, "k k inputs"] | None = optional_parameter()

    def __init__(
        self,
        initial: Any,
        transition: Any,
        emission: Emission,
        *,
        time_varying: bool = False,
        transition_slopes: Any = None,
    ) -> None:
        self.transition_slopes = transition_slopes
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
        cls,
        y: Any,
        states: int = 2,
        emission: str | type[Emission] | Sequence[str | type[Emission]] | None = None,
        *,
        inputs: Any = None,
        shared: str | Sequence[str] = (),
        **options: Any,
    ) -> Self:
        """A starting guess, with a stationary start and states in order of increasing mean.

        Args:
            y: One series, or a list of them.
            states: How many there are.
            emission: A class or its name, as "poisson"; or a list of them, one for each component of `y`.
                By default it is Gaussian: multivariate for vectors, and autoregressive if `lags` is given.
            inputs: Regressors for the emission; or a dict with any of "emission", "transition" and "labels".
                Given labels, the states are numbered to agree with them.
            shared: The emission's parameters that all states have in common, such as `["scale"]`.
            **options: For the emission's `from_data`: `lags`, `diagonal` or `symbols`.

        Returns:
            A model to hand to `fit`.

        Example:
            >>> fx.HMM.from_data([0.9, 1.1, 5.9, 6.1], states=2).emission.mean.round(1)
            Array([1., 6.], dtype=float32)
        """
        data = guessing_data(y, inputs, keys=guess.KEYS)
        states = require_count("states", states)
        emitting = guess.guess_emission(data, states, emission, shared, options)
        slopes = covariates.no_slopes(states, data.u.get("transition"))
        more = {} if slopes is None else {"transition_slopes": slopes}
        return cls(None, guess.guess_transition(data.y, states, emitting.lags), emitting, **more)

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
        covariates.check_slopes(self)
        super().check_shapes()

    def is_trainable(self, name: str) -> bool:
        return not (name == "transition" and self.time_varying)

    def inert_entries(self, name: str) -> np.ndarray | bool:
        return name == "transition_slopes" and covariates.inert_slopes(self)

    def dynamics(self) -> Float[Array, "*time k k"]:
        return chain.normalised(self.transition) if self.transition_slopes is None else self.transition_at(0)

    def transitions(self) -> Float[Array, "*time k k"]:
        matrices = covariates.at_every_time(self)
        # The step out of the last time leads nowhere, so any filler will do.
        return jnp.concatenate([matrices, matrices[-1:]]) if self.time_varying else matrices

    def transition_at(self, t: Any) -> Float[Array, "k k"]:
        if self.transition_slopes is None:
            return super().transition_at(t)
        u = covariates.inputs_of(self)
        return covariates.driven(self.transition, self.transition_slopes, u[t % len(u)])

    @property
    def _input_needs(self) -> Needs:
        return covariates.needs(
            self.emission._columns, self.transition_slopes, self.states, self.emission.lags
        )

    def _for_scales(self, anchor: Self, free: Any, scales: Scales) -> Self:
        return covariates.for_scales(super()._for_scales(anchor, free, scales), anchor, free, scales)

    def _summary_lines(self, scales: Scales | None) -> list[str]:
        return [] if self.time_varying else [covariates.summary_line(self, scales)]

    def with_dynamics_fitted(self, first: Array | None, jumps: Float[Array, "k k"], free: Any) -> Self:
        if self.transition_slopes is not None and (
            free.transition is not False or free.transition_slopes is not False
        ):
            raise ValueError(
                "EM cannot fit transitions that depend on inputs; use LBFGS(), or hold them with "
                'fixed=["transition", "transition_slopes"]'
            )
        if free.transition is False:
            return self
        if first is None:
            return replace(self, transition=share_out(self.transition, free.transition, jumps))
        return replace(
            self, transition=chain.stationary_update(self.transition, free.transition, jumps, first)
        )
