"""The likeliest path through a finite set of states."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from filtrax.core import transfers
from filtrax.core.parallel import scan_composed
from filtrax.core.recursion import StepData
from filtrax.core.time_loops import at_last_time, scan_before_last, scan_times, true_length


def best_path(
    log_initial: Float[Array, " k"],
    log_densities: Float[Array, "time k"],
    log_transition: Callable[[StepData], Float[Array, "k k"]],
    data: StepData,
    parallel: bool = False,
) -> Int[Array, " time"]:
    """Viterbi's algorithm. `log_transition` is given each time's data."""
    return best_path_by(
        log_initial,
        log_densities,
        lambda best, now: (best[:, None] + log_transition(now)).max(0),
        lambda best, now, following: (best + log_transition(now)[:, following]).argmax().astype(jnp.int32),
        data,
        parallel,
    )


def best_path_by(
    log_initial: Float[Array, " k"],
    log_densities: Float[Array, "time k"],
    advance: Callable[[Array, StepData], Float[Array, " k"]],
    preceding: Callable[[Array, StepData, Array], Int[Array, ""]],
    data: StepData,
    parallel: bool,
) -> Int[Array, " time"]:
    """The same, for moves with a structure. From the log weights of the best paths to each state, `advance`
    gives those of the next time, and `preceding` the state from which a following one is best reached."""

    def step(predicted: Array, given: Any) -> tuple[Array, Array]:
        densities, now = given
        best = predicted + densities
        best -= best.max()
        return advance(best, now), best

    def step_back(following: Array, given: Any) -> tuple[Array, Array]:
        best, now = given
        state = preceding(best, now, following)
        return state, state

    if not parallel:
        _, best = scan_times(data, step, log_initial, (log_densities, data))
        last = at_last_time(data, best).argmax().astype(jnp.int32)
        return scan_before_last(data, step_back, last, (best, data), last)

    def retraced(following: Array, given: Any) -> Array:
        best, now, is_last = given
        return jnp.where(is_last, best.argmax().astype(jnp.int32), preceding(best, now, following))

    forward = transfers.of_log_weights(log_initial, advance, jnp.max)
    _, best = scan_composed(data, step, log_initial, (log_densities, data), forward, reverse=False)
    rows = best, data, jnp.arange(len(best)) == true_length(data) - 1
    backward = transfers.of_labels(len(log_initial), retraced)
    return scan_composed(data, lambda *given: (retraced(*given),) * 2, jnp.int32(0), rows, backward, True)[1]
