"""The way back from an edge that only looks like a maximum.

Near the edge of its set a coordinate is a logarithm, so a variance that is far too small has next to no
slope, however much it has to gain. That slope grows as it is raised. Towards an edge that is right, it fades.
"""

from typing import NamedTuple, Self

from jaxtyping import Array, Bool, Float

from filtrax.core.arrays import namespace
from filtrax.fitting.objective import Evaluation

_FLAT = 1e-2
_STRIDE = 3.0
_FURTHEST = 100.0


class Escape(NamedTuple):
    move: Float[Array, " coordinates"]
    """The next to try; zero when there is none."""

    @classmethod
    def begun(
        cls,
        gradient: Float[Array, " coordinates"],
        curvature: Float[Array, " coordinates"],
        wanted: Bool[Array, "..."],
    ) -> Self:
        """Downhill, along each of the `wanted` coordinates that is flat."""
        xp = namespace(gradient)
        return cls(xp.where(wanted & (abs(curvature) < _FLAT), -_STRIDE * xp.sign(gradient), 0))

    @property
    def is_running(self) -> Bool[Array, ""]:
        return (self.move != 0).any()

    def after(self, gradient: Float[Array, " coordinates"], found: Evaluation) -> Self:
        """Further along those whose slope has grown."""
        xp = namespace(gradient)
        steeper = (found.gradient * xp.sign(self.move) < -2 * abs(gradient)) & (abs(self.move) < _FURTHEST)
        return type(self)(xp.where(steeper, self.move + _STRIDE * xp.sign(self.move), 0))
