"""Draws of the whole path of the observations ahead, for what depends on more than one of them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import control
from filtrax.core.compiling import jit
from filtrax.core.distribution import Distribution
from filtrax.core.inference import Plan, infer_final
from filtrax.core.markov import has_laws, move_law, seen_law, state_template
from filtrax.core.model import Method, Model
from filtrax.core.protocols import Residuals
from filtrax.core.recursion import Belief, Recursion, StepData
from filtrax.core.runner import Runner, step_faults
from filtrax.core.scan import Series, steps_ahead
from filtrax.core.shell import Call, run_verb
from filtrax.core.status import Status

_AT_ONCE = 250


def sample_ahead(call: Call, steps: int, key: PRNGKeyArray, count: int) -> Float[Array, "count steps ..."]:
    """Given all of the data. A path that the filter fails on is NaN."""
    return run_verb(_sample_ahead, call, steps, key, count, ahead=steps, time_axis=None)


@jit
def _sample_ahead(
    model: Model, series: Series, method: Method | None, steps: int, key: PRNGKeyArray, count: int
) -> tuple[Array, Status]:
    plan = Plan.of(model, method)._replace(runner=Runner())  # a shortcut may hold only for the data seen
    ahead = steps_ahead(plan.recursion, series, steps)

    def read(recursion: Recursion, last: Belief) -> Array:
        if has_laws(model):
            return _by_laws(model, recursion.state_law(recursion.record(last)), ahead.time, key, count)
        path = functools.partial(_by_filtering, recursion, last, ahead)
        return jax.lax.map(path, jax.random.split(key, count), batch_size=_AT_ONCE)

    found, _, status = infer_final(plan, series, read)
    return found, status


def _by_laws(model: Any, first: Distribution, times: Array, key: PRNGKeyArray, count: int) -> Array:
    """The first state is drawn from its forecast, and the model goes on from there."""

    def step(x: Array, given: tuple[Array, PRNGKeyArray]) -> tuple[Array, Array]:
        t, keys = given
        y = seen_law(model, x, t).sample(keys[0])
        return jnp.asarray(move_law(model, x, t, y).sample(keys[1]), x.dtype), y

    def path(x: Array, keys: PRNGKeyArray) -> Array:
        return control.scan(step, x, (times, keys))[1]

    start, rest = jax.random.split(key)
    like = state_template(model)
    states = first.sample(start, (count,)).reshape(count, *like.shape).astype(like.dtype)
    return jax.vmap(path)(states, jax.random.split(rest, (count, len(times), 2)))


def _by_filtering(recursion: Recursion, last: Belief, ahead: StepData, key: PRNGKeyArray) -> Array:
    """Each observation is drawn from its one-step forecast, and then filtered."""

    def step(carry: tuple[Belief, Array], given: tuple[StepData, PRNGKeyArray]) -> tuple[Any, Any]:
        belief, past = carry
        data = given[0]._replace(past=past)
        known = belief if isinstance(recursion, Residuals) else recursion.record(belief)
        y = recursion.observation_law(known, data).sample(given[1]).astype(past.dtype)
        data = data._replace(y=y.reshape(past.shape[1:]))
        prepared = recursion.prepare(data)
        filtered, innovation = recursion.update(belief, prepared)
        fault = step_faults(recursion.evidence(innovation, prepared))
        past = jnp.concatenate([data.y[None], past])[: len(past)]
        return (recursion.predict(filtered, data), past), (data.y, fault)

    keys = jax.random.split(key, len(ahead.time))
    y, faults = control.scan(step, (last, ahead.past[0]), (ahead, keys))[1]
    return jnp.where(faults[:-1].any(), jnp.nan, y)
