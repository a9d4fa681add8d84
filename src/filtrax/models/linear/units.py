"""How a fit steps through the linear model's coefficients, whatever the data's units and level."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core import linalg
from filtrax.core.arrays import ratio
from filtrax.core.parameters import replace
from filtrax.models.linear.layout import AXES

SIDES = "transition", "observation"


def unit_of(model: Any, name: str) -> Float[Array, "..."]:
    def size(variance: Array) -> Array:
        return jnp.sqrt(jnp.where(variance > 0, variance, jnp.where(variance.any(), variance.max(), 1)))

    driven = linalg.diagonal(model._at("process_cov", 0))
    state = jnp.where(driven > 0, driven, linalg.diagonal(model.matrix("initial_cov")))
    noise = linalg.diagonal(model._at("observation_cov", 0))
    sizes = {"n": size(state), "p": size(noise + linalg.matvec(model._at("observation", 0) ** 2, state))}
    sizes["k"] = jnp.ones(model._input_count, state.dtype)
    if model.inputs is not None:
        sizes["k"] = size((model._covariates**2).mean(0))
    axes = AXES[name]
    if name.endswith("_cov"):  # which moves in its own logarithm
        return jnp.ones((), state.dtype)
    unit = sizes[axes[0]] if len(axes) == 1 else ratio(sizes[axes[0]][:, None], sizes[axes[1]])
    return unit.reshape(model._own_shape(name))


def recentred(model: Any, anchor: Any, free: Any, suffix: str, centre: Float[Array, " columns"]) -> Any:
    """With the free offsets undoing, at `centre`, the change in the coefficients whose names end so."""
    for side in SIDES:
        offset = getattr(model, f"{side}_offset")
        moves = getattr(free, f"{side}_offset")
        if offset is not None and moves is not False:
            shift = linalg.matvec(model._at(side + suffix, 0) - anchor._at(side + suffix, 0), centre)
            model = replace(
                model, **{f"{side}_offset": offset - jnp.where(moves, shift.reshape(offset.shape), 0)}
            )
    return model


def per_spread(model: Any, anchor: Any, spread: Float[Array, " k"]) -> Any:
    """With the change in each input's coefficients divided by that input's spread."""
    for name in (f"{side}_input" for side in SIDES):
        if (before := getattr(anchor, name)) is not None:
            change = (model.matrix(name) - anchor.matrix(name)) / spread
            model = replace(model, **{name: before + change.reshape(before.shape)})
    return model
