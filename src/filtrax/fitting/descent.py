"""Any optax optimiser, on the negative log-likelihood per observation."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from filtrax.core.arrays import cast, select
from filtrax.core.compiling import Packed, jit
from filtrax.core.model import Model
from filtrax.fitting.averaging import Averaged
from filtrax.fitting.bijector import locate, origin_of
from filtrax.fitting.objective import Evaluation
from filtrax.fitting.optax_step import optax_step
from filtrax.fitting.optimiser import ByGradient, Goal, Optimiser, Stop, Trial, stop_for
from filtrax.fitting.problem import Problem

# Momentum makes the likelihood pause at every turn, so one quiet step proves nothing.
_QUIET_STEPS = 10
# Quiet with this much still to gain means the steps have died, not that the top is reached.
_LEFT_TO_GAIN = 1e-2


class _State(NamedTuple):
    proposed: Float[Array, " coordinates"]
    inner: Any
    last: Float[Array, ""]
    quiet: Int[Array, ""]
    best: tuple[Float[Array, " coordinates"], Float[Array, ""]]


class Descent(ByGradient):
    transformation: Any = eqx.field(static=True)

    @property
    def name(self) -> str:
        return "optax"

    def suited_to(self, problem: Problem) -> Optimiser:
        return Averaged(self.transformation) if problem.traits.noisy else self

    def begin(self, problem: Problem, start: Model) -> _State:
        return self._begin(origin_of(start, problem))

    @jit
    def _begin(self, origin: Array) -> _State:
        lowest = jnp.array(-jnp.inf, origin.dtype)
        return _State(
            origin,
            cast(self.transformation.init(origin), origin.dtype),
            lowest,
            jnp.int32(0),
            (origin, lowest),
        )

    def _step(self, given: Packed, state: _State, evaluation: Evaluation, goal: Goal) -> tuple[_State, Trial]:
        tolerance = goal.tolerance
        count = jnp.maximum(goal.observations, 1).astype(state.proposed.dtype)
        gradient = evaluation.gradient / count
        updates, inner = optax_step(self.transformation, given, state, evaluation, goal)
        loglik = -evaluation.loss
        finite = jnp.isfinite(loglik) & jnp.isfinite(gradient).all()
        still = jnp.abs(loglik - state.last) < jnp.maximum(tolerance, 2 * goal.resolution(loglik))
        quiet = jnp.where(still & (tolerance > 0), state.quiet + 1, 0)
        ended = quiet >= _QUIET_STEPS
        near = (count * (gradient**2).sum() < _LEFT_TO_GAIN) & (loglik > state.best[1] - _LEFT_TO_GAIN)
        stop = stop_for((~finite, Stop.BROKE_DOWN), (ended & near, Stop.CONVERGED), (ended, Stop.STALLED))
        best = select(finite & (loglik > state.best[1]), (state.proposed, loglik), state.best)
        return cast(_State(state.proposed + updates, inner, loglik, quiet, best), loglik.dtype), Trial(
            loglik, finite, stop
        )

    def estimate(self, problem: Problem, start: Model, state: _State) -> tuple[Model, Float[Array, ""]]:
        point, loglik = state.best
        return locate(start, problem, point).model, loglik
