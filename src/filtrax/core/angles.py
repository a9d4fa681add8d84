"""Arithmetic on the components of an observation that are angles, in radians."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

TURN = 2 * math.pi

Angles = tuple[int, ...]
"""Which components are angles. A scalar observation has the one component 0."""


def wrap(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same direction, between -pi and pi."""
    return angle - TURN * jnp.round(angle / TURN)


def marks(angles: Angles, shape: tuple[int, ...]) -> Bool[np.ndarray, "*shape"]:
    return np.isin(np.arange(math.prod(shape)), angles).reshape(shape)


def nearest(
    x: Float[Array, "..."], centre: ArrayLike, marked: Bool[np.ndarray, "..."]
) -> Float[Array, "..."]:
    """`x`, with whole turns added to its marked components until they are within pi of `centre`."""
    return x - jnp.where(marked, TURN * jnp.round((x - centre) / TURN), 0) if marked.any() else x
