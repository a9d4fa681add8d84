"""Two ways to draw a count, each of which an accelerator takes in a fixed number of steps.

References:
    Hörmann (1993), The transformed rejection method for generating Poisson random variables.
    Hörmann (1993), The generation of binomial random variates.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax.lax import optimization_barrier as apart
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from filtrax.core import control, draws
from filtrax.core.arrays import epsilon, quick_log, select

MOST_SEARCHED = 10
"""The greatest mean for `by_search`, and the least for `by_rejection`."""

# With such a mean, a count passes this less than once in 1e23 draws.
_LONGEST_SEARCH = 56
# Each fails with a chance under 0.3, so they all do less than once in 1e18 draws.
_ENOUGH_ATTEMPTS = 36


def by_search(
    key: PRNGKeyArray,
    first: Float[Array, "*shape"],
    following: Callable[[Array, Array], Array],
    most: Float[Array, "*shape"] | float,
) -> Float[Array, "*shape"]:
    """Inversion, upwards from zero, whose mass is `first`. `following(k, mass)` is the mass after `k`'s."""

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        k, mass, left = state
        return (left > mass) & (k < most) & (mass > epsilon(mass) ** 2)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, mass, left = state
        return select(goes_on(state), (k + 1, following(k, mass), left - mass), state)

    start = jnp.zeros_like(first), first, draws.uniform(key, first.shape, first.dtype)
    return control.retry(lambda state: goes_on(state).any(), step, start, _LONGEST_SEARCH)[0]


def by_rejection(
    key: PRNGKeyArray,
    log_mass: Callable[[Array], Array],
    mean: Float[Array, "*shape"],
    shift: float,
    a: Float[Array, "*shape"],
    b: Float[Array, "*shape"],
    top: Float[Array, "*shape"],
    wanted: Bool[Array, "*shape"] | bool = True,
) -> Float[Array, "*shape"]:
    """Transformed rejection, from Hörmann's hat with constants `shift`, `a` and `b`, scaled by `exp(top)`.

    If every attempt fails the draw is -1, which no count is. Where it is not `wanted` it is zero.
    """

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, kept = state
        # Short loops vectorise, where the compiler's one long loop would not.
        u, v = apart(tuple(draws.uniform(draws.fold_in(key, tries), (2, *mean.shape), mean.dtype)))
        edge = jnp.minimum(u, 1 - u)
        k = apart(jnp.floor((2 * a / edge + b) * (u - 0.5) + mean + shift))
        refused = apart(quick_log(v / (a / edge**2 + b))) + top >= apart(log_mass(k))
        return tries + 1, jnp.where((kept < 0) & ~refused, k, kept)

    start = jnp.int32(0), jnp.where(wanted, -1, jnp.zeros_like(mean))
    return control.retry(lambda state: (state[1] < 0).any(), attempt, start, _ENOUGH_ATTEMPTS)[1]
