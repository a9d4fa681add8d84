"""The likeliest path through a finite set of states."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from filtrax.core import control
from filtrax.core.arrays import take


def best_path(
    log_initial: Float[Array, " k"],
    log_densities: Float[Array, "time k"],
    log_transition: Callable[[PyTree], Float[Array, "k k"]],
    schedule: PyTree,
) -> Int[Array, " time"]:
    """Viterbi's algorithm. `log_transition` is given each time's slice of `schedule`."""

    def step(predicted: Array, given: Any) -> tuple[Array, Array]:
        densities, now = given
        best = predicted + densities
        best -= best.max()
        return (best[:, None] + log_transition(now)).max(0), best

    def step_back(following: Array, given: Any) -> tuple[Array, Array]:
        best, now = given
        state = (best + log_transition(now)[:, following]).argmax().astype(jnp.int32)
        return state, state

    _, best = control.scan(step, log_initial, (log_densities, schedule))
    last = best[-1].argmax().astype(jnp.int32)
    return jnp.append(control.scan(step_back, last, take((best, schedule), slice(-1)), reverse=True)[1], last)
