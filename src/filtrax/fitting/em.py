"""Expectation-maximisation."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from filtrax.core.arrays import select
from filtrax.core.inference import infer
from filtrax.core.model import ClosedFormEM, Model, recursion_for
from filtrax.fitting.optimiser import Optimiser, Stop, Trial, stop_for
from filtrax.fitting.problem import Problem

# A fall of more than this many roundings is no longer rounding.
_NOISE = 1e3


class _State(NamedTuple):
    current: Any
    proposed: Any
    loglik: Float[Array, ""]
    gain: Float[Array, ""]


class EM(Optimiser):
    """EM with closed-form steps. It never lowers the likelihood.

    EM creeps, so a small step does not mean it is near the top. It stops when this step and all that
    would follow at the same rate add up to less than the tolerance.
    """

    def check(self, model: Model) -> None:
        if not isinstance(model, ClosedFormEM):
            raise ValueError(
                f"{type(model).__name__} has no closed-form EM; use LBFGS() or an optax optimiser"
            )

    def begin(self, problem: Problem, start: Model) -> _State:
        arrays, lowest = eqx.filter(start, eqx.is_array), jnp.array(-jnp.inf, problem.y.dtype)
        return _State(arrays, arrays, lowest, -lowest)

    def advance(
        self, problem: Problem, start: Model, state: _State, tolerance: Array
    ) -> tuple[_State, Trial]:
        model = eqx.combine(state.proposed, start)
        statistics, loglik = problem.total(lambda y: self._expect(problem, model, y))
        maximised = model.maximise(statistics, problem.freedom.like(model), problem.level, problem.floor)
        proposed = eqx.filter(problem.freedom.restore(model, maximised), eqx.is_array)

        gain, resolution = loglik - state.loglik, problem.resolution(loglik)
        sound = jnp.isfinite(loglik) & (gain > -_NOISE * resolution)
        remaining = gain / jnp.maximum(1 - gain / state.gain, 0)
        settled = (tolerance > 0) & (
            (gain <= resolution) | (jnp.isfinite(state.gain) & (remaining < tolerance))
        )
        stop = stop_for((~sound, Stop.BROKE_DOWN), (settled, Stop.CONVERGED))
        return select(sound, _State(state.proposed, proposed, loglik, gain), state), Trial(
            loglik, sound, stop
        )

    def estimate(self, problem: Problem, start: Model, state: _State) -> tuple[Model, Float[Array, ""]]:
        return eqx.combine(state.current, start), state.loglik

    def _expect(self, problem: Problem, model: Any, y: Array) -> tuple[PyTree, Array]:
        recursion = recursion_for(model, problem.method)
        return infer(model, recursion, y, lambda route, forward: model.expect(route, forward, problem.level))[
            :2
        ]
