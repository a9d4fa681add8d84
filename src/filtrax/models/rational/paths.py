"""Draws of a state given the next one, for sampling paths backwards.

Its density is the filtered one times that of the shock which leads to the next state. Each factor is put on
panels once. A draw then merges the two sets of edges, integrates by Gauss's rule, and inverts the integral.
It is thus a smooth function of one uniform number, and the same at any order that is high enough.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core import control
from filtrax.distributions.rational import calculus
from filtrax.distributions.rational.calculus import Realisation
from filtrax.distributions.rational.panels import Factor, Panels

# A filtered law can have several far modes, each of which takes panels.
_STATE_PANELS = 160
_SHOCK_PANELS = 96
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_BISECTIONS = 40
_DRAWS_AT_ONCE = 256


def draws_before(
    following: Float[Array, " count"],
    levels: Float[Array, " count"],
    factors: Sequence[Factor],
    filtered: Realisation,
    transition: Float[Array, ""],
    noise: Realisation,
) -> tuple[Float[Array, " count"], Float[Array, ""]]:
    """The state's quantiles at `levels`, each given its `following` state; and a level's likely error.

    `filtered` gives only a frame. The law itself comes as its `factors`, whose tails are more accurate.
    """
    origin = filtered.loc
    state = Panels.of([(f._replace(loc=f.loc - origin), applies) for f, applies in factors], _STATE_PANELS)
    flat = transition == 0
    slope = jnp.where(flat, 1, jnp.abs(transition))
    sign = jnp.where(transition < 0, -1.0, 1.0)
    # Turned so that its argument, `slope * x - offset`, rises with the state.
    turned = calculus.affine(noise._replace(loc=jnp.zeros_like(noise.loc)), -sign)
    shock = Panels.of([(turned, True)], _SHOCK_PANELS)
    # Measured from the wider factor's centre, the narrower one could be lost in rounding.
    pinned = ~flat & (noise.scale < slope * filtered.scale)
    centres = jnp.where(pinned, sign * (following - noise.loc) / slope, origin)
    offsets = jnp.where(pinned, 0, sign * (following - transition * origin - noise.loc))

    def draw(given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return _quantile(state, shock, slope, flat, *given)

    rows = origin - centres, offsets, levels
    x, errors = jax.lax.map(draw, rows, batch_size=_batch_size(len(levels)))
    return centres + x, errors.mean()


def _batch_size(count: int) -> int:
    """One that divides `count` if any near the ideal does, since a remainder is compiled apart."""
    sizes = range(min(count, _DRAWS_AT_ONCE), min(count, _DRAWS_AT_ONCE) // 8, -1)
    return next((size for size in sizes if count % size == 0), _DRAWS_AT_ONCE)


def _quantile(
    state: Panels,
    shock: Panels,
    slope: Float[Array, ""],
    flat: Bool[Array, ""],
    shift: Float[Array, ""],
    offset: Float[Array, ""],
    level: Float[Array, ""],
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """That of `state(x - shift) * shock(slope * x - offset)`, and its error. If `flat`, omit `shock`."""
    state_edges = state.edges + shift
    shock_edges = jnp.clip((shock.edges + offset) / slope, state_edges[0], state_edges[-1])
    edges, in_state, in_shock = _merged(state_edges, shock_edges)
    inside = flat | ((in_shock >= 0) & (in_shock < _SHOCK_PANELS))
    in_state = jnp.clip(in_state, 0, _STATE_PANELS - 1)
    in_shock = jnp.clip(in_shock, 0, _SHOCK_PANELS - 1)

    def integral(panel: Array | slice, right: Array) -> tuple[Array, Array]:
        """From the panel's left edge; and its error."""
        left = edges[:-1][panel]
        half = jnp.where(inside[panel], right - left, 0) / 2
        x = left[..., None] + half[..., None] * (1 + _NODES)
        f = state.at(in_state[panel], x - shift)
        g = jnp.where(flat, 1, shock.at(in_shock[panel], slope * x - offset))
        f_error = state.errors[in_state[panel], None]
        g_error = jnp.where(flat, 0, shock.errors[in_shock[panel], None])
        error = f_error * jnp.abs(g) + g_error * jnp.abs(f)
        return half * (f * g * _WEIGHTS).sum(-1), half * (error * _WEIGHTS).sum(-1)

    masses, errors = integral(slice(None), edges[1:])
    # Rounding can leave a far tail slightly negative.
    below = jnp.cumulative_sum(jnp.maximum(masses, 0), include_initial=True)
    target = level * below[-1]
    panel = (below[1:-1] <= target).sum()

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        short = below[panel] + integral(panel, middle)[0] < target
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    low, high = control.fori_loop(0, _BISECTIONS, halve, (edges[panel], edges[panel + 1]))
    return (low + high) / 2, errors.sum() / below[-1]


def _merged(first: Float[Array, " n"], second: Float[Array, " m"]) -> tuple[Array, Array, Array]:
    """Two sorted sets of edges as one, and for each new panel the panel of each set that it lies in."""
    places = jnp.searchsorted(first, second) + jnp.arange(len(second))
    from_second = jnp.zeros(len(first) + len(second), int).at[places].set(1)
    in_second = from_second.cumsum() - 1
    in_first = jnp.arange(len(from_second)) - in_second - 1
    return jnp.where(from_second == 1, second[in_second], first[in_first]), in_first[:-1], in_second[:-1]
