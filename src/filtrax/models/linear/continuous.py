"""The linear Gaussian model in continuous time."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.arrays import as_float, is_concrete, ratio, via_host
from filtrax.core.constraints import Constraint
from filtrax.core.guessing import guessing_data
from filtrax.core.inputs import Needs, Scales
from filtrax.core.markov import MarkovModel
from filtrax.core.model import ColumnAxis
from filtrax.core.parameters import parameter, replace, require_names
from filtrax.distributions.normal import MultivariateNormal, Normal, gaussian
from filtrax.kalman.discretising import discretised
from filtrax.kalman.recursion import KalmanRecursion
from filtrax.kalman.stationary import require_stationary
from filtrax.models.linear import units
from filtrax.models.linear.layout import AXES, STEPS_FORWARD
from filtrax.models.linear.model import LinearGaussian, start_fields

_RATES = {
    "drift": "transition",
    "diffusion": "process_cov",
    "drift_offset": "transition_offset",
    "drift_input": "transition_input",
}
# Each field's counterpart in discrete time.
_FIELDS = _RATES | {name: name for name in AXES if name not in _RATES.values()}


class ContinuousLinear(MarkovModel):
    """A linear stochastic differential equation, seen at the `times` that each verb is given.

        dx = (drift @ x + drift_offset + drift_input @ u) dt + dW,    cov(dW) = diffusion dt
        y  ~ N(observation @ x + observation_offset + observation_input @ u, observation_cov)

    Each interval is discretised exactly. The inputs `u` stay as they are until the next observation. Below
    there are `n` states, `p` outputs and `k` inputs. A covariance given as a vector is diagonal.

    Args:
        drift: `(n, n)`, or a scalar for a scalar state.
        diffusion: `(n, n)`: the covariance that the noise adds in a unit of time, not its square root.
        observation: `(p, n)`, or `(n,)` for a scalar observation.
        observation_cov: `(p, p)`, or a scalar for a scalar observation.
        initial_mean: `(n,)`, at the first observation's time. It is needed, like `initial_cov`, unless
            `diffuse` or `stationary` is true.
        initial_cov: `(n, n)`.
        drift_offset: `(n,)`; by default there is none, and likewise for the next three.
        observation_offset: `(p,)`.
        drift_input: `(n, k)`.
        observation_input: `(p, k)`.
        diffuse: An exactly flat prior: `True` for all the states, or one boolean for each.
        stationary: Whether the states that are not diffuse start from their stationary law.
        held: Fields that are structure, which no fit moves.

    Example:
        An Ornstein-Uhlenbeck process, seen without noise, decays by `exp(-0.5)` in half a unit of time.

        >>> model = fx.ContinuousLinear(-1.0, 2.0, 1.0, 0.0, stationary=True)
        >>> round(float(fx.forecast(model, [1.0], 1, times=[0.0, 0.5]).state.mean[0]), 3)
        0.607

    References:
        Särkkä and Solin (2019), *Applied Stochastic Differential Equations*, chapter 6.
    """

    drift: Float[Array, "n n"] = parameter()
    diffusion: Float[Array, "n n"] = parameter("covariance")
    observation: Float[Array, "p n"] = parameter()
    observation_cov: Float[Array, "p p"] = parameter("covariance")
    initial_mean: Float[Array, " n"] | None = parameter()
    initial_cov: Float[Array, "n n"] | None = parameter("covariance")
    drift_offset: Float[Array, " n"] | None = parameter()
    observation_offset: Float[Array, " p"] | None = parameter()
    drift_input: Float[Array, "n k"] | None = parameter()
    observation_input: Float[Array, "p k"] | None = parameter()
    diffuse: tuple[bool, ...] = eqx.field(static=True, default=())
    stationary: bool = eqx.field(static=True, default=False)
    held: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        drift: Any,
        diffusion: Any,
        observation: Any,
        observation_cov: Any,
        initial_mean: Any = None,
        initial_cov: Any = None,
        *,
        drift_offset: Any = None,
        observation_offset: Any = None,
        drift_input: Any = None,
        observation_input: Any = None,
        diffuse: bool | Sequence[bool] = False,
        stationary: bool = False,
        held: str | Sequence[str] = (),
    ) -> None:
        self.drift = as_float(drift, "drift")
        self.diffusion = diffusion
        self.observation = observation
        self.observation_cov = observation_cov
        self.drift_offset = drift_offset
        self.observation_offset = observation_offset
        self.drift_input = drift_input
        self.observation_input = observation_input
        self.stationary = bool(stationary)
        self.held = require_names("held", held, tuple(_FIELDS))
        start = start_fields(
            self.drift.shape[:1], self.drift.dtype, initial_mean, initial_cov, diffuse, stationary
        )
        self.initial_mean, self.initial_cov, self.diffuse = start

    @classmethod
    def from_data(cls, y: Any, times: Any, *, inputs: Any = None) -> Self:
        """A starting guess: a Brownian level in noise, from a diffuse start.

        Args:
            y: One series, or a list of them.
            times: The time of each observation; a list of them for a list of series.
            inputs: Regressors for the observation, with time leading.

        Returns:
            A model to hand to `fit`.
        """
        guess = LinearGaussian.from_data(y, inputs=inputs)
        interval: Any = guessing_data(y, times=times).interval
        return cls(
            via_host(lambda xp, one: xp.zeros_like(one), guess.transition),
            via_host(lambda xp, cov, interval: cov / interval, guess.process_cov, interval),
            guess.observation,
            guess.observation_cov,
            observation_input=guess.observation_input,
            diffuse=True,
            held=("drift", "observation"),
        )

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self.observation_cov.shape[:1]

    @property
    def confounded(self) -> tuple[str, ...]:
        return ("observation", "diffusion") if any(self.diffuse) else ()

    @property
    def has_laws(self) -> bool:
        return not any(self.diffuse)

    def check_shapes(self) -> None:
        try:
            self._twin.check_shapes()
        except ValueError as error:
            name, _, rest = str(error).partition(" ")
            ours = next((ours for ours, theirs in _RATES.items() if theirs == name), name)
            raise ValueError(f"{ours} {rest.partition(';')[0]}") from None

    def constraint_of(self, name: str) -> Constraint:
        return self._twin.constraint_of(_FIELDS.get(name, name))

    def is_trainable(self, name: str) -> bool:
        return self._twin.is_trainable(_FIELDS.get(name, name))

    def inert_entries(self, name: str) -> np.ndarray | bool:
        return self._twin.inert_entries(_FIELDS.get(name, name))

    def recursion(self) -> KalmanRecursion:
        return self._over_intervals().recursion()

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        return self._over_intervals().sample(key, steps)

    def initial_law(self) -> Normal | MultivariateNormal:
        return self._started(self._twin).initial_law()

    def transition_law(self, x: Array, t: Array) -> Normal | MultivariateNormal:
        assert self._series_inputs is not None and self._series_inputs.dt is not None
        twin = self._twin
        now: Any = self._series_inputs.at(t)
        step = jax.tree.map(lambda part: part[0], self._steps(jnp.atleast_1d(now.dt)))
        mean = linalg.matvec(step.transition, x.ravel()) + linalg.matvec(
            step.integral, twin._push("transition", t)
        )
        return gaussian(mean, step.cov, twin.state_shape)

    def observation_law(self, x: Array, t: Array) -> Normal | MultivariateNormal:
        return self._twin.observation_law(x, t)

    @property
    def _column_axes(self) -> dict[str, ColumnAxis]:
        return dict.fromkeys(("drift_input", "observation_input"), ColumnAxis(-1, ""))

    @property
    def _input_needs(self) -> Needs:
        return self._twin._input_needs._replace(timed=True)

    def _check_together(self) -> None:
        if self.stationary and is_concrete(self.drift):
            size = len(self.diffuse)
            require_stationary(
                "drift", np.asarray(self.drift).reshape(size, size), np.array(self.diffuse), True
            )

    def _for_scales(self, anchor: Self, free: Any, scales: Scales) -> Self:
        """The steps of the discrete model over a typical interval, to first order."""
        assert scales.interval is not None
        before = anchor._twin
        typical = replace(before, process_cov=before.process_cov * scales.interval)
        moved = {}
        for ours, name in _FIELDS.items():
            if getattr(self, ours) is not None and not name.endswith("_cov"):
                unit = units.unit_of(typical, name) / (scales.interval if ours in _RATES else 1)
                moved[name] = getattr(before, name) + unit * (getattr(self, ours) - getattr(before, name))
        twin = replace(self._twin, **moved).compensated(before, free._twin, scales.interval)
        twin = twin._for_scales(before, free._twin, scales)
        return replace(self, **{ours: getattr(twin, name) for ours, name in _FIELDS.items()})

    @property
    def _twin(self) -> LinearGaussian:
        """The same numbers as a model in discrete time, which knows their shapes and their sets."""
        twin = replace(
            object.__new__(LinearGaussian),
            **{name: getattr(self, ours) for ours, name in _FIELDS.items()},
            inputs=None,
            time_varying=(),
            diffuse=self.diffuse,
            stationary=self.stationary,
            held=tuple(_FIELDS[name] for name in self.held),
        )
        return twin if self._series_inputs is None else twin._with_inputs(self._series_inputs)

    def _steps(self, intervals: Float[Array, " time"]) -> Any:
        twin = self._twin
        return discretised(twin.matrix("transition"), twin.matrix("process_cov"), intervals)

    def _started(self, model: LinearGaussian) -> LinearGaussian:
        """With any stationary start written out. A step of any length has the same stationary law."""
        if not self.stationary:
            return model
        twin = self._twin
        rates = jnp.where(np.array(self.diffuse), 0, jnp.abs(linalg.diagonal(twin.matrix("transition"))))
        step = self._steps(jax.lax.stop_gradient(ratio(1, rates.max(), 1)[None]))
        push = linalg.matvec(step.integral[0], twin._push("transition", 0))
        mean, cov, *_ = twin._stationary_law(step.transition[0], push, step.cov[0])
        shape = twin.state_shape
        return replace(
            model, initial_mean=mean.reshape(shape), initial_cov=cov.reshape(shape * 2), stationary=False
        )

    def _over_intervals(self) -> LinearGaussian:
        if self._series_inputs is None or self._series_inputs.dt is None:
            raise ValueError("this ContinuousLinear is in continuous time; pass times=")
        twin = self._twin
        intervals = self._series_inputs.dt
        steps = self._steps(intervals)
        pushes = jax.vmap(lambda t: twin._push("transition", t))(jnp.arange(len(intervals)))
        shape = len(intervals), *twin.state_shape
        discrete = replace(
            twin,
            transition=steps.transition.reshape(shape + twin.state_shape),
            process_cov=steps.cov.reshape(shape + twin.state_shape),
            transition_offset=linalg.matvec(steps.integral, pushes[:, None]).reshape(shape),
            transition_input=None,
            time_varying=STEPS_FORWARD,
        )
        return self._started(discrete)
