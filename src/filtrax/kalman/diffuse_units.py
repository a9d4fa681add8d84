"""Sizes for diffuse states, which make the arithmetic the same in any units and change no answer."""

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from filtrax.core import control, linalg
from filtrax.core.arrays import epsilon, ratio
from filtrax.core.derivatives import with_value


def state_units(coefficients: dict[str, Array]) -> Float[Array, " n"]:
    """A change in each state that moves the output most sensitive to it by about that output's noise.

    Each coefficient may have a leading time axis.
    """
    effect, noise = _effects_and_noises(coefficients)
    sensitivity = ratio(effect, noise[:, None]).max(0)
    return ratio(1, jnp.where(sensitivity > 0, sensitivity, effect.max(0)), 1)


def output_noise(coefficients: dict[str, Array]) -> Float[Array, " p"]:
    """The size of each output's own noise, or of the largest shock that reaches it."""
    return _effects_and_noises(coefficients)[1]


def _effects_and_noises(coefficients: dict[str, Array]) -> tuple[Float[Array, "p n"], Float[Array, " p"]]:
    coefficients = stop_gradient(coefficients)
    observation, transition = (
        jnp.abs(matrix).reshape(-1, *matrix.shape[-2:]).max(0)
        for matrix in (coefficients["observation"], coefficients["transition"])
    )

    def reach_further(_: Array, effect: Array) -> Array:
        return jnp.where(effect > 0, effect, (effect[:, :, None] * transition).max(1))

    effect = observation
    if len(transition) > 1:
        effect = control.fori_loop(1, len(transition), reach_further, observation)
    process, noise = (_typical_std(coefficients[name]) for name in ("process_cov", "observation_cov"))
    return effect, jnp.maximum(noise, (effect * process).max(1))


def without_rounded_turns(coefficients: dict[str, Array]) -> dict[str, Array]:
    """With zero for the sine of a half turn, whose rounding would pass for a state in very small units."""
    if "transition" not in coefficients or coefficients["transition"].shape[-1] == 1:
        return coefficients
    transition = coefficients["transition"]
    faint = jnp.abs(transition) <= 16 * epsilon(transition) * jnp.abs(linalg.diagonal(transition))[..., None]
    rounded = faint & (transition == -transition.mT)
    return coefficients | {"transition": with_value(transition, jnp.where(rounded, 0, transition))}


def _typical_std(cov: Float[Array, "*time m m"]) -> Float[Array, " m"]:
    var = linalg.diagonal(cov)
    if var.ndim == 1:
        return jnp.sqrt(var)
    # A geometric mean, since a few times may be given a huge variance so that they are ignored.
    logs = jnp.log(jnp.where(var > 0, var, 1)).sum(0)
    return jnp.where(var.any(0), jnp.exp(ratio(logs, 2 * (var > 0).sum(0, var.dtype))), 0)
