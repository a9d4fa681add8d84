"""Stochastic approximation, for a likelihood and a gradient that are random estimates.

Every step takes new random numbers, so that their errors average out, and the estimate is the mean of the
latest iterates. Those are counted in blocks that lengthen as the fit goes on, of which the last two are kept.

References:
    Polyak and Juditsky (1992), Acceleration of stochastic approximation by averaging, *SIAM Journal on
    Control and Optimization* 30, 838-855.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.arrays import cast, namespace, ratio, select
from filtrax.core.compiling import Packed, jit
from filtrax.core.model import Model
from filtrax.core.routes import Route
from filtrax.fitting.bijector import locate, origin_of
from filtrax.fitting.objective import Evaluation, Objective
from filtrax.fitting.optax_step import optax_step
from filtrax.fitting.optimiser import ByGradient, Goal, Stop, Trial, stop_for
from filtrax.fitting.problem import Problem

_SHORTEST_BLOCK = 25
_MOST_FAILURES = 5
# A mean gradient under this is no reason to go on, however exactly it is known.
_GENTLE = 0.03
_FRESH_DRAWS = 12
# The steps count their draws from zero, and standard errors from half of this.
FIRST_FRESH_DRAW = 2**30


class _Moments(NamedTuple):
    """Of the rows `(log-likelihood, gradient, point)` in a block, by Welford's method."""

    size: Float[Array, ""]
    mean: Float[Array, " row"]
    squares: Float[Array, " row"]

    def merged(self, other: Self) -> "_Moments":
        size = self.size + other.size
        apart = other.mean - self.mean
        share = ratio(other.size, size)
        return _Moments(
            size, self.mean + share * apart, self.squares + other.squares + self.size * share * apart**2
        )

    @property
    def var_of_mean(self) -> Float[Array, " row"]:
        return ratio(self.squares, self.size * (self.size - 1))


class _State(NamedTuple):
    proposed: Float[Array, " coordinates"]
    inner: Any
    draw: Int[Array, ""]
    failures: Int[Array, ""]
    last: Float[Array, " coordinates"]
    """The latest point at which the filter worked."""
    passed: Bool[Array, ""]
    """Whether the last full block looked stationary. One may by chance."""
    older: _Moments
    newer: _Moments


class Averaged(ByGradient):
    transformation: Any = eqx.field(static=True)

    @property
    def name(self) -> str:
        return "optax"

    def begin(self, problem: Problem, start: Model) -> _State:
        return self._begin(origin_of(start, problem))

    @jit
    def _begin(self, origin: Array) -> _State:
        row = jnp.zeros(1 + 2 * len(origin), origin.dtype)
        empty = _Moments(row[0], row, row)
        inner = cast(self.transformation.init(origin), origin.dtype)
        return _State(origin, inner, jnp.int32(0), jnp.int32(0), origin, jnp.bool_(False), empty, empty)

    def _draw(self, state: _State) -> Int[Array, ""]:
        return state.draw

    def _step(self, given: Packed, state: _State, evaluation: Evaluation, goal: Goal) -> tuple[_State, Trial]:
        updates, inner = optax_step(self.transformation, given, state, evaluation, goal, state.draw)
        row = jnp.concatenate([-evaluation.loss[None], evaluation.gradient, state.proposed])
        newer = state.newer.merged(_Moments(jnp.ones_like(row[0]), row, 0 * row))
        full = newer.size >= jnp.maximum(_SHORTEST_BLOCK, state.draw // 4).astype(row.dtype)
        passed = jnp.where(full, _is_stationary(state.older, newer), state.passed)
        settled = full & passed & state.passed & (goal.tolerance > 0)
        empty = jax.tree.map(jnp.zeros_like, newer)
        # The first block is the way from the start, which would only drag the mean back.
        kept = select(state.draw >= 2 * _SHORTEST_BLOCK - 1, newer, empty)
        blocks = select(full & ~settled, (kept, empty), (state.older, newer))
        moved = _State(
            state.proposed + updates, inner, state.draw, jnp.int32(0), state.proposed, passed, *blocks
        )
        # One key may lose every particle by bad luck, so it is tried again with another.
        finite = jnp.isfinite(row).all()
        state = select(finite, cast(moved, row.dtype), state._replace(failures=state.failures + 1))
        stop = stop_for(
            (state.failures >= _MOST_FAILURES, Stop.BROKE_DOWN), (finite & settled, Stop.CONVERGED)
        )
        return state._replace(draw=state.draw + 1), Trial(row[0], finite, stop)

    @jit
    def averaged(self, state: _State) -> Float[Array, " coordinates"]:
        both = state.older.merged(state.newer)
        late = (state.draw > _SHORTEST_BLOCK) & (both.size > 0)
        return jnp.where(late, both.mean[1 + len(state.last) :], state.last)

    def estimate(self, problem: Problem, start: Model, state: _State) -> tuple[Model, Float[Array, ""]]:
        """The likelihood is the last block's mean, which `fresh_loglik` improves on."""
        return locate(start, problem, self.averaged(state)).model, state.newer.mean[0]


def _is_stationary(older: _Moments, newer: _Moments) -> Bool[Array, ""]:
    """Whether the likelihood has stopped changing, and the mean gradient is lost in its own error."""
    both = older.merged(newer)
    slopes = slice(1, 1 + len(both.mean) // 2)
    level = (both.mean[slopes] ** 2 <= both.var_of_mean[slopes] + _GENTLE**2).all()
    change = (newer.mean[0] - older.mean[0]) ** 2
    return (
        (older.size > 0) & level & (change <= 4 * (older.var_of_mean[0] + newer.var_of_mean[0]) + _GENTLE**4)
    )


def fresh_loglik(xp: Any, problem: Problem, start: Model, point: Array) -> tuple[Array, Array]:
    """`pooled`, over keys that the fit never saw."""
    objective = Objective(problem, start, problem.first_route(start) if xp is np else Route.BOTH)
    points = xp.tile(xp.asarray(point), (_FRESH_DRAWS, 1))
    return pooled(-objective.afresh(points, FIRST_FRESH_DRAW + xp.arange(_FRESH_DRAWS, dtype=np.int32)).loss)


def pooled(logliks: Float[Any, " keys"]) -> tuple[Array, Array]:
    """The log of the mean likelihood, and its error by the jackknife."""
    xp = namespace(logliks)
    keys = len(logliks)

    def log_mean(values: Array, count: int) -> Array:
        top = values.max(-1, keepdims=True)
        top = xp.where(xp.isfinite(top), top, 0)
        return xp.log(xp.exp(values - top).sum(-1) / count) + top[..., 0]

    with np.errstate(all="ignore"):
        without = log_mean(xp.where(xp.eye(keys, dtype=bool), -np.inf, logliks), keys - 1)
        return log_mean(logliks, keys), math.sqrt(keys - 1) * without.std()


def error_over_keys(xp: Any, problem: Problem, model: Model) -> Float[Array, ""]:
    """The standard deviation of the log-likelihood, for a fit that kept to one key."""
    route = problem.first_route(model) if xp is np else Route.BOTH
    origin = xp.asarray(origin_of(model, problem))

    def loss(draw: Any) -> Array:
        redrawn = dataclasses.replace(problem, method=problem.method._redrawn(draw))  # type: ignore[union-attr]
        return Objective(redrawn, model, route).loss(origin)

    draws = xp.arange(_FRESH_DRAWS, dtype=np.int32)
    return (np.array([*map(loss, draws)]) if xp is np else jax.lax.map(loss, draws)).std(ddof=1)
