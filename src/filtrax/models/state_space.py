"""A user's own model."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core.angles import Angles
from filtrax.core.compiling import can_steer
from filtrax.core.distribution import Distribution
from filtrax.core.markov import MarkovModel, sample_by_laws, state_template
from filtrax.core.model import Method
from filtrax.core.recursion import Recursion
from filtrax.methods.grid import Grid
from filtrax.methods.linearised import Unscented
from filtrax.models import angles


class StateSpace(MarkovModel):
    """Subclass this with your parameters as fields, and three methods that return laws::

        class Growth(fx.StateSpace):
            rate: jax.Array = fx.parameter()
            noise: jax.Array = fx.parameter("positive")

            def initial_law(self):
                return Normal(0.0, 1.0)

            def transition_law(self, x, t):
                return Normal(self.rate * jnp.sin(x), self.noise**2)

            def observation_law(self, x, t):
                return Poisson(jnp.exp(x))

    The default method is `Grid()` for a scalar state, else `Unscented()` if the noise is additive and
    Gaussian. `Particle` suits every model.

    A class attribute such as `angles = (0,)` lists the components of `y` that are angles, in radians.
    """

    @property
    def observation_shape(self) -> tuple[int, ...]:
        def draw(x: Array) -> Array:
            return self.observation_law(x, jnp.int32(0)).sample(jax.random.key(0))

        return jax.eval_shape(draw, state_template(self)).shape

    @property
    def _angles(self) -> Angles:
        return angles.declared_angles(self) or ((0,) if angles.has_circular_law(self) else ())

    def check_shapes(self) -> None:
        state = state_template(self)
        key = jax.random.key(0)
        t = jnp.int32(0)
        following = jax.eval_shape(lambda x: self.transition_law(x, t).sample(key), state)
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
        for name in ("transition_law", "observation_law"):
            law_of = getattr(self, name)
            density = jax.eval_shape(
                lambda x, law_of=law_of: law_of(x, t).log_prob(law_of(x, t).sample(key)), state
            )
            if density.shape:
                raise ValueError(
                    f"{name} has a log_prob of shape {density.shape}, but it must be one number; "
                    "for a vector use MultivariateNormal, or Custom with a summed log density"
                )

    def recursion(self) -> Recursion:
        for method in (Grid(), Unscented()):
            if method.suits(self):
                return method.recursion(self)
        raise ValueError(
            f"no deterministic method suits this {type(self).__name__}; use method=Particle(count, key)"
        )

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        return sample_by_laws(self, key, steps)

    def _finer_methods(self) -> Sequence[Method]:
        return Grid()._finer() if type(self).recursion is StateSpace.recursion and Grid.suits(self) else ()

    def _review_series(self, y: Float[Array, "time ..."]) -> None:
        if can_steer((self, y)):
            angles.warn_of_jumps(self, np.asarray(y))

    def _review_step(self, latest: Array, y: Array, predicted: Distribution, time: Array) -> None:
        if can_steer((self, latest, y)):
            angles.warn_of_step(self, np.asarray(latest).ravel(), np.asarray(y).ravel(), predicted, time)
