"""A user's own model."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core.angles import Angles
from filtrax.core.binding import takes_some
from filtrax.core.compiling import can_steer
from filtrax.core.distribution import Distribution
from filtrax.core.inputs import Needs, Slot, parameters_of
from filtrax.core.markov import (
    MarkovModel,
    first_law,
    move_law,
    require_densities,
    sample_by_laws,
    seen_law,
    state_template,
    varies_with,
    without_density,
)
from filtrax.core.model import Method
from filtrax.core.recursion import Recursion
from filtrax.methods.grid import Grid
from filtrax.methods.linearised import Unscented
from filtrax.models import angles
from filtrax.models.covariate_fields import review_covariates
from filtrax.models.hmm.labels import LabelRecursion, count_labels

_LAWS = "initial_law", "transition_law", "observation_law"


class StateSpace(MarkovModel):
    """The base class for a nonlinear or non-Gaussian model of your own, given by three laws.

        x[0]     ~ initial_law()
        x[t + 1] ~ transition_law(x[t], t)
        y[t]     ~ observation_law(x[t], t)

    Subclass it with your parameters as fields, and those three methods. Each returns one of
    `fx.distributions`, or any object with `sample(key)` and, if it is known, `log_prob(value)`. An array
    field is a parameter, unless it is declared with `fx.parameter(trainable=False)`.

    A law with a parameter `u` is handed that time's row of the verb's `inputs=`. A transition with a
    parameter `dt` is handed the time to the next observation, from `times=`. A class attribute such as
    `angles = (0,)` lists the components of `y` that are angles, in radians.

    A state that starts on finitely many labels, and stays on them, is filtered exactly. Otherwise the default
    method is `Grid()` for a scalar state, else `Unscented()` if the noise is additive and Gaussian.
    `Particle` needs a density only of the observation, and `Ensemble` needs none.

    Example:
        >>> from filtrax.distributions import Normal
        >>> class Swing(fx.StateSpace):
        ...     pull: jax.Array = fx.parameter()
        ...
        ...     def initial_law(self):
        ...         return Normal(0.0, 1.0)
        ...
        ...     def transition_law(self, x, t):
        ...         return Normal(self.pull * jnp.sin(x), 1.0)
        ...
        ...     def observation_law(self, x, t):
        ...         return Normal(x, 1.0)
        >>> fx.filter(Swing(pull=0.9), [2.0], method=fx.Unscented()).filtered.mean.round(2)
        Array([1.], dtype=float32)
    """

    @property
    def observation_shape(self) -> tuple[int, ...]:
        def draw(x: Array) -> Array:
            return seen_law(self, x, jnp.int32(0)).sample(jax.random.key(0))

        return jax.eval_shape(draw, state_template(self)).shape

    @property
    def _input_needs(self) -> Needs:
        first, moves, seen = (parameters_of(getattr(type(self), name)) for name in _LAWS)
        takes: list[dict[str, bool]] = [
            {name: law[name] for name in ("u", "dt") if name in law} for law in (first, moves, seen)
        ]
        slots: tuple[Slot, ...] = ()
        if any("u" in law for law in takes):
            slots = (Slot("", None, "u" in seen, "u" in first or "u" in moves),)
        optional = [
            kind
            for kind, name in (("inputs", "u"), ("times", "dt"))
            if not any(law.get(name) for law in takes)
        ]
        return Needs(slots, any("dt" in law for law in takes), tuple(optional))

    @property
    def _angles(self) -> Angles:
        return angles.declared_angles(self) or ((0,) if angles.has_circular_law(self) else ())

    def check_shapes(self) -> None:
        if takes_some(self, None, None):  # a verb checks again, once it has them
            return
        key = jax.random.key(0)
        t = jnp.int32(0)
        state = _one_draw("initial_law", lambda: first_law(self))
        following = _one_draw("transition_law", lambda x: move_law(self, x, t), state)
        _one_draw("observation_law", lambda x: seen_law(self, x, t), state)
        if following.shape != state.shape:
            raise ValueError(
                f"transition_law draws shape {following.shape}, but initial_law draws {state.shape}"
            )
        if state.dtype.kind != "f" and following.dtype.kind == "f":
            raise ValueError(
                f"initial_law draws {state.dtype}, which would truncate transition_law's real draws; "
                "make it draw floats"
            )
        if state.dtype.kind == "b" and following.dtype.kind != "b":
            raise ValueError(
                "initial_law draws booleans, which would truncate transition_law's draws; use integers"
            )
        declared = angles.declared_angles(self)
        if declared and not set(declared) <= set(range(size := math.prod(self.observation_shape))):
            raise ValueError(f"angles is {declared}, but the components of y are numbered 0 to {size - 1}")
        lacking = without_density(self)
        for name, law in (("transition_law", move_law), ("observation_law", seen_law)):
            if name in lacking:
                continue
            law_of = functools.partial(law, self)
            density = jax.eval_shape(
                lambda x, law_of=law_of: law_of(x, t).log_prob(law_of(x, t).sample(key)), state
            )
            if density.shape:
                inputs = self._series_inputs
                row = (
                    jax.tree.leaves(inputs.u) if inputs and "u" in parameters_of(getattr(self, name)) else []
                )
                shapes = "".join(f"; a row of u has shape {leaf.shape[1:]}" for leaf in row if leaf.ndim > 1)
                raise ValueError(
                    f"{name} has a log_prob of shape {density.shape}, but it must be one number{shapes}; "
                    "for a vector use MultivariateNormal, Independent, or Custom with a summed log density"
                )
        self._refuse_early_dt(jnp.zeros(state.shape, state.dtype))

    def _refuse_early_dt(self, x: Array) -> None:
        inputs = self._series_inputs
        if inputs is None or inputs.dt is None:
            return
        laws = {"initial_law": first_law, "observation_law": lambda model: seen_law(model, x, jnp.int32(0))}
        for name, law_of in laws.items():

            def draw(dt: Array, law_of: Any = law_of) -> Array:
                return law_of(self._with_inputs(inputs._replace(dt=dt))).sample(jax.random.key(0))

            if "dt" in parameters_of(getattr(self, name)) and varies_with(draw, inputs.dt):
                raise ValueError(
                    f"{name} depends on dt, but the time to the next observation is not yet known; "
                    "pass what it needs, such as a length of exposure, in inputs="
                )

    def recursion(self) -> Recursion:
        require_densities(self, "the default method")
        if labels := count_labels(self):
            return LabelRecursion.of(self, labels)
        for method in (Grid(), Unscented()):
            if method.suits(self):
                return method.recursion(self)
        raise ValueError(
            f"no deterministic method suits this {type(self).__name__}; use method=Particle(count, key), "
            "or for a large, real state Ensemble(count, key)"
        )

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        return sample_by_laws(self, key, steps)

    def _finer_methods(self) -> Sequence[Method]:
        return (
            Grid()._finer()
            if type(self).recursion.__module__.startswith("filtrax.") and Grid.suits(self)
            else ()
        )

    def _review_fields(self, length: int, free: Sequence[str] = ()) -> None:
        review_covariates(self, length, free)

    def _review_series(self, y: Float[Array, "time ..."]) -> None:
        if can_steer((self, y)):
            angles.warn_of_jumps(self, np.asarray(y))

    def _review_step(self, latest: Array, y: Array, predicted: Distribution, time: Array) -> None:
        if can_steer((self, latest, y)):
            angles.warn_of_step(self, np.asarray(latest).ravel(), np.asarray(y).ravel(), predicted, time)


def _one_draw(name: str, law_of: Callable[..., Any], *state: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    def draw(*state: Array) -> Any:
        if not hasattr(law := law_of(*state), "sample"):
            raise ValueError(
                f"{name} must return a law, but what it returns has no sample; for a simulator, or a known "
                "value, return Custom(lambda key: ...)"
            )
        return law.sample(jax.random.key(0))

    found = jax.eval_shape(draw, *state)
    if not isinstance(found, jax.ShapeDtypeStruct):
        raise ValueError(f"{name} draws a {type(found).__name__}, but it must draw one array; use jnp.stack")
    return found
