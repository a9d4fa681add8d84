"""The rational filter: multiply by the likelihood, convolve with the noise, and cut the order back.

The cut has no usable derivative, so nothing differentiates through it. The likelihood of later data is a
rational function too, which a backward filter gives. With the two messages held, the log-likelihood's
gradient is the sum of each single step's, and their product is the smoother.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from filtrax.core.arrays import ratio, select, take
from filtrax.core.derivatives import with_no_derivative
from filtrax.core.distribution import Distribution
from filtrax.core.protocols import Adjoint, Checked, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.core.status import Fault
from filtrax.core.time_loops import map_times, scan_times
from filtrax.distributions.rational import RationalDensity, calculus
from filtrax.distributions.rational.calculus import Realisation
from filtrax.distributions.rational.reduction import reduced
from filtrax.models.rational.accuracy import CarriedErrors, Loss, tail_loss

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


class Belief(NamedTuple):
    """A law of the state, what its last cut dropped, and the errors that later data could multiply."""

    law: Realisation
    dropped: Float[Array, ""]
    errors: CarriedErrors


class BackwardMessage(NamedTuple):
    """The likelihood of the data from some time on, as a function of the state then, up to a factor."""

    law: Realisation
    flat: Bool[Array, ""]
    dropped: Float[Array, ""]
    loss: Loss


class RationalRecursion(Recursion, Smoother, Adjoint):
    initial: Realisation
    constant: dict[str, Any]
    varying: dict[str, Any]
    order: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    tail_tolerance: float = eqx.field(static=True)
    initial_is_standard: bool = eqx.field(static=True)
    """Whether it is Student's t, whose realisation is minimal and in its own frame."""

    @property
    def traits(self) -> Traits:
        advice = (
            (Fault.CAPACITY, f"the order is {self.order}; raise it with method=Exact(capacity=...)"),
            (
                Fault.PRECISION,
                "an outlier or a change of level is too far into a light tail; "
                "use fewer degrees of freedom, or mark an outlier NaN",
            ),
        )
        return Traits(drops_mass=True, has_hessian=False, advice=advice)

    def schedule(self) -> PyTree:
        return self.varying

    def start(self) -> Belief:
        noise = self._at(take(self.varying, 0)).process_noise
        if self.initial_is_standard and len(self.initial.a) <= self.order:  # a cut is slow to compile
            law = calculus.padded(with_no_derivative(self.initial, None, _ONLY_LOGLIK), self.order)
            return Belief(law, jnp.zeros(()), CarriedErrors.none(noise))
        return Belief(*_cut(self.initial, self.order), CarriedErrors.none(noise))

    def update(self, belief: Belief, data: StepData) -> tuple[Belief, Evidence]:
        prior, dropped, errors = belief
        now = self._at(data.coefficients)
        observed = ~jnp.isnan(data.y)
        likelihood = _likelihood(now, data.y, prior)
        joint = _weighed(prior, likelihood, observed)
        evidence = calculus.mass(joint)
        loglik = jnp.where(observed, jnp.log(evidence / jnp.abs(now.observation)), 0)
        weighed, loss = errors.corrected(
            likelihood, evidence, tail_loss(prior, likelihood, evidence, dropped)
        )
        filtered = Belief(calculus.normalised(joint), dropped, select(observed, weighed, errors))
        return with_no_derivative(
            (filtered, Evidence(loglik, *self._fault_and_error(dropped, loss.only_if(observed)))),
            None,
            _ONLY_LOGLIK,
        )

    def predict(self, belief: Belief, data: StepData) -> Belief:
        now = self._at(data.coefficients)
        errors = belief.errors.advanced(now.transition, now.process_noise)
        return Belief(*_cut(_advanced(belief.law, now), self.order), errors)

    def state_law(self, belief: Belief) -> Distribution:
        return RationalDensity.of(belief.law)

    def observation_law(self, belief: Belief, data: StepData) -> Distribution:
        now = self._at(data.coefficients)
        return RationalDensity.of(
            calculus.convolution(calculus.affine(belief.law, now.observation), now.observation_noise)
        )

    def smooth(self, forward: Forward) -> Checked:
        def combine(
            record: tuple[Realisation, BackwardMessage, StepData],
        ) -> tuple[Realisation, Array, Array]:
            filtered, later, data = record
            ahead, flat = _pulled_back(later, self._at(data.coefficients), filtered, filtered.scale)
            ahead, cut = _cut(ahead, self.order) if len(ahead.a) > self.order else (ahead, jnp.zeros(()))
            # The product stays whole: a far mode too light to survive a cut can carry the variance.
            joint = _weighed(filtered, ahead, ~flat)
            cut = jnp.where(flat, 0, cut)
            loss = tail_loss(filtered, ahead, calculus.mass(joint), cut + later.dropped)
            loss = loss.or_worse(later.loss).only_if(~flat)
            return calculus.normalised(joint), *self._fault_and_error(jnp.maximum(cut, later.dropped), loss)

        records = forward.filtered.law, self._backward(forward)[1], forward.data
        laws, faults, errors = map_times(forward.data, combine, records)
        return Checked(RationalDensity.of(laws), faults, errors)

    def messages(self, forward: Forward) -> tuple[Realisation, BackwardMessage, BackwardMessage, Array]:
        def is_sound(later: BackwardMessage) -> Array:
            # With room to spare, so that a likelihood that only just passes still has a gradient.
            return (
                (later.dropped <= 1e3 * self.tolerance) & (later.loss.error <= 10 * self.tail_tolerance)
            ).all()

        first, later = self._backward(forward)
        return forward.predicted.law, first, later, jnp.where(is_sound(first) & is_sound(later), 1, jnp.nan)

    def surrogate(
        self, messages: tuple[Realisation, BackwardMessage, BackwardMessage, Array], data: StepData
    ) -> Float[Array, ""]:
        def term(record: tuple[Realisation, BackwardMessage, Array, PyTree]) -> Array:
            prior, later, y, now = record
            now = self._at(now)
            joint = _weighed(prior, _likelihood(now, y, prior), ~jnp.isnan(y))
            return jnp.log(_overlap(_advanced(joint, now), later)) - jnp.where(
                jnp.isnan(y), 0, jnp.log(jnp.abs(now.observation))
            )

        predicted, first, later, sound = messages
        y = data.y
        schedule = data.coefficients
        steps = map_times(data, jax.checkpoint(term, prevent_cse=False), (predicted, later, y, schedule))
        return sound * (steps.sum() + jnp.log(_overlap(self.initial, first)))

    def _backward(self, forward: Forward) -> tuple[BackwardMessage, BackwardMessage]:
        """The message from the first time on; and for each time, that from the next."""

        def step_back(
            later: BackwardMessage, record: tuple[StepData, Belief]
        ) -> tuple[BackwardMessage, BackwardMessage]:
            data, predicted = record
            return self._absorb(
                later, self._at(data.coefficients), data.y, predicted.law, predicted.dropped
            ), later

        zero = jnp.zeros(())
        nothing = BackwardMessage(forward.final.law, jnp.array(True), zero, Loss(zero, zero))
        return scan_times(forward.data, step_back, nothing, (forward.data, forward.predicted), reverse=True)

    def _absorb(
        self,
        later: BackwardMessage,
        now: Coefficients,
        y: Array,
        prior: Realisation,
        prior_cut: Array | float,
    ) -> BackwardMessage:
        """The message one time earlier."""
        later, now, y, prior = jax.lax.stop_gradient((later, now, y, prior))
        likelihood = _likelihood(now, y, prior)
        missing = jnp.isnan(y)
        # However narrow the prior, the gradient in its place needs the slope of all that `y` does not swamp.
        seen = ratio(now.observation_noise.scale, jnp.abs(now.observation))
        width = jnp.maximum(prior.scale, jnp.where(missing, later.law.scale + now.process_noise.scale, seen))
        ahead, flat = _pulled_back(later, now, prior, width)
        both = _weighed(likelihood, ahead, ~flat)
        law, dropped = _cut(select(missing, calculus.padded(ahead, len(both.a)), both), self.order)
        # An error in either message counts by what the other makes of it.
        loss = tail_loss(prior, law, calculus.overlap(prior, law), dropped + prior_cut).or_worse(
            tail_loss(likelihood, ahead, calculus.mass(both), later.dropped).only_if(~missing & ~flat)
        )
        flat &= missing
        return BackwardMessage(law, flat, jnp.where(flat, 0, dropped), loss.only_if(~flat))

    def _fault_and_error(
        self, dropped: Float[Array, ""], loss: Loss
    ) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """The fault, and the error to report."""
        return loss.fault(dropped, self.tolerance, self.tail_tolerance), jnp.maximum(dropped, loss.error)

    def _at(self, now: PyTree) -> Coefficients:
        return Coefficients(**self.constant, **now)


