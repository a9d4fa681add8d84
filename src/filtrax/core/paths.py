"""The likeliest path through a finite set of states."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from filtrax.core.recursion import StepData
from filtrax.core.time_loops import at_last_time, scan_before_last, scan_times


def best_path(
    log_initial: Float[Array, " k"],
    log_densities: Float[Array, "time k"],
    log_transition: Callable[[StepData], Float[Array, "k k"]],
    data: StepData,
) -> Int[Array, " time"]:
    """Viterbi's algorithm. `log_transition` is given each time's data."""

    def step(predicted: Array, given: Any) -> tuple[Array, Array]:
        densities, now = given
        best = predicted + densities
        best -= best.max()
        return (best[:, None] + log_transition(now)).max(0), best

    def step_back(following: Array, given: Any) -> tuple[Array, Array]:
        best, now = given
        state = (best + log_transition(now)[:, following]).argmax().astype(jnp.int32)
        return state, state

    _, best = scan_times(data, step, log_initial, (log_densities, data))
    last = at_last_time(data, best).argmax().astype(jnp.int32)
    return scan_before_last(data, step_back, last, (best, data), last)
