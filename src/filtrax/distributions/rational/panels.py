"""A product of rational functions as a polynomial on each of many panels, which is cheap to evaluate.

A panel's width is in proportion to its distance from the nearest pole. The polynomials then converge equally
fast on all of them, so a far mode or a deep tail is held to the same relative accuracy as the bulk.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from filtrax.core import control
from filtrax.distributions.rational.calculus import Realisation
from filtrax.distributions.rational.summand import Summand

_TERMS = 16
_NODES = np.polynomial.chebyshev.chebpts1(_TERMS)
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _TERMS - 1)).T
_TO_POWERS = np.array(
    [
        np.pad(np.polynomial.chebyshev.cheb2poly(row), (0, _TERMS - 1 - k))
        for k, row in enumerate(np.eye(_TERMS))
    ]
)
# The mass beyond the last panel is about this share.
_LEFT_OUT = 1e-16
# A walk along the line goes this share of the way to the nearest pole at each step.
_PACE = 1 / 32
_MOST_PACES = 100_000

# A function, and whether it is to be included.
Factor = tuple[Realisation, Bool[Array, ""] | bool]


class Panels(NamedTuple):
    edges: Float[Array, " panels+1"]
    coefficients: Float[Array, "panels terms"]
    """Lowest power first, in a variable that runs from -1 to 1 across the panel."""
    errors: Float[Array, " panels"]
    """The likely error in a value."""

    @classmethod
    def of(cls, factors: Sequence[Factor], count: int) -> "Panels":
        """The product of `factors`, up to a constant. The first must be included."""
        parts = [(f, Summand.of(f), included) for f, included in factors]
        poles = [f.loc - 1j * f.scale * summand.poles() for f, summand, _ in parts]
        poles = [
            jnp.where(included, own, poles[0][0]) for own, (_, included) in zip(poles, factors, strict=True)
        ]
        codegree = jnp.stack([jnp.where(included, f.codegree, 0) for f, included in factors]).sum()
        edges = _edges(jnp.concatenate(poles), codegree, count)
        points = edges[:-1, None] + jnp.diff(edges)[:, None] * (1 + _NODES) / 2
        values = jnp.ones_like(points)
        for f, summand, included in parts:
            factor = summand.at(1j * (points.ravel() - f.loc) / f.scale).real
            values *= jnp.where(included, factor.reshape(points.shape), 1)
        series = values @ _TO_CHEBYSHEV
        return cls(edges, series @ _TO_POWERS, jnp.abs(series[:, -2:]).sum(1))

    def at(
        self, panel: Int[Array, "*batch"], x: Float[Array, "*batch points"]
    ) -> Float[Array, "*batch points"]:
        left = self.edges[panel][..., None]
        width = self.edges[panel + 1][..., None] - left
        u = jnp.clip(2 * (x - left) / jnp.where(width > 0, width, 1) - 1, -1, 1)
        coefficients = self.coefficients[panel]
        value = coefficients[..., -1:]
        for power in range(_TERMS - 2, -1, -1):
            value = value * u + coefficients[..., power : power + 1]
        return value


def _edges(poles: Complex[Array, " poles"], codegree: Float[Array, ""], count: int) -> Float[Array, " edges"]:
    """Walk the line once to count the steps, and again to share them out among the panels."""
    span = jnp.ptp(poles.real) + jnp.abs(poles.imag).max()
    reach = span * _LEFT_OUT ** (-1 / (codegree - 1))
    first = poles.real.min() - reach
    last = poles.real.max() + reach

    def pace(x: Array) -> Array:
        # Beside a pole narrower than a rounding of `x`, the walk must still move.
        step = jnp.maximum(_PACE * jnp.abs(x - poles).min(), jnp.finfo(float).eps * jnp.abs(x))
        return jnp.minimum(x + step, last)

    paces, _ = control.while_loop(
        lambda state: (state[0] < _MOST_PACES) & (state[1] < last),
        lambda state: (state[0] + 1, pace(state[1])),
        (jnp.int32(0), first),
    )

    def cross(x: Array, _: None) -> tuple[Array, Array]:
        return control.fori_loop(0, -(-paces // count), lambda _, x: pace(x), x), x

    return jnp.where(paces < _MOST_PACES, control.scan(cross, first, length=count + 1)[1], jnp.nan)
