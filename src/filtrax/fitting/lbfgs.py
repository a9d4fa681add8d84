"""L-BFGS: optax's curvature memory, with a line search that makes one evaluation for each pass.

optax's own search nests loops and holds several copies of the likelihood. Flat, it compiles once, and
under `vmap` no fit waits for another's line search.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from filtrax.core.arrays import cast, select
from filtrax.core.model import Model, recursion_for
from filtrax.core.parameters import require_count, unwrapped
from filtrax.fitting.bijector import Bijector
from filtrax.fitting.optimiser import Optimiser, Stop, Trial, stop_for
from filtrax.fitting.problem import Problem

_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9
# Near a boundary the likelihood is flat in its logarithm; a long leap could strand the fit there.
_LONGEST_BOUNDED_STEP = 2.0
_LONGEST_STEP = 1e12
_NOISE = 1e3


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
    memory: Any
    search: _Search


class LBFGS(Optimiser):
    """Quasi-Newton ascent, remembering `memory` steps.

    It stops when both the last step's gain and the gain it predicts for the next are under the tolerance.
    """

    memory: int = eqx.field(static=True, default=30, converter=unwrapped)

    def __check_init__(self) -> None:
        require_count("memory", self.memory)

    @property
    def name(self) -> str:
        return "L-BFGS"

    def begin(self, problem: Problem, start: Model) -> _State:
        if recursion_for(start, problem.method).traits.noisy:
            raise ValueError(
                "L-BFGS cannot search along a random likelihood; use an optax optimiser, such as adam"
            )
        origin = Bijector(start, problem).origin
        one = jnp.ones((), origin.dtype)
        search = _Search(origin, one, 0 * one, one, jnp.array(True))
        return _State(origin, jnp.inf * one, origin, self._forgotten(origin), search)

    def advance(
        self, problem: Problem, start: Model, state: _State, tolerance: Array
    ) -> tuple[_State, Trial]:
        bijector = Bijector(start, problem)
        search = state.search
        point = state.point + search.length * search.direction
        loss, gradient = jax.value_and_grad(bijector.loss)(point)

        slope = _dot(state.gradient, search.direction)
        resolution = problem.resolution(state.loss)
        finite = jnp.isfinite(loss) & jnp.isfinite(gradient).all()
        lower = finite & (loss <= state.loss + _SUFFICIENT_DECREASE * search.length * slope)
        flatter = _dot(gradient, search.direction) >= _CURVATURE * slope
        accepted = lower & (flatter | (search.length >= 0.9 * search.long))
        retry = _narrowed(search, lower, loss - state.loss, slope)
        exhausted = ~lower & ~((-slope * retry.length > resolution) & (retry.length < search.length))

        # An exhausted search begins again from the same point, by steepest descent.
        moved = _State(point, loss, gradient, state.memory, search)
        onward = self._aim(bijector, select(accepted, moved, state._replace(memory=self._forgotten(point))))
        enough = jnp.maximum(tolerance, problem.resolution(onward.loss))
        promised = -_dot(onward.gradient, onward.search.direction) / 2
        settled = accepted & (((state.loss - loss < enough) & (promised < enough)) | (gradient == 0).all())
        settled |= (
            exhausted & jnp.isfinite(state.loss) & (-slope / 2 < jnp.maximum(tolerance, _NOISE * resolution))
        )
        stop = stop_for((settled & (tolerance > 0), Stop.CONVERGED), (exhausted & search.fresh, Stop.STALLED))
        return select(accepted | exhausted, onward, state._replace(search=retry)), Trial(
            -loss, accepted, stop
        )

    def estimate(self, problem: Problem, start: Model, state: _State) -> tuple[Model, Float[Array, ""]]:
        return Bijector(start, problem).model(state.point), -state.loss

    def _forgotten(self, like: Array) -> Any:
        return cast(optax.scale_by_lbfgs(self.memory).init(like), like.dtype)

    def _aim(self, bijector: Bijector, state: _State) -> _State:
        """Start a search from the state's point."""
        gradient = state.gradient
        fresh = state.memory.count == 0
        step, memory = optax.scale_by_lbfgs(self.memory).update(gradient, state.memory, state.point)
        step, memory = cast((step, memory), gradient.dtype)
        descends = _dot(gradient, step) > 0
        steepest = gradient / jnp.maximum(jnp.abs(gradient).max(initial=0), 1)
        direction = -jnp.where(descends, step, steepest)
        reach = jnp.abs(jnp.where(bijector.bounded, direction, 0)).max(initial=0)
        longest = jnp.minimum(_LONGEST_BOUNDED_STEP / reach, _LONGEST_STEP)
        search = _Search(direction, jnp.minimum(longest, 1), 0 * longest, longest, fresh | ~descends)
        return state._replace(memory=select(descends, memory, self._forgotten(gradient)), search=search)


def _narrowed(search: _Search, too_short: Array, rise: Array, slope: Array) -> _Search:
    length = search.length
    longer = jnp.minimum(4 * length, jnp.where(search.short > 0, (length + search.long) / 2, search.long))
    parabola = jnp.nan_to_num(-slope * length / (2 * (rise - slope * length)))
    shorter = jnp.where(search.short > 0, (search.short + length) / 2, length * jnp.clip(parabola, 0.1, 0.5))
    # A bracket that has closed ends on the length known to lower the loss.
    shorter = jnp.where(search.short >= 0.9 * length, search.short, shorter)
    return select(
        too_short, search._replace(length=longer, short=length), search._replace(length=shorter, long=length)
    )


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum()
