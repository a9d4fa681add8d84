"""Gamma and Student's t draws, which an accelerator makes in a fixed number of trials.

JAX tries until every draw is accepted, so inside a filter a GPU would wait for the host at each step. The
trials here take their keys in the same order as JAX's, so a key gives the same draws on every platform.

References:
    Marsaglia and Tsang (2000), A simple method for generating gamma variables.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core import control
from filtrax.core.draws import tied
from filtrax.core.platforms import by_platform

# Fewer than one in twenty fails, so they all do less than once in 1e15 draws. That draw is near the mean.
_TRIALS = 12
_NODES = 64
# An integral ends where the log density has fallen by this much.
_MOST_FALL = 40.0


def draw_gamma(
    key: PRNGKeyArray, alpha: ArrayLike, shape: tuple[int, ...], dtype: Any
) -> Float[Array, "..."]:
    """`jax.random.gamma`."""
    alpha = jnp.broadcast_to(jnp.asarray(alpha, dtype), shape)
    return by_platform(
        *tied(key, alpha),
        cpu=lambda key, alpha: jax.random.gamma(key, alpha, dtype=dtype),
        default=_in_fixed_trials,
    )


def draw_student_t(
    key: PRNGKeyArray, df: ArrayLike, shape: tuple[int, ...], dtype: Any
) -> Float[Array, "..."]:
    """`jax.random.t`."""
    normal_key, gamma_key = jax.random.split(key)
    half = jnp.asarray(df, dtype) / 2
    return jax.random.normal(normal_key, shape, dtype) * jnp.sqrt(
        half / draw_gamma(gamma_key, half, shape, dtype)
    )


@jax.custom_jvp
@jax.jit
def _in_fixed_trials(key: PRNGKeyArray, alpha: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jax.vmap(_one_draw)(jax.random.split(key, alpha.size), alpha.ravel()).reshape(alpha.shape)


@_in_fixed_trials.defjvp
def _with_slope(primals: tuple[PRNGKeyArray, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    x = _in_fixed_trials(*primals)
    return x, _slope(primals[1], x) * tangents[1]


def _one_draw(key: PRNGKeyArray, alpha: Float[Array, ""]) -> Float[Array, ""]:
    """A shape under one is raised by one, and the draw scaled back by a power of a uniform."""
    dtype = alpha.dtype
    centre = jnp.where(alpha < 1, alpha + 1, alpha) - 1 / 3

    def trial(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        keys, kept, done = state
        later_key, normal_key, uniform_key = keys
        spare_key, normal_key = jax.random.split(normal_key)
        z = jax.random.normal(normal_key, (), dtype)
        u = jax.random.uniform(uniform_key, (), dtype)
        cube = (1 + z / (3 * jnp.sqrt(centre))) ** 3
        positive = cube > 0
        bound = z**2 / 2 + centre * (1 - cube + jnp.log(jnp.where(positive, cube, 1)))
        # The first test implies the second, but does not lose digits to a large shape.
        accepted = positive & ((u < 1 - 0.0331 * z**4) | (jnp.log(u) < bound))
        keys = jnp.where(positive, jax.random.split(later_key, 3), keys.at[1].set(spare_key))
        return (keys, jnp.where(accepted & ~done, cube, kept), done | accepted), None

    trial_key, scale_key = jax.random.split(key)
    start = jax.random.split(trial_key, 3), jnp.ones_like(alpha), jnp.array(False)
    (_, cube, _), _ = control.scan(trial, start, length=_TRIALS)
    scale = (1 - jax.random.uniform(scale_key, (), dtype)) ** (1 / alpha)
    return centre * cube * jnp.where(alpha < 1, scale, 1)


def _slope(alpha: Float[Array, "*shape"], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """How a draw moves with its shape, at a fixed level of the distribution function.

    That is the integral of the shape's score over the nearer tail, divided by the density at the draw. It is
    taken by Gauss and Legendre's rule in the logarithm, since JAX's series has no fixed length.
    """
    drawn = x > 0
    alpha = alpha[..., None]
    x = jnp.where(drawn, x, 1)[..., None]
    side = jnp.where(x > alpha, 1, -1).astype(x.dtype)
    reach = jax.lax.stop_gradient(_reach(alpha, x))
    nodes, weights = (part.astype(x.dtype) for part in np.polynomial.legendre.leggauss(_NODES))
    # Squaring crowds the nodes near the draw, where a small shape's density bends.
    root = (nodes + 1) / 2
    step = side * reach * root**2
    terms = jnp.exp(alpha * step - x * jnp.expm1(step)) * (jnp.log(x) + step - digamma(alpha))
    return jnp.where(drawn, (x * side * reach * root * weights * terms).sum(-1), 0)


def _reach(alpha: Float[Array, "*shape"], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A distance from `log(x)`, away from `log(alpha)`, past which the density is negligible."""
    gap = jnp.abs(x - alpha)
    up = 2 * _MOST_FALL / (gap + jnp.sqrt(gap**2 + 2 * _MOST_FALL * x))
    linear = gap - _MOST_FALL / 2
    down = (jnp.sqrt(linear**2 + 2 * _MOST_FALL * alpha) - linear) / alpha
    return jnp.where(x > alpha, jnp.log1p((_MOST_FALL + alpha * up) / x), down)
