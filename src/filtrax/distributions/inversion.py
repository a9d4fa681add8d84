"""Quantiles of a law that has only a distribution function."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core import control
from filtrax.core.arrays import ratio
from filtrax.core.derivatives import with_value
from filtrax.core.distribution import Distribution
from filtrax.core.rules import with_rules

_HALVINGS = 100


def bisect_quantile(
    law: Distribution, q: Float[Array, "..."], low: Float[Array, "*batch"], high: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The least `x` in `[low, high]` with `cdf(x) >= q`, with no derivative."""
    law, q, low, high = jax.lax.stop_gradient((law, q, low, high))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low / 2 + high / 2
        reached = _reaches(law, middle, q)
        return jnp.where(reached, low, middle), jnp.where(reached, middle, high)

    found = control.fori_loop(0, _HALVINGS, halve, (low, high))[1]
    return jnp.where(q == 0, low, jnp.where(q == 1, high, found))


def whole_quantile(
    law: Distribution, q: Float[Array, "..."], low: Float[Array, "*batch"], high: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The same for a law on the whole numbers, where a few halvings leave only one."""
    law, q, low, high = jax.lax.stop_gradient((law, q, low, jnp.floor(high)))

    def middle_of(short: Array, enough: Array) -> tuple[Array, Array]:
        middle = jnp.floor(short / 2 + enough / 2)
        return middle, (short < middle) & (middle < enough)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, between = middle_of(*bracket)
        reached = _reaches(law, middle, q)
        return jnp.where(between & ~reached, middle, bracket[0]), jnp.where(
            between & reached, middle, bracket[1]
        )

    found = control.while_loop(lambda bracket: middle_of(*bracket)[1].any(), halve, (low - 1, high))[1]
    return jnp.where(q == 0, low, jnp.where(q == 1, high, found))


def _reaches(law: Distribution, x: Array, q: Array) -> Array:
    below, above = law.log_tails(x)
    return jnp.where(q <= 0.5, below >= jnp.log(q), above <= jnp.log1p(-q))


def continuous_quantile(
    law: Distribution, q: Float[Array, "..."], low: Float[Array, "*batch"], high: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """As `bisect_quantile`, differentiable in the law and in `q`."""

    def differentiable(arguments: tuple[Distribution, Array, Array, Array]) -> Array:
        law, q, _, _ = arguments
        found = bisect_quantile(*arguments)
        x = jnp.where(jnp.isfinite(found), found, 0)
        # A Newton step from the root has the root's first derivative; two have its first three.
        for _ in range(2):
            x = with_value(x - ratio(law.cdf(x) - q, jnp.exp(law.log_prob(x))), x)
        return with_value(x, found)

    return with_rules(
        lambda given: bisect_quantile(*given),
        (law, q, low, high),
        derivative=lambda _, jvp: jvp(differentiable),
    )
