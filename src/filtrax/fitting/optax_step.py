"""One step of an optax optimiser, which sees the negative log-likelihood per observation."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.compiling import Packed
from filtrax.fitting.objective import Evaluation, loss_at
from filtrax.fitting.optimiser import Goal


def optax_step(
    transformation: Any, given: Packed, state: Any, evaluation: Evaluation, goal: Goal, draw: Any = None
) -> tuple[Float[Array, " coordinates"], Any]:
    """The move from `state.proposed`, and what follows the transformation's own state, `state.inner`."""
    import optax  # slow to load, and whoever gave a transformation has loaded it

    count = jnp.maximum(goal.observations, 1).astype(state.proposed.dtype)

    def mean_loss(point: Array) -> Array:
        return loss_at(given, point, draw=draw)[0] / count

    gradient = evaluation.gradient / count
    return optax.with_extra_args_support(transformation).update(
        gradient,
        state.inner,
        state.proposed,
        value=evaluation.loss / count,
        grad=gradient,
        value_fn=mean_loss,
    )
