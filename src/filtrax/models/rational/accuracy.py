"""How much of the rational filter's answer is rounding, or the work of its cuts.

An observation far in a tail raises a mode there whose weight is in error. It may be too light to matter,
until later observations agree with it and multiply it up. So each step's error is followed as a rough
filter of its own, started at that step's observation and weighed against the real one. Likewise an
observation that draws the law far away leaves a mode behind, which later ones may return to.
Once it lies within the real one's bulk, later data multiply both alike, and it is followed no further.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.arrays import ratio, select
from filtrax.core.status import Fault, first_of, flag
from filtrax.distributions.rational import calculus
from filtrax.distributions.rational.calculus import Realisation
from filtrax.distributions.rational.moments import Moments
from filtrax.distributions.rational.reduction import NEGLIGIBLE

_FOLLOWED = 10
# A rough filter predicts worse than the mode it stands for, so its weight runs low.
_SAFETY = 10.0
# An error in the bulk of the law is merged with it only if the law is at most this many times as wide.
_MOST_WIDER = 10.0
# A pole is rounded in proportion to its distance, and a cut's weak states multiply that by thousands.
_SPLIT_ROUNDING = 2e-12


class Loss(NamedTuple):
    """A relative error, and the size of the cut that went into it."""

    error: Float[Array, "*batch"]
    cut: Float[Array, "*batch"]

    def or_worse(self, other: "Loss") -> "Loss":
        return select((other.error > self.error) | jnp.isnan(other.error), other, self)

    def only_if(self, applies: Bool[Array, "*batch"]) -> "Loss":
        return self._replace(error=jnp.where(applies, self.error, 0))

    def fault(
        self, dropped: Float[Array, "*batch"], tolerance: float, tail_tolerance: float
    ) -> Int[Array, "*batch"]:
        lost = ~(self.error <= tail_tolerance)
        # A tail that the cut has spoilt is mended by a higher order; one that rounding has, is not.
        too_small = (dropped > tolerance) | (lost & (self.cut > 10 * NEGLIGIBLE))
        return first_of(flag(too_small, Fault.CAPACITY), flag(lost, Fault.PRECISION))


def with_rounding(cut: Float[Array, ""]) -> Float[Array, ""]:
    """The error in a law that was cut by so much, as a share of its peak."""
    return cut + NEGLIGIBLE / 10


def tail_loss(f: Realisation, g: Realisation, integral: Float[Array, ""], cut: Float[Array, ""]) -> Loss:
    """An estimate of the error in the `integral` of `f * g`.

    Far out, a density is the small real part of a summand that falls only as `1 / x`. Whatever share
    of the summand is in error, that share of its size is the density's error.
    """
    distance = jnp.abs(f.loc - g.loc) + f.scale + g.scale
    return Loss(with_rounding(cut) / (math.pi * distance * jnp.where(integral > 0, integral, 0)), cut)


def split_error(f: Realisation, g: Realisation) -> Float[Array, ""]:
    """The relative error that a cut of `f * g` leaves in its two modes, from their distance alone."""
    return _SPLIT_ROUNDING * jnp.abs(f.loc - g.loc) / jnp.maximum(f.scale, g.scale)


def law_fault(law: Realisation, moments: Moments, cut: Float[Array, ""]) -> Int[Array, ""]:
    """Whether a law, or a moment that it has, is lost. `cut` is the largest that went into it."""
    finite = jnp.stack([jnp.isfinite(part).all() for part in law[:5]]).all()
    lost = moments.lost(law.codegree)
    return first_of(
        flag(~finite, Fault.NOT_FINITE),
        flag(lost & (cut > 10 * NEGLIGIBLE), Fault.CAPACITY),
        flag(lost, Fault.PRECISION),
    )


class CarriedErrors(NamedTuple):
    """The heaviest errors so far. Each lies as the last process `noise` would, at its own place and width."""

    losses: Loss
    loc: Float[Array, " followed"]
    scale: Float[Array, " followed"]
    noise: Realisation
    merged: Loss
    """The sum of those that can grow no more."""

    @classmethod
    def none(cls, noise: Realisation) -> "CarriedErrors":
        zeros = jnp.zeros(_FOLLOWED)
        return cls(Loss(zeros, zeros), zeros, zeros + 1, noise, Loss(zeros[0], zeros[0]))

    @property
    def heaviest_cut(self) -> Float[Array, ""]:
        return self.losses.cut[self.losses.error.argmax()]

    def advanced(self, transition: Float[Array, ""], noise: Realisation) -> "CarriedErrors":
        loc = transition * self.loc + noise.loc
        scale = jnp.hypot(transition * self.scale, noise.scale)
        return CarriedErrors(self.losses, loc, scale, noise, self.merged)

    def merged_into(self, law: Realisation) -> "CarriedErrors":
        """Followed on, a rough filter that happened to suit the data would outgrow the real one for ever."""
        wider = jnp.maximum(law.scale / self.scale, 1)
        within = (jnp.abs(self.loc - law.loc) < law.scale) & (wider < _MOST_WIDER)
        errors = jnp.where(within, wider * self.losses.error, 0)
        heaviest = self.merged.or_worse(Loss(errors.max(), self.losses.cut[errors.argmax()]))
        merged = heaviest._replace(error=self.merged.error + errors.sum())
        return self._replace(losses=self.losses.only_if(~within), merged=merged)

    def weighed_by(self, g: Realisation, integral: Float[Array, ""]) -> Float[Array, " followed"]:
        """Roughly each one's share of the law times `g`, a product that has this integral."""
        # Seen from off the real line, `g` is blurred over the error's width.
        places = (self.scale + 1j * (self.loc - g.loc)) / g.scale
        values = jax.vmap(lambda s: g.c @ jnp.linalg.solve(s * jnp.eye(len(g.a)) - g.a, g.b))(places)
        return self.losses.error * jnp.abs(values.real / (math.pi * g.scale * integral))

    def corrected(
        self, prior: Realisation, likelihood: Realisation, evidence: Float[Array, ""], cut: Float[Array, ""]
    ) -> tuple["CarriedErrors", Loss, tuple[Array, Array]]:
        """Weigh each by an observation, whose own two errors replace the lightest.

        Also gives the total, and the weights and places of the earlier ones.
        """

        def update(loc: Array, scale: Array) -> tuple[Array, Array, Array]:
            joint = calculus.product(self.noise._replace(loc=loc, scale=scale), likelihood)
            mass = calculus.mass(joint)
            shift = ratio((joint.c @ joint.a @ joint.b).imag, mass)
            spread = -ratio((joint.c @ joint.a @ joint.a @ joint.b).real, mass) - shift**2
            # Between two modes, or in rounding, the variance is no guide to the width.
            return jnp.abs(mass), loc + scale * shift, scale * jnp.sqrt(jnp.clip(spread, 0, 1))

        masses, loc, scale = jax.vmap(update)(self.loc, self.scale)
        errors = self.losses.error * masses / jnp.abs(evidence)
        cuts = self.losses.cut
        carried = Loss(_SAFETY * errors.sum(), cuts[errors.argmax()])
        fresh = tail_loss(prior, likelihood, evidence, cut)
        # The likelihood is never cut, and is a formula whose rounding needs no margin.
        left_behind = tail_loss(prior, likelihood, _SAFETY * evidence, jnp.zeros_like(cut))
        lightest = jnp.arange(_FOLLOWED) == errors.argmin()
        next_lightest = jnp.arange(_FOLLOWED) == jnp.where(lightest, jnp.inf, errors).argmin()
        following = Loss(errors, cuts), loc, scale
        following = select(lightest, (fresh, likelihood.loc, likelihood.scale), following)
        following = select(next_lightest, (left_behind, prior.loc, prior.scale), following)
        carried = carried.or_worse(self.merged._replace(error=_SAFETY * self.merged.error))
        return CarriedErrors(*following, self.noise, self.merged), fresh.or_worse(carried), (errors, loc)
