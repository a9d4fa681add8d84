"""Kalman's filter as a recursion."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from filtrax.core import linalg
from filtrax.core.arrays import epsilon, quick_log, take
from filtrax.core.control import kept_if
from filtrax.core.derivatives import is_differentiated, with_no_derivative, with_value
from filtrax.core.distribution import Distribution
from filtrax.core.protocols import Checked, Decoder, Imputer, PathSampler, Residuals, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.core.routes import Route
from filtrax.core.scan import scan_forward
from filtrax.core.status import Fault, first_of, flag
from filtrax.distributions.normal import LOG_2PI, gaussian
from filtrax.kalman import disturbances, square_root, steps
from filtrax.kalman.diffuse_units import state_units
from filtrax.kalman.steps import Gaussian, Innovation, System

# The covariance-form smoother subtracts; past this loss it hands over to the factored one.
_MOST_CANCELLATION = 1e3

BackwardPass = Callable[[Forward], disturbances.Moments]


class KalmanRecursion(Recursion, Smoother, PathSampler, Decoder, Residuals, Imputer):
    constant: dict[str, Any]
    varying: dict[str, Array]
    initial: Gaussian
    factored: bool = eqx.field(static=True)
    state_shape: tuple[int, ...] = eqx.field(static=True)
    observation_shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def traits(self) -> Traits:
        remedy = "use diffuse=True in place of a huge initial_cov, or "
        remedy += "float64" if self.factored else "method=Kalman(factored=True)"
        return Traits(advice=((Fault.PRECISION, remedy),), nan_persists=True)

    def schedule(self) -> PyTree:
        return self.varying

    def system(self, now: PyTree) -> System:
        return System(**self.constant, **now)

    def start(self) -> Gaussian:
        return self.in_form(self.initial)

    def in_form(self, belief: Gaussian) -> Gaussian:
        return belief._replace(factor=linalg.cholesky(stop_gradient(belief.cov)) if self.factored else None)

    def start_fault(self) -> Int[Array, ""]:
        """A prior so wide that the noises vanish when added to it."""
        system = self.system(take(self.varying, 0))
        prior = linalg.matvec(system.observation**2, linalg.diagonal(self.initial.cov))
        noise = linalg.matvec(system.observation**2, linalg.diagonal(system.process_cov))
        noise += linalg.diagonal(system.observation_cov)
        rounding: Array | float = 100 * epsilon(prior)
        if self.factored:  # but a derivative follows the covariance formulas in either form
            rounding = jnp.where(is_differentiated(self), 30 * epsilon(prior), epsilon(prior) ** 2)
        swamped = flag(((noise > 0) & (rounding * prior > noise / 10)).any(), Fault.PRECISION)
        # A stationary start that does not exist is NaN.
        return first_of(flag(jnp.isnan(prior).any(), Fault.INVALID_PARAMETERS), swamped)

    def update(self, belief: Gaussian, data: StepData) -> tuple[Gaussian, Innovation]:
        return steps.update(belief, self.system(data.coefficients), data.y.ravel())

    def predict(self, belief: Gaussian, data: StepData) -> Gaussian:
        return steps.predict(belief, self.system(data.coefficients))

    def evidence(self, innovations: Innovation, data: StepData) -> Evidence:
        y = data.y.ravel()
        error, var, negligible, *_ = innovations
        present = ~jnp.isnan(y)
        ordinary = present & ~(var <= negligible)
        certain = present & (var <= negligible)
        divisor = jnp.where(ordinary, var, 1)
        terms = -(quick_log(divisor) + jnp.where(ordinary, error**2 / divisor + LOG_2PI, 0)) / 2
        # A component known beforehand carries no evidence, unless it is not what it had to be.
        slack = 1e4 * negligible + (math.sqrt(epsilon(y)) / 1e2 * y) ** 2
        terms = jnp.where(certain & (error**2 > slack), -jnp.inf, terms)
        lost = certain & (var <= -1e3 * negligible) & (var < 0)
        return Evidence(terms.sum(), flag(lost.any(), Fault.PRECISION))

    def record(self, belief: Gaussian) -> Gaussian:
        # Here, and not in `state_law`, which would have to copy the records of every time.
        is_symmetric = steps.stays_symmetric(belief, math.prod(self.observation_shape))
        return belief._replace(
            cov=never_negative(belief.cov if is_symmetric else linalg.symmetric(belief.cov))
        )

    def state_law(self, belief: Gaussian) -> Distribution:
        return gaussian(belief.mean, belief.cov, self.state_shape)

    def observation_law(self, belief: Gaussian, data: StepData) -> Distribution:
        law = self.record(steps.observe(belief, self.system(data.coefficients)))
        return gaussian(law.mean, law.cov, self.observation_shape)

    def residuals(self, forward: Forward) -> Float[Array, "time ..."]:
        innovations = forward.innovations
        scores = innovations.error / jnp.sqrt(jnp.where(innovations.used, innovations.var, 1))
        return jnp.where(innovations.used, scores, jnp.nan).reshape(forward.data.y.shape)

    def smooth(self, forward: Forward) -> Checked:
        return self.smoothed_laws(forward, self.moments(forward))

    def moments(self, forward: Forward) -> disturbances.Moments:
        """The smoothed moments, by the covariance form."""
        return self.run_backward(lambda forward: disturbances.smoothed_moments(forward, self.system), forward)

    def run_backward(self, backward: BackwardPass, forward: Forward) -> disturbances.Moments:
        return backward(forward)

    def smoothed_laws(self, forward: Forward, moments: disturbances.Moments) -> Checked:
        (means, covs), fault = self._sound_moments(forward, moments)
        return Checked(self.laws_of(forward, means, covs), fault)

    def impute(self, forward: Forward) -> Checked:
        lines = jax.vmap(
            lambda data: steps.missing_given_state(self.system(data.coefficients), data.y.ravel())
        )
        return self.smoothed_lines(forward, lines(forward.data))

    def smoothed_lines(self, forward: Forward, lines: steps.Line) -> Checked:
        """The law, given all the data, of a line in each state that is shaped as an observation is."""
        (means, covs), fault = self._sound_moments(forward, self.moments(forward))
        return Checked(self.observed_laws(forward, means, covs, lines), fault)

    def observed_laws(self, forward: Forward, means: Array, covs: Array, lines: steps.Line) -> Distribution:
        """As `laws_of`, for a line in each state."""
        mean = linalg.matvec(lines.slope, means[:, None]) + lines.offset
        cov = jax.vmap(linalg.congruence)(lines.slope, covs) + lines.cov
        return gaussian(mean, never_negative(cov), self.observation_shape)

    def _sound_moments(
        self, forward: Forward, moments: disturbances.Moments
    ) -> tuple[disturbances.Moments, Array | None]:
        """These moments from the covariance form, or the square-root form's if those cancel."""
        constant, recorded = stop_gradient((self, forward))

        def factored() -> disturbances.Moments:
            recursion, record = constant.refactored(recorded)
            if record.parallel is None:
                return recursion.run_backward(lambda one: square_root.moments(one, recursion.system), record)
            units = state_units(recursion.constant | recursion.varying)
            means, covs = recursion.run_backward(
                lambda one: square_root.moments_in_parallel(one, recursion.system, units), record
            )
            # A second forward pass has no status of its own.
            return jnp.where(jnp.any(record.evidence.fault == Fault.NOT_JOINED), jnp.nan, means), covs

        fault = None
        kept = stop_gradient(moments)
        before, after = (jnp.diagonal(cov, axis1=1, axis2=2) for cov in (forward.filtered.cov, kept[1]))
        sound = (_MOST_CANCELLATION * after >= before).all(1)
        if self.factored or forward.route is Route.GENERAL:
            moments = with_value(moments, factored())
        elif forward.route.may_detour:
            fault = flag(~sound, Fault.DETOUR)
        else:
            moments = with_value(moments, kept_if(sound.all(), kept, factored))
        return (moments[0], never_negative(moments[1])), fault

    def laws_of(self, forward: Forward, means: Array, covs: Float[Array, "time n n"]) -> Distribution:
        """The smoothed laws, from what `run_backward` gives."""
        return gaussian(means, covs, self.state_shape)

    def viterbi(self, forward: Forward) -> Checked:
        smoothed = self.smooth(forward)
        return smoothed._replace(value=smoothed.value.mean)

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Array:
        recursion, record = self.refactored(forward, in_sequence=True)
        paths = with_no_derivative(
            recursion.draw(record, key, count),
            forward.final,
            "sample_paths has no derivative; differentiate smooth",
        )
        return paths.reshape(count, -1, *self.state_shape)

    def draw(self, forward: Forward, key: PRNGKeyArray, count: int) -> Float[Array, "count time n"]:
        """Paths, from a factored forward pass."""
        means, deviations = square_root.sample(forward, self.system, key, count)
        return means + deviations

    def refactored(self, forward: Forward, in_sequence: bool = False) -> tuple["KalmanRecursion", Forward]:
        """The factored recursion and its forward pass, as constants; parallel if it was, unless told."""
        recursion, forward = stop_gradient((dataclasses.replace(self, factored=True), forward))
        parallel = None if in_sequence else forward.parallel
        if self.factored and parallel is forward.parallel:
            return recursion, forward
        # Not `start()`: a stream's window begins later.
        first = recursion.in_form(take(forward.predicted, 0))
        return recursion, (scan_forward if parallel is None else parallel.resume)(
            recursion, first, forward.data
        )


def never_negative(cov: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    rounded_below_zero = jnp.eye(cov.shape[-1], dtype=bool) & (cov < 0)
    return with_value(cov, jnp.where(rounded_below_zero, 0, cov))
