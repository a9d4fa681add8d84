"""The mean and spread of a product, from its two factors.

The product's own realisation gives them as differences of huge terms if one factor is much wider than the
other, or far from it. But `x ** k` times either factor is rational with the same poles, so a moment is an
overlap, and the power can go on whichever factor suffers less from it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from filtrax.core.arrays import select
from filtrax.distributions.rational import calculus
from filtrax.distributions.rational.calculus import Realisation

# The share of a mean or a variance that may be error. A mean is measured against the spread.
_MOST_ERROR = 1e-3
# A weight of Cauchy tail up to this many times the error in its factor is itself error.
_NO_TAIL = 100.0


class Moments(NamedTuple):
    """If the law's tails are Cauchy's, these are finite but mean nothing."""

    mean: Float[Array, ""]
    std: Float[Array, ""]
    doubt: Float[Array, ""]
    """The root of the likely error in the variance. Roots overflow later than the squares would."""

    @classmethod
    def of(cls, f: Realisation) -> "Moments":
        """From the realisation alone, which does for a law that has been through no filter."""
        _, first, second = calculus.markov_parameters(f, 3) / calculus.mass(f)
        std = f.scale * jnp.sqrt(jnp.abs(second.real + first.imag**2))
        doubt = f.scale * jnp.sqrt(jnp.finfo(float).eps * jnp.abs(f.c) @ jnp.abs(f.a) @ jnp.abs(f.a @ f.b))
        return cls(f.loc + f.scale * first.imag, std, doubt)

    def mapped(self, factor: Float[Array, ""], noise: Realisation) -> "Moments":
        """Those of `factor * x + noise`."""
        added = Moments.of(noise)
        mean, std, doubt = (jnp.where(factor == 0, 0, factor * part) for part in self)
        return Moments(mean + added.mean, jnp.hypot(std, added.std), jnp.hypot(doubt, added.doubt))

    def with_strays(self, weights: Float[Array, " strays"], places: Float[Array, " strays"]) -> "Moments":
        """Allowing for errors of these weights in the law, at these places."""
        reach = jnp.where(weights == 0, 0, jnp.sqrt(weights) * jnp.abs(places - self.mean)).max()
        return self._replace(doubt=jnp.hypot(self.doubt, reach))

    def with_error(self, share: Float[Array, ""]) -> "Moments":
        """Allowing for an error of this share of the variance."""
        return self._replace(doubt=jnp.hypot(self.doubt, jnp.sqrt(share) * self.std))

    def lost(self, codegree: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether they exist, and yet these are not to be trusted."""
        return (codegree > 2) & ~((self.doubt <= math.sqrt(_MOST_ERROR) * self.std) & ~jnp.isnan(self.mean))


def of_product(f: Realisation, g: Realisation, error: Float[Array, ""]) -> tuple[Moments, Float[Array, ""]]:
    """Those of `f * g`, and its integral. Each factor has mass one, and is out by `error` of its peak."""
    pairing = calculus.pairing(f, g)
    integral = (f.c @ pairing @ g.c.conj()).real / math.pi
    distance = jnp.abs(f.loc - g.loc) + f.scale + g.scale
    loss = error / (math.pi * distance * jnp.abs(integral))

    def with_powers_on(one: Realisation, other: Complex[Array, " n"]) -> Moments:
        row = one.c @ one.a
        reach = jnp.abs(one.a).max()
        # The square of `x` times a Cauchy tail tends to a constant, which no realisation holds.
        tail = -(row @ one.b).real
        absent = (one.codegree > 2) & (jnp.abs(tail) <= _NO_TAIL * error * reach)
        # A cut can leave such a tail in place of a very wide part, which ended somewhere unknown.
        tail_error = jnp.where(absent, 0, jnp.where(one.codegree > 2, jnp.abs(tail), error * reach))
        total = math.pi * integral
        mean = (row @ other).imag / total
        var = (jnp.where(absent, 0, tail) / one.scale - (row @ one.a @ other).real) / total - mean**2
        var_error = loss * (reach**2 + mean**2) + tail_error / (one.scale * jnp.abs(total))
        std, doubt = (one.scale * jnp.sqrt(jnp.maximum(part, 0)) for part in (var, var_error))
        return Moments(one.loc + one.scale * mean, std, doubt)

    on_f = with_powers_on(f, pairing @ g.c.conj())
    on_g = with_powers_on(g, (f.c @ pairing).conj())
    return select((on_g.doubt < on_f.doubt) | jnp.isnan(on_f.doubt), on_g, on_f), integral
