"""Draws of the whole path of the observations ahead, for what depends on more than one of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import control
from filtrax.core.compiling import jit
from filtrax.core.inference import Plan, infer_final
from filtrax.core.model import Method, Model
from filtrax.core.recursion import Belief, Recursion, StepData
from filtrax.core.runner import Runner, step_faults
from filtrax.core.scan import Series, steps_ahead
from filtrax.core.shell import Call, run_verb
from filtrax.core.status import Status

_AT_ONCE = 250


def sample_ahead(call: Call, steps: int, key: PRNGKeyArray, count: int) -> Float[Array, "count steps ..."]:
    """Each is drawn from its one-step forecast, and then filtered. A path that the filter fails on is NaN."""
    return run_verb(_sample_ahead, call, steps, key, count, ahead=steps, time_axis=None)


@jit
def _sample_ahead(
    model: Model, series: Series, method: Method | None, steps: int, key: PRNGKeyArray, count: int
) -> tuple[Array, Status]:
    plan = Plan.of(model, method)._replace(runner=Runner())  # a shortcut may hold only for the data seen
    ahead = steps_ahead(plan.recursion, series, steps)

    def paths(recursion: Recursion, last: Belief) -> Array:
        def step(carry: tuple[Belief, Array], given: tuple[StepData, PRNGKeyArray]) -> tuple[Any, Any]:
            belief, past = carry
            data = given[0]._replace(past=past)
            y = recursion.observation_law(belief, data).sample(given[1]).astype(past.dtype)
            data = data._replace(y=y.reshape(past.shape[1:]))
            prepared = recursion.prepare(data)
            filtered, innovation = recursion.update(belief, prepared)
            fault = step_faults(recursion.evidence(innovation, prepared))
            past = jnp.concatenate([data.y[None], past])[: len(past)]
            return (recursion.predict(filtered, data), past), (data.y, fault)

        def path(key: PRNGKeyArray) -> Array:
            y, faults = control.scan(step, (last, ahead.past[0]), (ahead, jax.random.split(key, steps)))[1]
            return jnp.where(faults[:-1].any(), jnp.nan, y)

        return jax.lax.map(path, jax.random.split(key, count), batch_size=_AT_ONCE)

    found, _, status = infer_final(plan, series, paths)
    return found, status
