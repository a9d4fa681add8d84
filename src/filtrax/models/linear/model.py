"""The linear Gaussian model."""

import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from filtrax.core import control, linalg
from filtrax.core.arrays import as_float, float_type, is_concrete, take
from filtrax.core.constraints import Constraint
from filtrax.core.guessing import guessing_data
from filtrax.core.inputs import Inputs, Needs, Scales, Slot
from filtrax.core.markov import MarkovModel
from filtrax.core.model import ClosedFormEM, ColumnAxis, Origin
from filtrax.core.parameters import BY_NAME, parameter, replace, require_count, require_names, require_shape
from filtrax.core.recursion import Forward
from filtrax.distributions.normal import MultivariateNormal, Normal, gaussian
from filtrax.kalman.diffuse import DiffuseRecursion
from filtrax.kalman.diffuse_units import without_rounded_turns
from filtrax.kalman.recursion import KalmanRecursion
from filtrax.kalman.stationary import require_stationary, stationary_law
from filtrax.kalman.steady_state import SteadyState
from filtrax.kalman.steps import Gaussian
from filtrax.models.linear import em, guess, units
from filtrax.models.linear.layout import AXES, MAY_VARY, STEPS_FORWARD


class LinearGaussian(MarkovModel, ClosedFormEM):
    """A linear state-space model with Gaussian noise, which Kalman's filter solves exactly.

        x[0]     ~ N(initial_mean, initial_cov)
        x[t + 1] ~ N(transition @ x[t] + transition_offset + transition_input @ inputs[t], process_cov)
        y[t]     ~ N(observation @ x[t] + observation_offset + observation_input @ inputs[t], observation_cov)

    Below there are `n` states, `p` outputs and `k` inputs. Covariances may be singular. One given as a vector
    is diagonal, and a fit keeps it so.

    Args:
        transition: `(n, n)`, or a scalar for a scalar state.
        process_cov: `(n, n)`.
        observation: `(p, n)`, or `(n,)` for a scalar observation.
        observation_cov: `(p, p)`, or a scalar for a scalar observation.
        initial_mean: `(n,)`. It is needed, like `initial_cov`, unless `diffuse` or `stationary` is true.
        initial_cov: `(n, n)`.
        transition_offset: `(n,)`; by default there is none, and likewise for the next three.
        observation_offset: `(p,)`.
        transition_input: `(n, k)`.
        observation_input: `(p, k)`.
        inputs: `(time, k)`: covariates that every series shares. More often each verb is given its own.
        time_varying: The fields with a leading time axis; `transition[t]` leads from `x[t]` to `x[t + 1]`.
            Fits hold them.
        diffuse: An exactly flat prior: `True` for all the states, or one boolean for each.
        held: Fields that are structure, which no fit moves.
        stationary: Whether the states that are not diffuse start from their stationary law, as though the
            first row of any inputs had always held. There is then no `initial_mean` or `initial_cov`.

    Example:
        An autoregression seen without noise, and the mean of each value given those before it:

        >>> model = fx.LinearGaussian(0.5, 1.0, 1.0, 0.0, initial_mean=0.0, initial_cov=1.0)
        >>> fx.fitted(model, [2.0, 4.0, 0.0]).mean.round(2)
        Array([0., 1., 2.], dtype=float32)

    References:
        Durbin and Koopman (2012), *Time Series Analysis by State Space Methods*, chapters 4 and 5.
        De Jong (1991), The diffuse Kalman filter, *Annals of Statistics* 19, 1073-1083.
    """

    transition: Float[Array, "*time n n"] = parameter()
    process_cov: Float[Array, "*time n n"] = parameter("covariance")
    observation: Float[Array, "*time p n"] = parameter()
    observation_cov: Float[Array, "*time p p"] = parameter("covariance")
    initial_mean: Float[Array, " n"] | None = parameter()
    initial_cov: Float[Array, "n n"] | None = parameter("covariance")
    transition_offset: Float[Array, "*time n"] | None = parameter()
    observation_offset: Float[Array, "*time p"] | None = parameter()
    transition_input: Float[Array, "n k"] | None = parameter()
    observation_input: Float[Array, "p k"] | None = parameter()
    inputs: Float[Array, "time k"] | None = parameter(trainable=False)
    time_varying: tuple[str, ...] = eqx.field(static=True, default=())
    diffuse: tuple[bool, ...] = eqx.field(static=True, default=())
    held: tuple[str, ...] = eqx.field(static=True, default=())
    stationary: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        transition: Any,
        process_cov: Any,
        observation: Any,
        observation_cov: Any,
        initial_mean: Any = None,
        initial_cov: Any = None,
        *,
        transition_offset: Any = None,
        observation_offset: Any = None,
        transition_input: Any = None,
        observation_input: Any = None,
        inputs: Any = None,
        time_varying: str | Sequence[str] = (),
        diffuse: bool | Sequence[bool] = False,
        held: str | Sequence[str] = (),
        stationary: bool = False,
    ) -> None:
        self.time_varying = require_names("time_varying", time_varying, MAY_VARY)
        self.held = require_names("held", held, tuple(AXES))
        self.transition = as_float(transition, "transition")
        self.process_cov = process_cov
        self.observation = observation
        self.observation_cov = observation_cov
        self.transition_offset = transition_offset
        self.observation_offset = observation_offset
        self.transition_input = transition_input
        self.observation_input = observation_input
        self.inputs = inputs
        self.stationary = bool(stationary)
        if stationary and (varying := [name for name in self.time_varying if name in STEPS_FORWARD]):
            raise ValueError(f"stationary=True, but {varying[0]} varies in time; give the initial law")
        start = start_fields(
            self.state_shape, self.transition.dtype, initial_mean, initial_cov, diffuse, stationary
        )
        self.initial_mean, self.initial_cov, self.diffuse = start

    @classmethod
    def local_level(cls, level_var: Any, noise_var: Any) -> Self:
        """A random walk seen in noise, from a diffuse start.

        Args:
            level_var: The variance of the walk's steps, or a covariance matrix for several walks.
            noise_var: The same for the noise.

        Returns:
            A model with these as its `process_cov` and `observation_cov`, and nothing else to fit.
        """
        level_var = as_float(level_var, "level_var")
        noise_var = as_float(noise_var, "noise_var")
        one = (
            np.eye(len(level_var), dtype=level_var.dtype) if level_var.ndim else np.ones((), level_var.dtype)
        )
        return cls(one, level_var, one, noise_var, diffuse=True, held=("transition", "observation"))

    @classmethod
    def from_data(cls, y: Any, states: int | None = None, *, inputs: Any = None) -> Self:
        """A starting guess: a local level, or a general stationary model.

        Args:
            y: One series, or a list of them.
            states: If given, the size of a stationary model, which is identified only up to its basis.
            inputs: Regressors for the observation, with time leading.

        Returns:
            A model to hand to `fit`.
        """
        series, u, _ = guessing_data(y, inputs)
        slopes = None
        if u:
            series, slopes = guess.less_regression(series, u[""], states is None)
        if states is None:
            model = cls.local_level(*guess.level_and_noise(series))
        else:
            model = cls(**guess.stationary(series, require_count("states", states)))
        return replace(model, observation_input=slopes)

    @property
    def state_shape(self) -> tuple[int, ...]:
        """`(n,)`, or `()` for a scalar state."""
        return self._own_shape("transition")[:1]

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self._own_shape("observation_cov")[:1]

    @property
    def horizon(self) -> int | None:
        lengths = [len(getattr(self, name)) + (name in STEPS_FORWARD) for name in self.time_varying]
        if self.inputs is not None:
            lengths.append(len(self.inputs) + (self.observation_input is None))
        return min(lengths, default=None)

    @property
    def confounded(self) -> tuple[str, ...]:
        # Under a flat prior, shrinking a state's loadings raises the likelihood without bound.
        return ("observation", "process_cov") if any(self.diffuse) else ()

    def check_shapes(self) -> None:
        if self.inputs is not None and self.transition_input is None and self.observation_input is None:
            raise ValueError("inputs and at least one of transition_input and observation_input go together")
        if self.inputs is not None and self.inputs.ndim not in (1, 2):
            raise ValueError(
                f"inputs has shape {self.inputs.shape}, but it must be (time,) or (time, inputs)"
            )
        for name, axes in AXES.items():
            value = getattr(self, name)
            if name in self.time_varying and (value is None or value.ndim == 0 or len(value) == 0):
                raise ValueError(f"time_varying names {name}, so it must be given with a leading time axis")
            if value is None:
                continue
            time = value.shape[:1] if name in self.time_varying else ()
            natural = sum((self._axis_shapes[axis] for axis in axes), ())
            why = (
                f", for states of shape {self.state_shape} and observations of shape {self.observation_shape}"
                "; a field with a leading time axis must be named in time_varying"
            )
            full = self._matrix_shape(name)
            squeezed = tuple(size for size in natural if size != 1)
            diagonal = [time + natural[:1]] if name.endswith("_cov") else []
            require_shape(name, value, time + natural, time + full, time + squeezed, *diagonal, why=why)

    def constraint_of(self, name: str) -> Constraint:
        if name.endswith("_cov") and len(self._own_shape(name)) < 2:
            return BY_NAME["non_negative"]
        return super().constraint_of(name)

    def is_trainable(self, name: str) -> bool:
        unused = name.startswith("initial") and all(self.diffuse)
        return super().is_trainable(name) and not unused and name not in self.held + self.time_varying

    def inert_entries(self, name: str) -> np.ndarray | bool:
        if not name.startswith("initial") or not any(self.diffuse):
            return False
        marks = np.array(self.diffuse)
        shape = getattr(self, name).shape
        return (marks if math.prod(shape) == len(marks) else marks | marks[:, None]).reshape(shape)

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        return units.unit_of(self, name)

    def compensated(self, anchor: Self, free: Any, level: Array) -> Self:
        model = units.recentred(self, anchor, free, "", anchor.matrix("initial_mean"))
        if self.inputs is None:
            return model
        return units.recentred(model, anchor, free, "_input", self._covariates.mean(0))

    def matrix(self, name: str) -> Float[Array, "..."]:
        """The field `name` with every axis present, even in a scalar model. `None` reads as zeros."""
        value = getattr(self, name)
        shape = self._matrix_shape(name)
        if value is None:
            return jnp.zeros(shape, self.transition.dtype)
        if name.endswith("_cov") and len(self._own_shape(name)) == 1:
            value = value[..., None] * jnp.eye(shape[0], dtype=value.dtype)
        value = value.reshape((-1, *shape) if name in self.time_varying else shape)
        return linalg.symmetric(value) if name.endswith("_cov") else value

    def recursion(self) -> KalmanRecursion:
        inputs = self._covariates
        limits = self.horizon, None if self._series_inputs is None else self._series_inputs.size
        horizon = min((limit for limit in limits if limit is not None), default=None)

        def over_horizon(values: Array) -> Array:
            # The step out of the last time leads nowhere, so any filler will do.
            return jnp.concatenate([values, values[-1:]])[:horizon]

        varying = {name: over_horizon(self.matrix(name)) for name in self.time_varying}
        constant = {name: self.matrix(name) for name in MAY_VARY if name not in varying}
        for side in ("transition", "observation"):
            if getattr(self, f"{side}_input") is not None:
                offset = (constant if f"{side}_offset" in constant else varying).pop(f"{side}_offset")
                varying[f"{side}_offset"] = offset + linalg.matmul(
                    over_horizon(inputs), self.matrix(f"{side}_input").T
                )
        for side in ("process", "observation"):
            fields = varying if f"{side}_cov" in varying else constant
            factor = fields[f"{side}_factor"] = linalg.cholesky(fields[f"{side}_cov"])
        fields["noiseless"] = (linalg.diagonal(factor) == 0).any(-1)

        marks = np.array(self.diffuse)
        mean, cov, *_ = self._start
        initial = Gaussian(mean, jnp.where(marks | marks[:, None], 0, cov))
        form = float_type(self) != jnp.float64, self.state_shape, self.observation_shape
        if marks.any():
            constant, varying = map(without_rounded_turns, (constant, varying))
            return DiffuseRecursion(constant, varying, initial, *form, self.diffuse)
        return KalmanRecursion(constant, varying, initial, *form)

    def runner(self) -> SteadyState:
        return SteadyState()

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        """A diffuse state has no law to draw from: it starts at `initial_mean`."""
        recursion = self.recursion()
        mean, cov, *_ = recursion.initial
        sizes = (len(mean),), (steps, len(mean)), (steps, math.prod(self.observation_shape))
        start, *noises = (
            jax.random.normal(part, size, mean.dtype)
            for part, size in zip(jax.random.split(key, 3), sizes, strict=True)
        )

        def advance(x: Array, given: Any) -> tuple[Array, tuple[Array, Array]]:
            now, shock, noise = given
            system = recursion.system(now)
            y = linalg.matvec(system.observation, x) + linalg.matvec(system.observation_factor, noise)
            moved = linalg.matvec(system.transition, x) + linalg.matvec(system.process_factor, shock)
            return moved + system.transition_offset, (x, y + system.observation_offset)

        first = mean + linalg.matvec(linalg.cholesky(cov), start)
        given: Any = take(recursion.varying, slice(steps)), *noises
        drawn: Any = control.scan(advance, first, given)[1]
        x, y = drawn
        return x.reshape(steps, *self.state_shape), y.reshape(steps, *self.observation_shape)

    @property
    def has_laws(self) -> bool:
        return not any(self.diffuse)

    def initial_law(self) -> Normal | MultivariateNormal:
        return gaussian(*self._start[:2], self.state_shape)

    def transition_law(self, x: Array, t: Array) -> Normal | MultivariateNormal:
        return gaussian(self._mean("transition", x, t), self._at("process_cov", t), self.state_shape)

    def observation_law(self, x: Array, t: Array) -> Normal | MultivariateNormal:
        return gaussian(
            self._mean("observation", x, t), self._at("observation_cov", t), self.observation_shape
        )

    def _mean(self, side: str, x: Array, t: Array) -> Array:
        return linalg.matvec(self._at(side, t), x.ravel()) + self._push(side, t)

    def _push(self, side: str, t: Array | int) -> Array:
        """The offset, with the inputs' effect."""
        offset = self._at(f"{side}_offset", t)
        if getattr(self, f"{side}_input") is None:
            return offset
        inputs = self._covariates
        return offset + linalg.matvec(self.matrix(f"{side}_input"), inputs[t % len(inputs)])

    @property
    def _start(self) -> Gaussian:
        if not self.stationary:
            return Gaussian(self.matrix("initial_mean"), self.matrix("initial_cov"))
        return self._stationary_law(
            self.matrix("transition"), self._push("transition", 0), self.matrix("process_cov")
        )

    def _stationary_law(self, transition: Array, offset: Array, process_cov: Array) -> Gaussian:
        return stationary_law(transition, offset, process_cov, np.array(self.diffuse))

    def _check_together(self) -> None:
        if self.stationary and is_concrete(self.transition):
            matrix = np.asarray(self.transition).reshape(self._matrix_shape("transition"))
            require_stationary("transition", matrix, np.array(self.diffuse), False)

    @property
    def _column_axes(self) -> dict[str, ColumnAxis]:
        return dict.fromkeys(("transition_input", "observation_input"), ColumnAxis(-1, ""))

    @property
    def _input_needs(self) -> Needs:
        observes = self.observation_input is not None
        moves = self.transition_input is not None
        slots = (Slot("", self._input_count, observes, moves),) if observes or moves else ()
        return Needs(slots, optional=() if self.inputs is None else ("inputs",))

    def _with_inputs(self, inputs: Inputs) -> Self:
        return replace(super()._with_inputs(inputs), inputs=None)

    def _for_scales(self, anchor: Self, free: Any, scales: Scales) -> Self:
        if not scales.spread or self.inputs is not None:
            return self
        model = units.per_spread(self, anchor, scales.spread[""])
        return units.recentred(model, anchor, free, "_input", scales.centre[""])

    @property
    def _covariates(self) -> Float[Array, "time k"]:
        if self.inputs is not None:
            return self.inputs.reshape(len(self.inputs), -1)
        if self._series_inputs is not None and self._series_inputs.u:
            return self._series_inputs.u[""]
        if self._input_count:
            raise ValueError("this LinearGaussian needs inputs; pass them as inputs=")
        return jnp.zeros((1, 0), self.transition.dtype)

    @property
    def _input_count(self) -> int:
        return math.prod(self._axis_shapes["k"])

    def _at(self, name: str, t: Array | int) -> Array:
        return self.matrix(name)[t] if name in self.time_varying else self.matrix(name)

    def confines_em(self, free: Any) -> Bool[Array, ""]:
        return em.is_confined(self, free)

    def expect(self, recursion: KalmanRecursion, forward: Forward, origin: Origin) -> PyTree:
        return em.expect(self, recursion, forward)

    def maximise(self, statistics: Any, free: Any, origin: Origin, floor: Array) -> Self:
        return em.maximise(self, statistics, free)

    def _own_shape(self, name: str) -> tuple[int, ...]:
        return getattr(self, name).shape[name in self.time_varying :]

    @property
    def _axis_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {"n": self.state_shape, "p": self.observation_shape, "k": (0,)}
        if self.inputs is not None:
            return shapes | {"k": self.inputs.shape[1:]}
        for side, axis in (("observation", "p"), ("transition", "n")):
            if (value := getattr(self, f"{side}_input")) is not None:
                count = max(value.size // max(math.prod(shapes[axis]), 1), 1)
                return shapes | {"k": () if value.shape == shapes[axis] else (count,)}
        return shapes

    def _matrix_shape(self, name: str) -> tuple[int, ...]:
        return tuple(math.prod(self._axis_shapes[axis]) for axis in AXES[name])


def start_fields(
    shape: tuple[int, ...], dtype: Any, mean: Any, cov: Any, diffuse: Any, stationary: bool
) -> tuple[Any, Any, tuple[bool, ...]]:
    """The initial mean and covariance, and which states are diffuse, from a constructor's arguments."""
    marks = np.asarray(diffuse)
    if marks.dtype != bool or marks.shape not in ((), (math.prod(shape),)):
        raise ValueError(f"diffuse is {diffuse!r}, but it must be True, False or one of them for each state")
    marked = tuple(np.broadcast_to(marks, math.prod(shape)).tolist())
    if stationary:
        if mean is not None or cov is not None:
            raise ValueError(
                "stationary=True sets the initial law, so leave out initial_mean and initial_cov"
            )
        return None, None, marked
    if (mean is None or cov is None) and not all(marked):
        raise ValueError("initial_mean and initial_cov are needed, unless diffuse=True or stationary=True")
    return (
        np.zeros(shape, dtype) if mean is None else mean,
        np.zeros(shape * 2, dtype) if cov is None else cov,
        marked,
    )
