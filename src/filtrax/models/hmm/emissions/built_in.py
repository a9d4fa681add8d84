"""What the built-in emissions share: parameters that each state has its own of, or that all share."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from filtrax.core.arrays import float_type
from filtrax.core.distribution import Distribution
from filtrax.core.parameters import replace
from filtrax.distributions.mixture import Mixture
from filtrax.models.hmm.emissions.base import Emission


class BuiltIn(Emission):
    """A parameter is shared by all states if it is a scalar, or an array whose state axis has length one."""

    ranks: ClassVar[dict[str, tuple[int, ...]]]
    """How many axes each parameter may have in one state."""

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def support(self) -> str:
        return "a finite number, or NaN if missing"

    @property
    def least_variance(self) -> Float[Array, "..."]:
        return self.scale.min() ** 2 if hasattr(self, "scale") else super().least_variance

    def log_prob(self, y: Float[Array, "..."]) -> Float[Array, " states"]:
        return self.law().log_prob(y)

    def law_in(self, state: Int[Array, "..."]) -> Distribution:
        own = {
            name: jnp.broadcast_to(self.in_state(name, state), state.shape + getattr(self, name).shape[1:])
            for name in self.ranks
        }
        return replace(self, **own).law()

    def mixed(self, weights: Float[Array, " states"]) -> Distribution:
        return Mixture(weights, self.law_in(jnp.arange(len(weights))))

    def sample_series(self, key: PRNGKeyArray, states: Int[Array, " time"]) -> Array:
        return self.sample(key, states)

    def check_shapes(self) -> None:
        counts = [
            len(value) for name in self.ranks if (value := getattr(self, name)).ndim and len(value) != 1
        ]
        self.check_states(counts[0] if counts else 1, "another parameter has")

    def check_states(self, states: int, source: str = "transition has") -> None:
        for name, ranks in self.ranks.items():
            shape = getattr(self, name).shape
            if ranks == (0,):
                fits = shape in ((states,), ())
                allowed = "(states,), or () to be shared by all states"
            else:
                fits = len(shape) - 1 in ranks and shape[0] in (states, 1) and 0 not in shape
                allowed = (
                    f"of {ranks[0] + 1} axes, the first over the states or of length 1 to be shared by them"
                )
            if not fits:
                raise ValueError(
                    f"{name} has shape {shape}, but it must be {allowed}; {source} {states} states"
                )

    def is_shared(self, name: str) -> bool:
        return getattr(self, name).shape[:1] in ((), (1,))

    def in_state(self, name: str, state: Int[Array, "..."]) -> Array:
        value = getattr(self, name)
        return value[state % len(value)] if value.ndim else value

    def pooled(self, name: str, sums: Float[Array, "states ..."]) -> Array:
        """Per-state sums, added over the states if they share the parameter."""
        return sums.sum(0, keepdims=getattr(self, name).ndim > 0) if self.is_shared(name) else sums

    def fitted_to(self, name: str, value: Float[Array, "states ..."]) -> Array:
        """Per-state values in the shape of a parameter: averaged, if the states share it."""
        value = value.mean(0) if self.is_shared(name) and value.ndim else value
        return jnp.broadcast_to(value, getattr(self, name).shape)

    def stand_in(self) -> Float[Array, "..."]:
        return jnp.zeros(self.observation_shape, float_type(self))
