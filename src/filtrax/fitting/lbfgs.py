"""L-BFGS, with a line search that makes one evaluation for each pass.

A search that is a loop of its own would hold several copies of the likelihood. Flat, it compiles once, and
under `vmap` no fit waits for another's line search. An eager fit takes the steps on NumPy.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core.arrays import namespace, select
from filtrax.core.model import Model
from filtrax.core.parameters import require_count, unwrapped
from filtrax.fitting.audit import NOISE, Audit, change_sought
from filtrax.fitting.bijector import locate, origin_of
from filtrax.fitting.curvature import Memory
from filtrax.fitting.escape import Escape
from filtrax.fitting.objective import Evaluation
from filtrax.fitting.optimiser import ByGradient, Goal, Stop, Trial, stop_for
from filtrax.fitting.problem import Problem

_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9
# Near a boundary the likelihood is flat in its logarithm; a long leap could strand the fit there.
_LONGEST_BOUNDED_STEP = 2.0
_LONGEST_STEP = 1e12


class _Search(NamedTuple):
    """A search for a length that meets the weak Wolfe conditions, between `short` and `long`."""

    direction: Float[Array, " coordinates"]
    length: Float[Array, ""]
    short: Float[Array, ""]
    long: Float[Array, ""]
    fresh: Bool[Array, ""]
    """Whether the direction is plain steepest descent."""


class _State(NamedTuple):
    point: Float[Array, " coordinates"]
    loss: Float[Array, ""]
    gradient: Float[Array, " coordinates"]
    memory: Memory
    search: _Search
    proposed: Float[Array, " coordinates"]
    restarts: Bool[Array, ""]
    """Whether the step being sought is one to learn nothing from."""
    audit: Audit
    escape: Escape


class LBFGS(ByGradient):
    """Limited-memory quasi-Newton ascent of the likelihood, for `fit(using=)`. It is the usual default.

    It stops when both the last step's gain and the gain it predicts for the next are under the tolerance,
    and the gradient has been checked against the likelihood's own differences. It cannot search along a
    particle filter's random likelihood.

    Args:
        memory: How many past steps it estimates the curvature from.

    Example:
        >>> y = fx.datasets.nile()
        >>> fit = fx.fit(fx.LinearGaussian.from_data(y), y, using=fx.LBFGS())
        >>> round(float(fit.model.observation_cov), -3)  # Durbin and Koopman find 15,099
        15000.0

    References:
        Liu and Nocedal (1989), On the limited memory BFGS method for large scale optimization, *Mathematical
        Programming* 45, 503-528.
    """

    memory: int = eqx.field(static=True, default=30, converter=unwrapped)
    _on_numpy: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_count("memory", self.memory)

    @property
    def name(self) -> str:
        return "L-BFGS"

    def begin(self, problem: Problem, start: Model) -> _State:
        if problem.traits.noisy:
            raise ValueError(
                "L-BFGS cannot search along a random likelihood; use an optax optimiser, such as adam, "
                "or IteratedFiltering()"
            )
        origin = origin_of(start, problem)
        yes: Any = np.True_
        one = origin.dtype.type(1)
        search = _Search(origin, one, 0 * one, one, yes)
        nothing: Any = np.zeros((self.memory, len(origin)), origin.dtype)
        checks = Audit.idle(origin), Escape(origin)
        return _State(origin, np.inf * one, origin, Memory(nothing, nothing), search, origin, yes, *checks)

    def _step(self, given: None, state: _State, evaluation: Evaluation, goal: Goal) -> tuple[_State, Trial]:
        xp = namespace(evaluation.loss)
        if xp is np:
            checked = self._audited if state.audit.is_running else self._searched
            state, trial = (self._escaped if state.escape.is_running else checked)(state, evaluation, goal)
        else:
            escaped, *both = (
                step(state, evaluation, goal) for step in (self._escaped, self._audited, self._searched)
            )
            state, trial = select(state.escape.is_running, escaped, select(state.audit.is_running, *both))
        move = state.search.length * state.search.direction
        if xp is not np or state.audit.is_running:
            move = xp.where(state.audit.is_running, state.audit.move(state.gradient, state.loss, goal), move)
        move = xp.where(state.escape.is_running, state.escape.move, move)
        return state._replace(proposed=state.point + move), trial

    def _audited(self, state: _State, evaluation: Evaluation, goal: Goal) -> tuple[_State, Trial]:
        xp = namespace(state.gradient)
        audit, stop = state.audit.after(state.gradient, state.loss, evaluation, goal)
        escape = Escape.begun(state.gradient, audit.curvature, evaluation.bounded & (stop == Stop.CONVERGED))
        state = _aimed(state._replace(audit=audit, escape=escape), evaluation.bounded, np.True_)
        return state, Trial(
            -evaluation.loss, xp.bool_(False), xp.where(escape.is_running, np.int32(Stop.RUNNING), stop)
        )

    def _escaped(self, state: _State, evaluation: Evaluation, goal: Goal) -> tuple[_State, Trial]:
        xp = namespace(state.gradient)
        loss, gradient, bounded, _ = evaluation
        gained = (loss < state.loss - change_sought(state.loss, goal)) & xp.isfinite(gradient).all()
        escape = state.escape.after(state.gradient, evaluation)
        idle = Audit.idle(xp.zeros_like(gradient))
        freed = state._replace(
            point=state.proposed, loss=loss, gradient=gradient, audit=idle, escape=Escape(idle.curvature)
        )
        still = state._replace(escape=escape)
        stop = stop_for((~gained & ~escape.is_running, Stop.CONVERGED))
        return select(gained, _aimed(freed, bounded, np.True_), still), Trial(-loss, gained, stop)

    def _searched(self, state: _State, evaluation: Evaluation, goal: Goal) -> tuple[_State, Trial]:
        xp = namespace(evaluation.loss)
        search = state.search
        point = state.proposed
        loss, gradient, bounded, _ = evaluation
        tolerance = goal.tolerance

        slope = _dot(state.gradient, search.direction)
        resolution = goal.resolution(state.loss)
        finite = xp.isfinite(loss) & xp.isfinite(gradient).all()
        # Strictly, or on a knife's edge a step too short to change anything would pass, again and again.
        lower = finite & (loss < state.loss + _SUFFICIENT_DECREASE * search.length * slope)
        flatter = _dot(gradient, search.direction) >= _CURVATURE * slope
        accepted = lower & (flatter | (search.length >= 0.9 * search.long))
        retry = _narrowed(search, lower, loss - state.loss, slope)
        exhausted = ~lower & ~((-slope * retry.length > resolution) & (retry.length < search.length))

        # An exhausted search begins again from the same point, by steepest descent.
        memory = state.memory.with_pair(point - state.point, gradient - state.gradient)
        moved = state._replace(point=point, loss=loss, gradient=gradient, memory=memory)
        onward = _aimed(select(accepted, moved, state), bounded, state.restarts | ~accepted)
        enough = xp.maximum(tolerance, goal.resolution(onward.loss))
        promised = -_dot(onward.gradient, onward.search.direction) / 2
        settled = accepted & (((state.loss - loss < enough) & (promised < enough)) | (gradient == 0).all())
        settled |= (
            exhausted & xp.isfinite(state.loss) & (-slope / 2 < xp.maximum(tolerance, NOISE * resolution))
        )
        stalled = exhausted & search.fresh
        state = select(accepted | exhausted, onward, state._replace(search=retry))
        if not len(point):
            return state, Trial(
                -loss, accepted, stop_for((tolerance > 0, Stop.CONVERGED), (settled, Stop.STALLED))
            )
        if xp is not np or settled | stalled:
            begun = state.audit.begun(settled, state.gradient, state.loss, goal)
            state = state._replace(audit=select((settled | stalled) & (tolerance > 0), begun, state.audit))
        return state, Trial(-loss, accepted, stop_for((stalled & (tolerance == 0), Stop.STALLED)))

    def estimate(self, problem: Problem, start: Model, state: _State) -> tuple[Model, Float[Array, ""]]:
        return locate(start, problem, state.point).model, -state.loss


class AfterEM(LBFGS):
    """EM gains most in its first steps, and L-BFGS in the last."""

    _after_em: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return "EM, then L-BFGS"


def _aimed(state: _State, bounded: Bool[Array, " coordinates"], fresh: Any) -> _State:
    """Start a search from the state's point; if `fresh`, with all memory gone."""
    gradient = state.gradient
    xp = namespace(gradient)
    prior = state.audit.inverse_curvature
    scaled = prior * gradient
    step = xp.where(
        fresh,
        scaled / xp.maximum(xp.sqrt(_dot(scaled, scaled)), 1),
        state.memory.newton_step(gradient, prior),
    )
    descends = _dot(gradient, step) > 0
    steepest = gradient / xp.maximum(xp.abs(gradient).max(initial=0), 1)
    direction = -xp.where(descends, step, steepest)
    reach = xp.abs(xp.where(bounded, direction, 0)).max(initial=0)
    longest = xp.minimum(_LONGEST_BOUNDED_STEP / reach, _LONGEST_STEP)
    fresh |= ~descends
    memory = Memory(*(xp.where(fresh, 0, rows) for rows in state.memory))
    search = _Search(direction, xp.minimum(longest, 1), 0 * longest, longest, fresh)
    return state._replace(memory=memory, search=search, restarts=~descends)


def _narrowed(search: _Search, too_short: Array, rise: Array, slope: Array) -> _Search:
    xp = namespace(rise)
    length = search.length
    longer = xp.minimum(4 * length, xp.where(search.short > 0, (length + search.long) / 2, search.long))
    parabola = xp.nan_to_num(-slope * length / (2 * (rise - slope * length)))
    shorter = xp.where(search.short > 0, (search.short + length) / 2, length * xp.clip(parabola, 0.1, 0.5))
    # A bracket that has closed ends on the length known to lower the loss.
    shorter = xp.where(search.short >= 0.9 * length, search.short, shorter)
    return select(
        too_short, search._replace(length=longer, short=length), search._replace(length=shorter, long=length)
    )


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum()