def _cut(f: Realisation, order: int) -> tuple[Realisation, Float[Array, ""]]:
    law, dropped = reduced(with_no_derivative(f, None, _ONLY_LOGLIK), order)
    return calculus.normalised(law), dropped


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


def _pulled_back(
    later: BackwardMessage, now: Coefficients, frame: Realisation, width: Float[Array, ""]
) -> tuple[Realisation, Bool[Array, ""]]:
    """A message about the next state, as one about this state; and whether it is flat over `width`.

    A flat one gets a harmless stand-in.
    """
    blurred = calculus.convolution(later.law, calculus.affine(now.process_noise, -1.0))
    flat = later.flat | (jnp.abs(now.transition) * width <= _FORGOTTEN * blurred.scale)
    stand_in = blurred._replace(loc=frame.loc, scale=frame.scale)
    return select(flat, stand_in, calculus.affine(blurred, 1 / jnp.where(flat, 1, now.transition))), flat


def _overlap(f: Realisation, later: BackwardMessage) -> Float[Array, ""]:
    stand_in = later.law._replace(loc=jax.lax.stop_gradient(f.loc), scale=jax.lax.stop_gradient(f.scale))
    return jnp.where(
        later.flat, calculus.mass(f), calculus.overlap(f, select(later.flat, stand_in, later.law))
    )
