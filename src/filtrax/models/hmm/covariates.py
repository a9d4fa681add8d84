"""What a chain's inputs do to it: a multinomial logit in each row of its transition, and known states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core import linalg
from filtrax.core.arrays import is_concrete, log
from filtrax.core.inputs import Needs, Scales, Slot
from filtrax.core.joint_constraints import share_out
from filtrax.core.parameters import replace
from filtrax.models.hmm import chain


def driven(transition: Float[Array, "k k"], slopes: Float[Array, "k k m"], u: Float[Array, " m"]) -> Array:
    return jax.nn.softmax(log(transition) + linalg.matvec(slopes, u), -1)


def at_every_time(model: Any) -> Float[Array, "*time k k"]:
    """For a model with the fields `transition` and `transition_slopes`, as below."""
    if model.transition_slopes is None:
        return chain.normalised(model.transition)
    return jax.vmap(driven, (None, None, 0))(model.transition, model.transition_slopes, inputs_of(model))


def inputs_of(model: Any) -> Float[Array, "time m"]:
    if model._series_inputs is None:
        raise ValueError(f"this {type(model).__name__} needs inputs for its transition; pass them as inputs=")
    return model._series_inputs.u["transition"]


def needs(emission_columns: int, slopes: Array | None, states: int, lags: int) -> Needs:
    slots = [Slot("emission", emission_columns, True, False)] if emission_columns else []
    if slopes is not None:
        slots.append(Slot("transition", slopes.shape[-1], False, True))
    return Needs(tuple(slots), labels=states, lags=lags)


def check_slopes(model: Any) -> None:
    slopes = model.transition_slopes
    if slopes is not None and (
        slopes.ndim != 3 or slopes.shape[:2] != model.transition.shape or not slopes.size
    ):
        raise ValueError(
            f"transition_slopes has shape {slopes.shape}, but it must be (states, states, inputs), "
            f"beside a constant transition; that has shape {model.transition.shape}"
        )


def inert_slopes(model: Any) -> np.ndarray:
    """Staying is each row's reference, and a move that cannot happen has no odds."""
    inert = np.eye(len(model.transition), dtype=bool)
    if is_concrete(model.transition):
        inert |= np.asarray(model.transition) == 0
    return inert[..., None]


def for_scales(model: Any, anchor: Any, free: Any, scales: Scales) -> Any:
    if model.transition_slopes is None:
        return model
    change = (model.transition_slopes - anchor.transition_slopes) / scales.spread["transition"]
    weights = driven(model.transition, change, -scales.centre["transition"])
    transition = share_out(model.transition, free.transition, weights)
    return replace(model, transition=transition, transition_slopes=anchor.transition_slopes + change)


def summary_line(model: Any, scales: Scales | None) -> str:
    transition = np.asarray(model.transition)
    if model.transition_slopes is None or scales is None:
        return chain.durations_in_words(1 - np.diag(transition))
    transition = np.asarray(driven(model.transition, model.transition_slopes, scales.centre["transition"]))
    return chain.durations_in_words(1 - np.diag(transition)) + ", at the inputs' means"


def no_slopes(states: int, u: Float[Array, "time m"] | None) -> Any:
    return None if u is None else np.zeros((states, states, u.shape[1]), u.dtype)


def known_states(logs: Float[Array, "... k"], label: Array | None) -> Float[Array, "... k"]:
    """Log densities, with every state but a known one ruled out."""
    if label is None:
        return logs
    return jnp.where((label < 0) | (jnp.arange(logs.shape[-1]) == label), logs, -jnp.inf)
