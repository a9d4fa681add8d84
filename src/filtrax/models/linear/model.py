"""The linear Gaussian model."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from filtrax.core import control, linalg
from filtrax.core.arrays import as_float, float_type, ratio, take
from filtrax.core.constraints import BY_NAME, Constraint
from filtrax.core.markov import MarkovModel
from filtrax.core.model import ClosedFormEM, Method, Model, Origin
from filtrax.core.parameters import parameter, replace, require_count, require_names, require_shape
from filtrax.core.recursion import Forward
from filtrax.core.series import end_to_end, for_guessing
from filtrax.distributions.normal import MultivariateNormal, Normal, gaussian
from filtrax.kalman.diffuse import DiffuseRecursion
from filtrax.kalman.diffuse_units import without_rounded_turns
from filtrax.kalman.recursion import KalmanRecursion
from filtrax.kalman.steady_state import SteadyState
from filtrax.kalman.steps import Gaussian
from filtrax.models.linear import em, guess
from filtrax.models.linear.layout import AXES, MAY_VARY, STEPS_FORWARD


class LinearGaussian(MarkovModel, ClosedFormEM):
    """A linear state-space model with Gaussian noise::

        x[0]     ~ N(initial_mean, initial_cov)
        x[t + 1] ~ N(transition @ x[t] + transition_offset + transition_input @ inputs[t], process_cov)
        y[t]     ~ N(observation @ x[t] + observation_offset + observation_input @ inputs[t], observation_cov)

    A scalar `transition` makes the state scalar, and a scalar `observation_cov` the observation.
    Covariances may be singular.

    `time_varying` names the fields that have a leading time axis; `transition[t]` leads from `x[t]`
    to `x[t + 1]`. `diffuse` puts an exactly flat prior on all the states, or on those it marks.
    `held` names fields that are structure, which no fit moves.
    """

    transition: Float[Array, "*time n n"] = parameter()
    process_cov: Float[Array, "*time n n"] = parameter("covariance")
    observation: Float[Array, "*time p n"] = parameter()
    observation_cov: Float[Array, "*time p p"] = parameter("covariance")
    initial_mean: Float[Array, " n"] = parameter()
    initial_cov: Float[Array, "n n"] = parameter("covariance")
    transition_offset: Float[Array, "*time n"] | None = parameter()
    observation_offset: Float[Array, "*time p"] | None = parameter()
    transition_input: Float[Array, "n k"] | None = parameter()
    observation_input: Float[Array, "p k"] | None = parameter()
    inputs: Float[Array, "time k"] | None = parameter(trainable=False)
    time_varying: tuple[str, ...] = eqx.field(static=True, default=())
    diffuse: tuple[bool, ...] = eqx.field(static=True, default=())
    held: tuple[str, ...] = eqx.field(static=True, default=())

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

        shape = self.state_shape
        marks = np.asarray(diffuse)
        if marks.dtype != bool or marks.shape not in ((), (math.prod(shape),)):
            raise ValueError(
                f"diffuse is {diffuse!r}, but it must be True, False or one of them for each state"
            )
        self.diffuse = tuple(np.broadcast_to(marks, math.prod(shape)).tolist())
        if (initial_mean is None or initial_cov is None) and not all(self.diffuse):
            raise ValueError("initial_mean and initial_cov are needed, unless diffuse=True")
        dtype = self.transition.dtype
        self.initial_mean = np.zeros(shape, dtype) if initial_mean is None else initial_mean  # type: ignore[assignment]
        self.initial_cov = np.zeros(shape * 2, dtype) if initial_cov is None else initial_cov  # type: ignore[assignment]

    @classmethod
    def local_level(cls, level_var: Any, noise_var: Any) -> Self:
        """A random walk seen in noise, from a diffuse start. Matrices give one walk for each series."""
        level_var = as_float(level_var, "level_var")
        noise_var = as_float(noise_var, "noise_var")
        one = (
            np.eye(len(level_var), dtype=level_var.dtype) if level_var.ndim else np.ones((), level_var.dtype)
        )
        return cls(one, level_var, one, noise_var, diffuse=True, held=("transition", "observation"))

    @classmethod
    def from_data(cls, y: Any, states: int | None = None) -> Self:
        """A starting guess: a local level, or with `states`, a general stationary model of that size."""
        series = end_to_end(for_guessing(y))
        if states is None:
            return cls.local_level(*guess.level_and_noise(series))
        return cls(**guess.stationary(series, require_count("states", states)))

    @property
    def state_shape(self) -> tuple[int, ...]:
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
        weighted = self.transition_input is not None or self.observation_input is not None
        if weighted != (self.inputs is not None):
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
            require_shape(name, value, time + natural, time + full, time + squeezed, why=why)

    def constraint_of(self, name: str) -> Constraint:
        if name.endswith("_cov") and not self._own_shape(name):
            return BY_NAME["non_negative"]
        return super().constraint_of(name)

    def is_trainable(self, name: str) -> bool:
        unused = name.startswith("initial") and all(self.diffuse)
        return super().is_trainable(name) and not unused and name not in self.held + self.time_varying

    def inert_entries(self, name: str) -> np.ndarray | bool:
        if not name.startswith("initial") or not any(self.diffuse):
            return False
        marks = np.array(self.diffuse)
        return (marks if name == "initial_mean" else marks | marks[:, None]).reshape(
            getattr(self, name).shape
        )

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        def size(variance: Array) -> Array:
            return jnp.sqrt(jnp.where(variance > 0, variance, jnp.where(variance.any(), variance.max(), 1)))

        driven = linalg.diagonal(self._at("process_cov", 0))
        state = jnp.where(driven > 0, driven, linalg.diagonal(self.matrix("initial_cov")))
        noise = linalg.diagonal(self._at("observation_cov", 0))
        sizes = {"n": size(state), "p": size(noise + linalg.matvec(self._at("observation", 0) ** 2, state))}
        if self.inputs is not None:
            sizes["k"] = size((self.inputs.reshape(len(self.inputs), -1) ** 2).mean(0))
        axes = AXES[name]
        unit = sizes[axes[0]] if len(axes) == 1 else ratio(sizes[axes[0]][:, None], sizes[axes[1]])
        return unit.reshape(self._own_shape(name))

    def compensated(self, anchor: Self, free: Any, level: Array) -> Self:
        centres = {"": anchor.matrix("initial_mean")}
        if self.inputs is not None:
            centres["_input"] = self.inputs.reshape(len(self.inputs), -1).mean(0)
        model = self
        for side in ("transition", "observation"):
            offset = getattr(self, f"{side}_offset")
            moves = getattr(free, f"{side}_offset")
            if offset is not None and moves is not False:
                for suffix, centre in centres.items():
                    shift = linalg.matvec(self._at(side + suffix, 0) - anchor._at(side + suffix, 0), centre)
                    offset -= jnp.where(moves, shift.reshape(offset.shape), 0)
                model = replace(model, **{f"{side}_offset": offset})
        return model

    def matrix(self, name: str) -> Float[Array, "..."]:
        """A field with every axis present, whether or not the model is scalar. `None` reads as zeros."""
        value = getattr(self, name)
        shape = self._matrix_shape(name)
        if value is None:
            return jnp.zeros(shape, self.transition.dtype)
        value = value.reshape((-1, *shape) if name in self.time_varying else shape)
        return linalg.symmetric(value) if name.endswith("_cov") else value

    def recursion(self) -> KalmanRecursion:
        horizon = self.horizon

        def over_horizon(values: Array) -> Array:
            # The step out of the last time leads nowhere, so any filler will do.
            return jnp.concatenate([values, values[-1:]])[:horizon]

        varying = {name: over_horizon(self.matrix(name)) for name in self.time_varying}
        constant = {name: self.matrix(name) for name in MAY_VARY if name not in varying}
        for side in ("transition", "observation"):
            if self.inputs is not None and getattr(self, f"{side}_input") is not None:
                inputs = over_horizon(self.inputs.reshape(len(self.inputs), -1))
                offset = (constant if f"{side}_offset" in constant else varying).pop(f"{side}_offset")
                varying[f"{side}_offset"] = offset + linalg.matmul(inputs, self.matrix(f"{side}_input").T)
        for side in ("process", "observation"):
            fields = varying if f"{side}_cov" in varying else constant
            factor = fields[f"{side}_factor"] = linalg.cholesky(fields[f"{side}_cov"])
        fields["noiseless"] = (linalg.diagonal(factor) == 0).any(-1)

        marks = np.array(self.diffuse)
        initial = Gaussian(
            self.matrix("initial_mean"), jnp.where(marks | marks[:, None], 0, self.matrix("initial_cov"))
        )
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
        return gaussian(self.matrix("initial_mean"), self.matrix("initial_cov"), self.state_shape)

    def transition_law(self, x: Array, t: Array) -> Normal | MultivariateNormal:
        return gaussian(self._mean("transition", x, t), self._at("process_cov", t), self.state_shape)

    def observation_law(self, x: Array, t: Array) -> Normal | MultivariateNormal:
        return gaussian(
            self._mean("observation", x, t), self._at("observation_cov", t), self.observation_shape
        )

    def _mean(self, side: str, x: Array, t: Array) -> Array:
        mean = linalg.matvec(self._at(side, t), x.ravel()) + self._at(f"{side}_offset", t)
        return (
            mean
            if self.inputs is None
            else mean + linalg.matvec(self.matrix(f"{side}_input"), self.inputs[t].ravel())
        )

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
        inputs = (0,) if self.inputs is None else self.inputs.shape[1:]
        return {"n": self.state_shape, "p": self.observation_shape, "k": inputs}

    def _matrix_shape(self, name: str) -> tuple[int, ...]:
        return tuple(math.prod(self._axis_shapes[axis]) for axis in AXES[name])


class Kalman(Method):
    """Kalman's filter in a chosen form. By default it is factored in float32 and not in float64.

    The factored form is slower, keeps twice the digits after a wide prior, and cannot turn indefinite.
    """

    factored: bool = eqx.field(static=True)
    serves_em: ClassVar[bool] = True

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, LinearGaussian)

    def recursion(self, model: LinearGaussian) -> KalmanRecursion:
        return dataclasses.replace(model.recursion(), factored=self.factored)

    def runner(self, model: LinearGaussian) -> SteadyState:
        return SteadyState()
