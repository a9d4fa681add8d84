"""One iteration of IF2: a particle filter in which each particle has its own, wandering, parameters."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from filtrax.core import control, draws
from filtrax.core.arrays import reweighed, select, take
from filtrax.core.compiling import Packed, jit
from filtrax.core.inputs import Inputs
from filtrax.core.markov import first_law, move_law, sample_each, seen_law, state_template
from filtrax.core.model import Model, for_series
from filtrax.core.recursion import StepData
from filtrax.core.scan import Cursor
from filtrax.core.time_loops import scan_times
from filtrax.fitting.bijector import Bijector, entries
from filtrax.fitting.problem import Problem
from filtrax.methods.observing import log_evidence, stand_in
from filtrax.methods.resampling import systematic

_RESAMPLE_BELOW = 0.5
# Only the first few observations tell of the start, so its parameters need longer steps to be felt.
_INITIAL_STEP = 2.0


class Swarm(NamedTuple):
    points: Float[Array, "count coordinates"]
    weights: Float[Array, " count"]


class Iteration(NamedTuple):
    swarm: Swarm
    loglik: Float[Array, ""]
    """Of the model whose parameters wander."""
    mean: Float[Array, " coordinates"]
    """The swarm's, averaged over the observations. At the end alone it would favour the latest."""


@jit
def iterate(
    given: Packed,
    swarm: Swarm,
    spread: Float[Array, " coordinates"],
    key: PRNGKeyArray,
    index: Int[Any, ""],
) -> Iteration:
    """`given` is the problem and the anchor. `spread` is how far the parameters wander over all the data."""
    problem, anchor = given.unpacked()
    bijector = Bijector(anchor, problem)
    share = 1 / problem.observations.astype(spread.dtype)
    initial = _only_initial(problem, anchor)
    each_step = jnp.where(initial, 0, spread * jnp.sqrt(share))
    first_step = jnp.where(initial, spread * _INITIAL_STEP / len(problem.y) ** 0.5, each_step)

    def perturbed(points: Array, steps: Array, key: PRNGKeyArray) -> Array:
        return points + steps * draws.normal(key, points.shape, np.float32).astype(points.dtype)

    def through(
        before: Iteration, series: tuple[Array, Inputs | None, PRNGKeyArray]
    ) -> tuple[Iteration, None]:
        y, inputs, key = series
        possible = stand_in(for_series(anchor, inputs), y.dtype)  # type: ignore[arg-type]

        def model_at(point: Array) -> Any:
            return for_series(bijector.model(point), inputs)

        def step(carry: tuple[Iteration, Array], data: StepData) -> tuple[tuple[Iteration, Array], None]:
            ((points, weights), loglik, mean), states = carry
            keys = [draws.fold_in(key, 4 * data.time + purpose) for purpose in (2, 3, 4)]
            observed = ~jnp.isnan(data.y).all()

            def density(point: Array, x: Array) -> Array:
                return log_evidence(model_at(point), x[None], data.y, data.time, possible=possible)[0]

            densities = jax.vmap(density)(points, states)
            # Parameters may wander to where the model fails. If all do, the observation is passed over.
            densities = jax.lax.optimization_barrier(jnp.where(densities < jnp.inf, densities, -jnp.inf))
            joint, top = reweighed(weights, densities)
            weights = joint / joint.sum()
            loglik += top + jnp.log(joint.sum())
            mean += jnp.where(observed, share, 0) * (weights[:, None] * points).sum(0)
            points, states, weights = _resampled(points, states, weights, keys[0])
            points = perturbed(points, jnp.where(observed, each_step, 0), keys[1])
            moved = sample_each(
                lambda point, x: move_law(model_at(point), x, data.time, data.y), keys[2], points, states
            )
            return (Iteration(Swarm(points, weights), loglik, mean), moved.astype(states.dtype)), None

        points = perturbed(before.swarm.points, first_step, draws.fold_in(key, 0))
        states = sample_each(lambda point: first_law(model_at(point)), draws.fold_in(key, 1), points)
        data = Cursor.at_start(0, y.shape[1:], y.dtype).data(problem.panel._replace(y=y), None)
        carry = before._replace(swarm=Swarm(points, before.swarm.weights)), states
        return scan_times(data, step, carry, data)[0][0], None

    keys = jax.random.split(jax.random.fold_in(key, index), len(problem.y))
    first = Iteration(swarm, jnp.zeros((), spread.dtype), jnp.zeros(swarm.points.shape[1], spread.dtype))
    return control.scan(through, first, (problem.y, problem.inputs, keys))[0]


def _resampled(
    points: Float[Array, "count coordinates"],
    states: Array,
    weights: Float[Array, " count"],
    key: PRNGKeyArray,
) -> tuple[Array, Array, Array]:
    healthy = _RESAMPLE_BELOW * len(weights) * (weights**2).sum() < 1
    kept = points, states, weights
    offset = draws.uniform(key, (), weights.dtype)

    def resample() -> tuple[Array, Array, Array]:
        chosen = take((points, states), systematic(weights, offset))
        return select(healthy, kept, (*chosen, jnp.full_like(weights, 1 / len(weights))))

    return control.shortcut_on_cpu(healthy, lambda: kept, resample)


def _only_initial(problem: Problem, anchor: Model) -> Bool[np.ndarray, " coordinates"]:
    """The coordinates of the fields that neither the transition nor the observation reads."""
    arrays, rest = eqx.partition(anchor, eqx.is_array)
    inputs = take(problem.inputs, 0)
    y = problem.y[0, 0]

    def one_step(arrays: Model, x: Array) -> tuple[Array, Array]:
        model: Any = for_series(eqx.combine(arrays, rest), inputs)
        time = jnp.int32(0)
        return move_law(model, x, time, y).sample(jax.random.key(0)), seen_law(model, x, time).log_prob(y)

    program = jax.make_jaxpr(one_step)(arrays, state_template(for_series(anchor, inputs))).jaxpr  # type: ignore[arg-type]
    read = {id(value) for equation in program.eqns for value in equation.invars} | set(
        map(id, program.outvars)
    )
    unread = [
        np.full(leaf.shape, id(value) not in read)
        for leaf, value in zip(jax.tree.leaves(arrays), program.invars, strict=False)
    ]
    return entries(eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), unread), rest), problem)  # type: ignore[return-value]
