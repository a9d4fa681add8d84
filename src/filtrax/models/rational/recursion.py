"""The rational filter: multiply by the likelihood, convolve with the noise, and cut the order back.

The cut has no usable derivative, so nothing differentiates through it. The likelihood of later data is a
rational function too, which a backward filter gives. With the two messages held, the log-likelihood's
gradient is the sum of each single step's, and their product is the smoother.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from filtrax.core.arrays import select, take
from filtrax.core.derivatives import with_no_derivative
from filtrax.core.distribution import Distribution
from filtrax.core.protocols import Adjoint, Checked, CheckedLaws, Imputer, PathSampler, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.core.scan import map_independent
from filtrax.core.status import Fault, first_of, flag
from filtrax.core.time_loops import map_times, scan_times
from filtrax.distributions.rational import calculus
from filtrax.distributions.rational.calculus import Realisation
from filtrax.distributions.rational.density import with_moments
from filtrax.distributions.rational.moments import Moments, of_product
from filtrax.distributions.rational.reduction import reduced
from filtrax.models.rational.accuracy import (
    CarriedErrors,
    Loss,
    law_fault,
    split_error,
    tail_loss,
    with_rounding,
)
from filtrax.models.rational.paths import draws_before

_ONLY_LOGLIK = (
    "of the rational filter's results, only loglik(model, y) has a derivative, and only a first one"
)
# A transition that narrows the state to this share of the next one's spread tells nothing of it.
_FORGOTTEN = 1e-9
# A message this many times as wide as the state is as good as flat, but for the moments that it lets exist.
_WIDEST = 1e20
# On an accelerator. Each time works on matrices of up to a megabyte or so.
_TIMES_AT_ONCE = 128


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
    moments: Moments


class BackwardMessage(NamedTuple):
    """The likelihood of the data from some time on, as a function of the state then, up to a factor."""

    law: Realisation
    flat: Bool[Array, ""]
    dropped: Float[Array, ""]
    stretch: Float[Array, ""]
    """The logarithm of how much wider it truly is than `law`. A long gap would overflow the scale itself."""


class Absorbed(NamedTuple):
    """The message once it has taken in one more observation, and the errors of that product."""

    message: BackwardMessage
    flat: Bool[Array, ""]
    """Whether the data after this observation says nothing."""
    loss: Loss
    split: Float[Array, ""]

    def loss_with(self, predicted: Belief, overlap: Float[Array, ""]) -> Loss:
        """An error in either message counts by what the other makes of it."""
        message = self.message
        loss = tail_loss(predicted.law, message.law, overlap, message.dropped + predicted.dropped)
        return loss.or_worse(self.loss).only_if(~message.flat)


class RationalRecursion(Recursion, CheckedLaws, Smoother, PathSampler, Adjoint, Imputer):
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
        moments = Moments.of(self.initial)
        if self.initial_is_standard and len(self.initial.a) <= self.order:  # a cut is slow to compile
            law = calculus.padded(with_no_derivative(self.initial, None, _ONLY_LOGLIK), self.order)
            return Belief(law, jnp.zeros(()), CarriedErrors.none(noise), moments)
        return Belief(*_cut(self.initial, self.order), CarriedErrors.none(noise), moments)

    def update(self, belief: Belief, data: StepData) -> tuple[Belief, Evidence]:
        prior, dropped, errors, moments = belief
        now = self._at(data.coefficients)
        observed = ~jnp.isnan(data.y)
        likelihood = _likelihood(now, data.y, prior)
        joint = _weighed(prior, likelihood, observed)
        evidence = calculus.mass(joint)
        loglik = jnp.where(observed, jnp.log(evidence / jnp.abs(now.observation)), 0)
        weighed, loss, strays = errors.corrected(prior, likelihood, evidence, dropped)
        updated = of_product(prior, likelihood, with_rounding(dropped))[0].with_strays(*strays)
        filtered = Belief(
            calculus.normalised(joint), dropped, *select(observed, (weighed, updated), (errors, moments))
        )
        return with_no_derivative(
            (filtered, Evidence(loglik, *self._fault_and_error(dropped, loss.only_if(observed)))),
            None,
            _ONLY_LOGLIK,
        )

    def predict(self, belief: Belief, data: StepData) -> Belief:
        now = self._at(data.coefficients)
        law, dropped = _cut(_advanced(belief.law, now), self.order)
        errors = belief.errors.advanced(now.transition, now.process_noise).merged_into(law)
        return Belief(law, dropped, errors, belief.moments.mapped(now.transition, now.process_noise))

    def state_law(self, belief: Belief) -> Distribution:
        return with_moments(belief.law, belief.moments)

    def law_fault(self, belief: Belief) -> Int[Array, ""]:
        return law_fault(belief.law, belief.moments, jnp.maximum(belief.dropped, belief.errors.heaviest_cut))

    def observation_law(self, belief: Belief, data: StepData) -> Distribution:
        return self._seen(belief.law, belief.moments, data)

    def smooth(self, forward: Forward) -> Checked:
        return self._smoothed_laws(forward, lambda law, moments, _: with_moments(law, moments))

    def impute(self, forward: Forward) -> Checked:
        return self._smoothed_laws(forward, self._seen)

    def _seen(self, state: Realisation, moments: Moments, data: StepData) -> Distribution:
        now = self._at(data.coefficients)
        law = calculus.convolution(calculus.affine(state, now.observation), now.observation_noise)
        return with_moments(law, moments.mapped(now.observation, now.observation_noise))

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Checked:
        """No backward message is needed, and the filter has already weighed its errors by the later data."""

        def step_back(
            later: tuple[Array, Array], record: tuple[Realisation, Realisation, StepData]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            following, is_last = later
            prior, filtered, data = record
            now = self._at(data.coefficients)
            likelihood = _likelihood(now, data.y, prior)
            levels = jax.random.uniform(jax.random.fold_in(key, data.time), (count,), float, 1e-16)
            factors = (prior, True), (likelihood, ~jnp.isnan(data.y))
            transition = jnp.where(is_last, 0, now.transition)
            x, error = draws_before(following, levels, factors, filtered, transition, now.process_noise)
            return (x, jnp.array(False)), (x, flag(~(error <= self.tail_tolerance), Fault.PRECISION))

        start = jnp.zeros(count), jnp.array(True)
        records = forward.predicted.law, forward.filtered.law, forward.data
        paths, faults = scan_times(forward.data, step_back, start, records, reverse=True)[1]
        return Checked(paths.T, faults)

    def messages(self, forward: Forward) -> tuple[Realisation, BackwardMessage, BackwardMessage, Array]:
        def is_unsound(row: tuple[Absorbed, Belief]) -> Bool[Array, ""]:
            absorbed, predicted = row
            loss = absorbed.loss_with(predicted, calculus.overlap(predicted.law, absorbed.message.law))
            # With room to spare, so that a likelihood that only just passes still has a gradient.
            return ~(
                (absorbed.message.dropped <= 1e3 * self.tolerance) & (loss.error <= 10 * self.tail_tolerance)
            )

        first, later, absorbed = self._backward(forward)
        unsound = map_times(forward.data, is_unsound, jax.lax.stop_gradient((absorbed, forward.predicted)))
        return forward.predicted.law, first, later, jnp.where(unsound.any(), jnp.nan, 1)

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

    def _backward(self, forward: Forward) -> tuple[BackwardMessage, BackwardMessage, Absorbed]:
        """The message from the first time on; and each time's message, before and after it takes in `y`."""

        def step_back(
            later: BackwardMessage, record: tuple[StepData, Realisation]
        ) -> tuple[BackwardMessage, tuple[BackwardMessage, Absorbed]]:
            data, prior = record
            given = later, self._at(data.coefficients), data.y, prior
            absorbed = self._absorb(*jax.lax.stop_gradient(given))
            return absorbed.message, (later, absorbed)

        zero = jnp.zeros(())
        nothing = BackwardMessage(forward.final.law, jnp.array(True), zero, zero)
        records = forward.data, forward.predicted.law
        first, (later, absorbed) = scan_times(forward.data, step_back, nothing, records, reverse=True)
        return first, later, absorbed

    def _absorb(self, later: BackwardMessage, now: Coefficients, y: Array, prior: Realisation) -> Absorbed:
        likelihood = _likelihood(now, y, prior)
        missing = jnp.isnan(y)
        # However narrow the prior, the gradient in its place needs the slope of all that `y` does not swamp.
        seen = likelihood.scale + jnp.abs(likelihood.loc - prior.loc)
        width = jnp.maximum(prior.scale, jnp.where(missing, now.process_noise.scale, seen))
        ahead, flat, stretch = _pulled_back(later, now, prior, width)
        flat |= ~missing & (seen <= _FORGOTTEN * ahead.scale)
        both = _weighed(likelihood, ahead, ~flat)
        law, dropped = _cut(select(missing, calculus.padded(ahead, len(both.a)), both), self.order)
        empty = flat & missing
        return Absorbed(
            BackwardMessage(law, empty, jnp.where(empty, 0, dropped), jnp.where(missing & ~flat, stretch, 0)),
            flat,
            tail_loss(likelihood, ahead, calculus.mass(both), later.dropped).only_if(~missing & ~flat),
            jnp.where(missing | flat, 0, split_error(likelihood, ahead)),
        )

    def _smoothed_laws(
        self, forward: Forward, read: Callable[[Realisation, Moments, StepData], Any]
    ) -> Checked:
        """`read` of the law at each time given all the data. No time waits for another."""

        def at_time(row: tuple[Absorbed, Belief, Belief, StepData]) -> Checked:
            smoothed = self._smoothed(*jax.lax.stop_gradient(row[:3]))
            law, moments = smoothed.value
            return smoothed._replace(value=read(law, moments, row[3]))

        rows = self._backward(forward)[2], forward.predicted, forward.filtered, forward.data
        return map_independent(forward.data, at_time, rows, _TIMES_AT_ONCE)

    def _smoothed(self, absorbed: Absorbed, predicted: Belief, filtered: Belief) -> Checked:
        prior = predicted.law
        law, _, dropped, stretch = absorbed.message
        moments, integral = of_product(prior, law, with_rounding(dropped + predicted.dropped))
        moments = moments.with_strays(predicted.errors.weighed_by(law, integral), predicted.errors.loc)
        moments = moments.with_error(absorbed.split)
        # Cauchy tails give a variance in proportion to the width at which the message ends them.
        moments = moments._replace(std=moments.std * jnp.exp(jnp.where(prior.codegree > 2, 0, stretch / 2)))
        # The product stays whole: a far mode too light to survive a cut can carry the higher moments.
        joint = calculus.normalised(calculus.product(prior, law))
        size = max(len(joint.a), len(filtered.law.a))
        joint, moments = select(
            absorbed.flat,
            (calculus.padded(filtered.law, size), filtered.moments),
            (calculus.padded(joint, size), moments),
        )
        fault, error = self._fault_and_error(dropped, absorbed.loss_with(predicted, integral))
        fault = first_of(fault, law_fault(joint, moments, jnp.maximum(dropped, predicted.dropped)))
        return Checked((joint, moments), fault, error)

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
) -> tuple[Realisation, Bool[Array, ""], Float[Array, ""]]:
    """A message about the next state, as one about this state; whether it is flat; and its stretch.

    A flat one gets a harmless stand-in.
    """
    blurred = calculus.convolution(later.law, calculus.affine(now.process_noise, -1.0))
    flat = later.flat | (now.transition == 0)
    transition = jnp.where(flat, 1, now.transition)
    room = _WIDEST * width / blurred.scale
    stretch = jnp.maximum(later.stretch - jnp.log(jnp.abs(transition)) - jnp.log(room), 0)
    factor = jnp.where(stretch > 0, jnp.sign(transition) * room, jnp.exp(later.stretch) / transition)
    stand_in = blurred._replace(loc=frame.loc, scale=frame.scale)
    return select(flat, stand_in, calculus.affine(blurred, factor)), flat, stretch


def _overlap(f: Realisation, later: BackwardMessage) -> Float[Array, ""]:
    stand_in = later.law._replace(loc=jax.lax.stop_gradient(f.loc), scale=jax.lax.stop_gradient(f.scale))
    return jnp.where(
        later.flat, calculus.mass(f), calculus.overlap(f, select(later.flat, stand_in, later.law))
    )
