"""What the built-in emissions share: parameters that each state has its own of, or that all share."""

from typing import TYPE_CHECKING, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from filtrax.core.arrays import float_type, namespace
from filtrax.core.distribution import Distribution
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import replace
from filtrax.distributions.mixture import Mixture
from filtrax.models.hmm.emissions.base import Emission


class BuiltIn(Emission):
    """A parameter is shared by all states if it is a scalar, or an array whose state axis has length one."""

    ranks: ClassVar[dict[str, tuple[int, ...]]]
    """How many axes each parameter but `slopes` may have in one state."""
    if TYPE_CHECKING:
        slopes: Float[Array, "states ... inputs"] | None

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def support(self) -> str:
        return "a finite number, or NaN if missing"

    @property
    def least_variance(self) -> Float[Array, "..."]:
        return self.scale.min() ** 2 if hasattr(self, "scale") else super().least_variance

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
            len(value) for name in self._names if (value := getattr(self, name)).ndim and len(value) != 1
        ]
        self.check_states(counts[0] if counts else 1, "another parameter has")

    def check_states(self, states: int, source: str = "transition has") -> None:
        for name in self._names:
            shape = getattr(self, name).shape
            ranks = self.ranks.get(name, (len(self.observation_shape) + 1,))
            if name == "slopes" and len(shape) - 1 in ranks and shape[1:-1] != self.observation_shape:
                raise ValueError(
                    f"slopes has shape {shape}, but it must be (states, {self.observation_shape[0]}, inputs)"
                )
            if ranks[0] == 0 and (len(ranks) == 1 or len(shape) < 2):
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

    @property
    def _takes_partial_rows(self) -> bool:
        return False  # those that do have their own `evidence`

    @property
    def _names(self) -> list[str]:
        return [*self.ranks, *(["slopes"] if self._columns else [])]

    @property
    def _columns(self) -> int:
        slopes = getattr(self, "slopes", None)
        return 0 if slopes is None else slopes.shape[-1] if slopes.ndim else 1

    @numpy_or_jit
    def _sharing(self, names: tuple[str, ...]) -> Self:
        """A guess in which the states share these. If one is the location, they are to differ in spread."""
        fields = {}
        for name in self._names:
            value = getattr(self, name)
            if name in names:
                fields[name] = value.mean(0, keepdims=value.ndim > 1)
            elif name in ("scale", "cov") and (location := self._location) in names:
                apart = getattr(self, location).var(0) if not self.lags else 0 * value[0]
                fields[name] = _fanned_out(value, apart, 1 if name == "cov" else 0.5)
        return replace(self, **fields)

    @property
    def _location(self) -> str:
        return next((name for name in self.ranks if name != "df"), "")


def _fanned_out(
    spreads: Float[Array, "states ..."], apart: Array, power: float
) -> Float[Array, "states ..."]:
    """Variances to that power, from half to twice the overall one, which has the variance `apart` besides."""
    xp = namespace(spreads)
    overall = (spreads ** (1 / power)).mean(0)
    overall += apart * xp.eye(len(overall), dtype=overall.dtype) if apart.ndim < overall.ndim else apart
    factors = xp.geomspace(0.5, 2, len(spreads), dtype=spreads.dtype)
    return (factors.reshape(-1, *[1] * overall.ndim) * overall) ** power
