"""The distribution function of a realisation, and its inverse.

Turning the integral of the density through a right angle takes it away from every pole:
`F(u) = 1/2 - integral over r > 0 of Im(c @ inv(r + i u - a) @ b) / pi`. In `log r` the trapezoid rule
then gives it to rounding, however the poles lie.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core import control
from filtrax.distributions.rational.calculus import Realisation, normalised
from filtrax.distributions.rational.summand import Summand

# Far out the rule's error is `exp(-pi ** 2 / step)`: with these, under 1e-13 as far as 1e16 scales.
_NODES = 320
_REACH = 34.0
_MOST_STEPS = 100


def centred_cdf(f: Realisation, x: Float[Array, " points"]) -> Float[Array, " points"]:
    """`F(x) - 1/2`."""
    summand = Summand.of(normalised(f))
    return jax.lax.map(lambda x: _at(summand, (x - f.loc) / f.scale)[0], x)


def quantile(f: Realisation, levels: Float[Array, " points"]) -> Float[Array, " points"]:
    """Newton's method inside a bracket, on the angle `arctan(u)`, in which a Cauchy law is uniform."""
    summand = Summand.of(normalised(f))

    def solve(level: Array) -> Array:
        def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
            done, low, high, angle, _ = state
            u = jnp.tan(angle)
            centred, density = _at(summand, u)
            miss = centred - (level - 0.5)
            low = jnp.where(miss < 0, angle, low)
            high = jnp.where(miss < 0, high, angle)
            newton = angle - miss / (density * (1 + u**2))
            following = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
            return done + 1, low, high, following, jnp.minimum(jnp.abs(following - angle) * 10, jnp.abs(miss))

        edge = jnp.full_like(level, math.pi / 2)
        start: tuple[Array, ...] = jnp.int32(0), -edge, edge, math.pi * (level - 0.5), edge
        *_, angle, miss = control.while_loop(
            lambda state: (state[0] < _MOST_STEPS) & (state[4] > 1e-13), improve, start
        )
        angle = jnp.where(jnp.isnan(miss), jnp.nan, angle)
        return jnp.where(
            level == 0, -jnp.inf, jnp.where(level == 1, jnp.inf, f.loc + f.scale * jnp.tan(angle))
        )

    return jax.lax.map(solve, levels)


def _at(summand: Summand, u: Array) -> tuple[Array, Array]:
    """The centred distribution function and the density."""
    far = jnp.isinf(u)
    step = (2 * _REACH + jnp.log1p(jnp.abs(jnp.where(far, 0, u)))) / (_NODES - 1)
    r = jnp.exp(step * jnp.arange(_NODES) - _REACH)
    values = summand.at(jnp.append(r, 0) + 1j * jnp.where(far, 0, u))
    # A summand's mass is real; what rounding leaves of an imaginary part would add up over the nodes.
    residue = values[-2].imag * r[-1] * r / (r + 1 + jnp.abs(u))
    centred = -step * (values[:-1].imag * r - residue).sum() / math.pi
    return jnp.where(far, jnp.sign(u) / 2, jnp.clip(centred, -0.5, 0.5)), values[-1].real / math.pi
