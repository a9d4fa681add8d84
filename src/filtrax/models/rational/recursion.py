"""The rational filter: multiply by the likelihood, convolve with the noise, and cut the order back.

The cut has no usable derivative, so nothing differentiates through it. The likelihood of later data is a
rational function too, which a backward filter gives. With the two messages held, the log-likelihood's
gradient is the sum of each single step's, and their product is the smoother.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from filtrax.core.arrays import select, take, with_no_derivative
from filtrax.core.distribution import Distribution
from filtrax.core.recursion import Evidence, Forward, Recursion, Smoothed, Tick
from filtrax.core.status import Advice, Fault, first_of, flag
from filtrax.distributions.rational import RationalDensity, calculus
from filtrax.distributions.rational.calculus import Realisation
from filtrax.distributions.rational.reduction import NEGLIGIBLE, reduced

_ONLY_LOGLIK = (
    "of the rational filter's results, only loglik(model, y) has a derivative, and only a first one"
)
# A transition that narrows the state to this share of the next one's spread tells nothing of it.
_FORGOTTEN = 1e-9


class Coefficients(NamedTuple):
    transition: Float[Array, ""]
    process_noise: Realisation
    observation: Float[Array, ""]
    observation_noise: Realisation


class Reduced(NamedTuple):
    """A prediction, and what cutting its order cost."""

    law: Realisation
    dropped: Float[Array, ""]


class Later(NamedTuple):
    """The likelihood of the data from some time on, as a function of the state then, up to a factor."""

    law: Realisation
    flat: Bool[Array, ""]


class RationalRecursion(Recursion):
    initial: Realisation
    constant: dict[str, Any]
    varying: dict[str, Any]
    order: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    tail_tolerance: float = eqx.field(static=True)

    @property
    def advice(self) -> Advice:
        return (
            (Fault.CAPACITY, f"the order is {self.order}; raise it with method=Exact(capacity=...)"),
            (
                Fault.PRECISION,
                "the observation is too far into a light tail; use fewer degrees of freedom, or mark it NaN",
            ),
        )

    @property
    def has_adjoint(self) -> bool:
        return True

    @property
    def has_hessian(self) -> bool:
        return False

    @property
    def drops_mass(self) -> bool:
        return True

    def schedule(self) -> PyTree:
        return self.varying

    def start(self) -> Reduced:
        return _cut(self.initial, self.order)

    def correct(self, belief: Reduced, digest: Tick) -> tuple[Realisation, Evidence]:
        prior, now, observed = belief.law, self._at(digest.now), ~jnp.isnan(digest.y)
        likelihood = _likelihood(now, digest.y, prior)
        joint = _weighed(prior, likelihood, observed)
        evidence = calculus.mass(joint)
        loglik = jnp.where(observed, jnp.log(evidence / jnp.abs(now.observation)), 0)
        error = jnp.where(observed, _tail_error(prior, likelihood, evidence, belief.dropped), 0)
        cramped, lost = belief.dropped > self.tolerance, ~(error <= self.tail_tolerance)
        # A tail that the cut has spoilt is mended by a higher order; one that rounding has, is not.
        cramped |= lost & (belief.dropped > 10 * NEGLIGIBLE)
        fault = first_of(flag(cramped, Fault.CAPACITY), flag(lost, Fault.PRECISION))
        return with_no_derivative(
            (calculus.normalised(joint), Evidence(loglik, fault, jnp.maximum(belief.dropped, error))),
            None,
            _ONLY_LOGLIK,
        )

    def predict(self, belief: Realisation, tick: Tick) -> Reduced:
        return _cut(_advanced(belief, self._at(tick.now)), self.order)

    def state_law(self, belief: Reduced | Realisation) -> Distribution:
        return RationalDensity.of(belief.law if isinstance(belief, Reduced) else belief)

    def observation_law(self, belief: Reduced, tick: Tick) -> Distribution:
        now = self._at(tick.now)
        return RationalDensity.of(
            calculus.convolution(calculus.affine(belief.law, now.observation), now.observation_noise)
        )

    def smooth(self, forward: Forward) -> Smoothed:
        def combine(record: tuple[Realisation, Later, Tick]) -> tuple[Realisation, Array]:
            filtered, later, tick = record
            ahead = _pulled_back(later, self._at(tick.now), filtered)
            joint = _weighed(filtered, ahead.law, ~ahead.flat)
            law, dropped = _cut(joint, len(filtered.a))
            return law, jnp.maximum(
                dropped,
                jnp.where(ahead.flat, 0, _tail_error(filtered, ahead.law, calculus.mass(joint), 0.0))
                * self.tolerance
                / self.tail_tolerance,
            )

        later, dropped = self._backward(forward)
        laws, cuts = jax.lax.map(combine, (forward.filtered, later, forward.ticks))
        dropped = jnp.maximum(dropped, cuts)
        return Smoothed(
            jax.vmap(self.state_law)(laws), flag(~(dropped <= self.tolerance), Fault.CAPACITY), dropped
        )

    def messages(self, forward: Forward) -> tuple[Realisation, Later, Array]:
        later, dropped = self._backward(forward)
        return forward.predicted.law, later, jnp.where((dropped <= 1e3 * self.tolerance).all(), 1, jnp.nan)

    def surrogate(
        self, messages: tuple[Realisation, Later, Array], y: Float[Array, " time"]
    ) -> Float[Array, ""]:
        def term(record: tuple[Realisation, Later, Array, PyTree]) -> Array:
            prior, later, y, now = record
            now = self._at(now)
            joint = _weighed(prior, _likelihood(now, y, prior), ~jnp.isnan(y))
            return jnp.log(_meeting(_advanced(joint, now), later)) - jnp.where(
                jnp.isnan(y), 0, jnp.log(jnp.abs(now.observation))
            )

        predicted, later, sound = messages
        schedule = take(self.varying, slice(len(y)))
        steps = jax.lax.map(jax.checkpoint(term, prevent_cse=False), (predicted, later, y, schedule))
        first, _ = jax.lax.stop_gradient(
            self._absorb(take(later, 0), self._at(take(schedule, 0)), y[0], self.initial)
        )
        return sound * (steps.sum() + jnp.log(_meeting(self.initial, first)))

    def _backward(self, forward: Forward) -> tuple[Later, Float[Array, " time"]]:
        """For each time, the message from the next time on; and what cutting it cost."""

        def retreat(
            state: tuple[Later, Array], record: tuple[Tick, Realisation]
        ) -> tuple[tuple[Later, Array], tuple[Later, Array]]:
            tick, frame = record
            return self._absorb(state[0], self._at(tick.now), tick.y, frame), state

        nothing = Later(forward.final.law, jnp.array(True)), jnp.zeros(())
        return jax.lax.scan(retreat, nothing, (forward.ticks, forward.predicted.law), reverse=True)[1]

    def _absorb(self, later: Later, now: Coefficients, y: Array, frame: Realisation) -> tuple[Later, Array]:
        """The message one time earlier."""
        later, now, y, frame = jax.lax.stop_gradient((later, now, y, frame))
        ahead, likelihood, missing = _pulled_back(later, now, frame), _likelihood(now, y, frame), jnp.isnan(y)
        both = _weighed(likelihood, ahead.law, ~ahead.flat)
        law, dropped = _cut(select(missing, calculus.padded(ahead.law, len(both.a)), both), self.order)
        return Later(law, missing & ahead.flat), dropped

    def _at(self, now: PyTree) -> Coefficients:
        return Coefficients(**self.constant, **now)


def _cut(f: Realisation, order: int) -> Reduced:
    law, dropped = reduced(with_no_derivative(f, None, _ONLY_LOGLIK), order)
    return Reduced(calculus.normalised(law), dropped)


def _advanced(f: Realisation, now: Coefficients) -> Realisation:
    return calculus.convolution(calculus.affine(f, now.transition), now.process_noise)


def _likelihood(now: Coefficients, y: Array, frame: Realisation) -> Realisation:
    """The law of `(y - noise) / observation`. A missing `y` is replaced by an ordinary one."""
    ordinary = jax.lax.stop_gradient(now.observation * frame.loc + now.observation_noise.loc)
    y = jnp.where(jnp.isnan(y), ordinary, y)
    return calculus.affine(now.observation_noise, -1 / now.observation, y / now.observation)


def _weighed(f: Realisation, g: Realisation, applies: Array) -> Realisation:
    joint = calculus.product(f, g)
    return select(applies, joint, calculus.padded(f, len(joint.a)))


def _pulled_back(later: Later, now: Coefficients, frame: Realisation) -> Later:
    """A message about the next state, as one about this state. A flat one gets a harmless stand-in."""
    blurred = calculus.convolution(later.law, calculus.affine(now.process_noise, -1.0))
    flat = later.flat | (jnp.abs(now.transition) * frame.scale <= _FORGOTTEN * blurred.scale)
    stand_in = blurred._replace(loc=frame.loc, scale=frame.scale)
    return Later(
        select(flat, stand_in, calculus.affine(blurred, 1 / jnp.where(flat, 1, now.transition))), flat
    )


def _meeting(f: Realisation, later: Later) -> Float[Array, ""]:
    stand_in = later.law._replace(loc=jax.lax.stop_gradient(f.loc), scale=jax.lax.stop_gradient(f.scale))
    return jnp.where(
        later.flat, calculus.mass(f), calculus.overlap(f, select(later.flat, stand_in, later.law))
    )


def _tail_error(f: Realisation, g: Realisation, evidence: Array, dropped: Array | float) -> Float[Array, ""]:
    """An estimate of the relative error in the integral of `f * g`.

    Far out, a density is the small real part of a summand that falls only as `1 / x`. Whatever share
    of the summand is in error, that share of its size is the density's error.
    """
    distance = jnp.abs(f.loc - g.loc) + f.scale + g.scale
    return (dropped + NEGLIGIBLE / 10) / (math.pi * distance * jnp.where(evidence > 0, evidence, 0))
