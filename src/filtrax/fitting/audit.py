"""The check that a search has ended at a maximum, and the cause if it has not.

Over a short move, the loss changes by an amount between those that the slopes at its two ends foretell. One
move in every coordinate at once tests that. If it fails, or the gradient is still steep, each coordinate is
tried alone. That gives its curvature too, with which a search that was only badly scaled can go on.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.arrays import namespace, ratio, select
from filtrax.fitting.bijector import uneven
from filtrax.fitting.objective import Evaluation
from filtrax.fitting.optimiser import Goal, Stop, stop_for

NOISE = 1e3
"""A change of the loss by fewer roundings than this may be noise."""

_IDLE = -2
_ALL_AT_ONCE = -1
_LONGEST_MOVE = 1e-3
_LEAST_CHANGE = 1e-3
# In the fit's coordinates one observation seldom adds more curvature than this.
_USUAL_CURVATURE = 100.0


class Audit(NamedTuple):
    place: Int[Array, ""]
    """The coordinate being tried."""
    settled: Bool[Array, ""]
    """Whether the search ended expecting no further gain, and not for want of a step."""
    curvature: Float[Array, " coordinates"]
    inverse_curvature: Float[Array, " coordinates"]
    """As the last audit left it."""
    disagrees: Bool[Array, ""]
    blocked: Bool[Array, ""]
    last_loss: Float[Array, ""]
    """Where the last audit was made."""

    @classmethod
    def idle(cls, origin: Float[Array, " coordinates"]) -> Self:
        no = np.False_
        return cls(np.int32(_IDLE), no, origin, origin + 1, no, no, origin.dtype.type(np.inf))  # type: ignore[arg-type]

    @property
    def is_running(self) -> Bool[Array, ""]:
        return self.place != _IDLE

    def begun(self, settled: Array, gradient: Float[Array, " coordinates"], loss: Array, goal: Goal) -> Self:
        xp = namespace(gradient)
        usual = _USUAL_CURVATURE * goal.observations.astype(gradient.dtype)
        gentle = (gradient**2).sum() < usual * xp.maximum(goal.tolerance, goal.resolution(loss))
        place = xp.where(settled & gentle, np.int32(_ALL_AT_ONCE), np.int32(0))
        no = xp.zeros_like(settled)
        return self._replace(place=place, settled=settled, disagrees=no, blocked=no)

    def move(
        self, gradient: Float[Array, " coordinates"], loss: Array, goal: Goal
    ) -> Float[Array, " coordinates"]:
        """Downhill, and so far that the change is not rounding."""
        xp = namespace(gradient)
        change = change_sought(loss, goal)
        lengths = xp.minimum(ratio(change, xp.abs(gradient), 1), xp.sqrt(change * self.inverse_curvature))
        lengths = xp.minimum(lengths, _LONGEST_MOVE)
        alone = xp.where(xp.arange(len(gradient), dtype=np.int32) == self.place, lengths, 0)
        return xp.where(self.place < 0, lengths * uneven(gradient), xp.where(gradient > 0, -alone, alone))

    def after(
        self, gradient: Float[Array, " coordinates"], loss: Array, found: Evaluation, goal: Goal
    ) -> tuple[Self, Int[Array, ""]]:
        """With the evaluation of its move. If it ends with no reason to stop, the search should go on."""
        xp = namespace(gradient)
        move = self.move(gradient, loss, goal)
        before, after = ((slopes * move).sum() for slopes in (gradient, found.gradient))
        finite = xp.isfinite(found.loss) & xp.isfinite(after)
        miss = xp.abs(found.loss - loss - (before + after) / 2) - xp.abs(after - before) / 2
        margin = change_sought(loss, goal) / 2 + xp.maximum(xp.abs(before), xp.abs(after)) / 4
        disagrees = finite & (miss > margin)
        # After the move in all at once this is only a guide to its size.
        own = xp.where(finite, ratio(found.gradient - gradient, move), 0)
        audit = self._replace(
            place=self.place + np.int32(1),
            curvature=xp.where(move != 0, own, self.curvature),
            disagrees=(self.disagrees | disagrees) & (self.place >= 0),
            blocked=(self.blocked | ~finite) & (self.place >= 0),
        )

        # A coordinate with no curvature is given one unit in which to gain.
        curvature = xp.maximum(audit.curvature, xp.abs(gradient))
        slack = _slack(loss, goal)
        sound = audit.settled & ~audit.disagrees & (ratio(gradient**2, 2 * curvature).sum() < slack)
        ended = audit.place == len(gradient)
        stuck = ended & (loss > self.last_loss - slack)
        stop = stop_for(
            (((self.place < 0) & ~disagrees) | (ended & sound), Stop.CONVERGED),
            (stuck & audit.disagrees, Stop.WRONG_GRADIENT),
            (stuck & audit.blocked, Stop.BLOCKED),
            (stuck, Stop.STALLED),
        )
        inverse = 1 / xp.maximum(curvature, 1)
        closed = audit._replace(place=xp.int32(_IDLE), inverse_curvature=inverse, last_loss=loss)
        return select(ended, closed, audit), stop


def _slack(loss: Array, goal: Goal) -> Float[Array, ""]:
    """A gain too small to go on for."""
    return namespace(loss).maximum(10 * goal.tolerance, NOISE * goal.resolution(loss))


def change_sought(loss: Array, goal: Goal) -> Float[Array, ""]:
    return namespace(loss).maximum(10 * _slack(loss, goal), _LEAST_CHANGE)
