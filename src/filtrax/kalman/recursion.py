"""Kalman's filter as a recursion."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from filtrax.core import linalg
from filtrax.core.arrays import epsilon, quick_log, ratio, sqrt, take
from filtrax.core.control import kept_if
from filtrax.core.derivatives import is_differentiated, with_no_derivative, with_value
from filtrax.core.distribution import Distribution
from filtrax.core.protocols import Checked, Decoder, PathSampler, Residuals, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.core.routes import Route
from filtrax.core.scan import scan_forward
from filtrax.core.status import Fault, flag
from filtrax.distributions.normal import LOG_2PI, gaussian
from filtrax.kalman import disturbances, square_root, steps
from filtrax.kalman.steps import Gaussian, Innovation, System

# The covariance-form smoother subtracts; past this loss it hands over to the factored one.
_MOST_CANCELLATION = 1e3


class KalmanRecursion(Recursion, Smoother, PathSampler, Decoder, Residuals):
    constant: dict[str, Array]
    varying: dict[str, Array]
    initial: Gaussian
    factored: bool = eqx.field(static=True)
    state_shape: tuple[int, ...] = eqx.field(static=True)
    observation_shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def traits(self) -> Traits:
        remedy = "use diffuse=True in place of a huge initial_cov; centre any regressors, or "
        remedy += "float64" if self.factored else "method=Kalman(factored=True)"
        return Traits(advice=((Fault.PRECISION, remedy),))

    def schedule(self) -> PyTree:
        return self.varying

    def system(self, now: PyTree) -> System:
        return System(**self.constant, **now)

    def start(self) -> Gaussian:
        factor = linalg.cholesky(stop_gradient(self.initial.cov)) if self.factored else None
        return self.initial._replace(factor=factor)

    def start_fault(self) -> Int[Array, ""]:
        """A prior so wide that the noises vanish when added to it."""
        system = self.system(take(self.varying, 0))
        prior = linalg.matvec(system.observation**2, linalg.diagonal(self.initial.cov))
        noise = linalg.matvec(system.observation**2, linalg.diagonal(system.process_cov))
        noise += linalg.diagonal(system.observation_cov)
        rounding: Array | float = 100 * epsilon(prior)
        if self.factored:  # but a derivative follows the covariance formulas in either form
            rounding = jnp.where(is_differentiated(self), 30 * epsilon(prior), epsilon(prior) ** 2)
        return flag(((noise > 0) & (rounding * prior > noise / 10)).any(), Fault.PRECISION)

    def update(self, belief: Gaussian, data: StepData) -> tuple[Gaussian, Innovation]:
        return steps.update(belief, self.system(data.coefficients), data.y.ravel())

    def predict(self, belief: Gaussian, data: StepData) -> Gaussian:
        return steps.predict(belief, self.system(data.coefficients))

    def evidence(self, innovations: Innovation, data: StepData) -> Evidence:
        y = data.y.ravel()
        error, var, negligible, *_ = innovations
        diffuse = innovations.diffuse_var > 0
        proper = ~jnp.isnan(y) & ~diffuse
        ordinary = proper & ~(var <= negligible)
        certain = proper & (var <= negligible)
        divisor = jnp.where(ordinary, var, jnp.where(diffuse, innovations.diffuse_var, 1))
        terms = -(quick_log(divisor) + jnp.where(ordinary, error**2 / divisor + LOG_2PI, 0)) / 2
        if self.initial.diffuse is not None:  # the flat prior is in the states' own units
            terms += jnp.where(diffuse, jnp.log(self.initial.diffuse.max(0)).mean(), 0)
        # A component known beforehand carries no evidence, unless it is not what it had to be.
        slack = 1e4 * negligible + (math.sqrt(epsilon(y)) / 1e2 * y) ** 2
        terms = jnp.where(certain & (error**2 > slack), -jnp.inf, terms)
        lost = certain & (var <= -1e3 * negligible) & (var < 0)
        return Evidence(
            terms.sum(),
            flag(
                (lost if innovations.doubtful is None else lost | innovations.doubtful).any(), Fault.PRECISION
            ),
        )

    def record(self, belief: Gaussian) -> Gaussian:
        # Here, and not in `state_law`, which would have to copy the records of every time.
        return belief._replace(cov=_never_negative(linalg.symmetric(belief.cov)))

    def state_law(self, belief: Gaussian) -> Distribution:
        return _law(belief, self.state_shape)

    def observation_law(self, belief: Gaussian, data: StepData) -> Distribution:
        return _law(
            self.record(steps.observe(belief, self.system(data.coefficients))), self.observation_shape
        )

    def residuals(self, forward: Forward) -> Float[Array, "time ..."]:
        innovations = forward.innovations
        scores = innovations.error / jnp.sqrt(jnp.where(innovations.used, innovations.var, 1))
        return jnp.where(innovations.used, scores, jnp.nan).reshape(forward.data.y.shape)

    def smooth(self, forward: Forward) -> Checked:
        return self.smoothed_laws(forward, disturbances.smoothed_moments(forward, self.system))

    def smoothed_laws(self, forward: Forward, moments: disturbances.Moments) -> Checked:
        """The laws with these moments from the covariance form, or the square-root form's if those cancel."""
        constant, recorded = stop_gradient((self, forward))

        def factored() -> tuple[Array, Array]:
            recursion, record = constant._factored(recorded)
            return square_root.moments(record, recursion.system)

        fault = None
        kept = stop_gradient(moments)
        before, after = (jnp.diagonal(cov, axis1=1, axis2=2) for cov in (forward.filtered.cov, kept[1]))
        sound = (_MOST_CANCELLATION * after >= before).all(1)
        if self.factored or forward.route is Route.GENERAL:
            moments = with_value(moments, factored())
        elif forward.route is Route.QUICK:
            fault = flag(~sound, Fault.DETOUR)
        else:
            moments = with_value(moments, kept_if(sound.all(), kept, factored))
        smoothed = Gaussian(moments[0], _never_negative(moments[1]), None, _unresolved(forward))
        return Checked(jax.vmap(self.state_law)(smoothed), fault)

    def viterbi(self, forward: Forward) -> Checked:
        smoothed = self.smooth(forward)
        return smoothed._replace(value=smoothed.value.mean)

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Array:
        recursion, record = self._factored(forward)
        paths = square_root.sample(record, recursion.system, key, count)
        if (unresolved := _unresolved(record)) is not None:
            paths = jnp.where(unresolved.any(-1), jnp.nan, paths)
        paths = with_no_derivative(
            paths, forward.final, "sample_paths has no derivative; differentiate smooth"
        )
        return paths.reshape(count, -1, *self.state_shape)

    def _factored(self, forward: Forward) -> tuple["KalmanRecursion", Forward]:
        """The factored recursion and its forward pass, as constants."""
        recursion, forward = stop_gradient((dataclasses.replace(self, factored=True), forward))
        return recursion, forward if self.factored else scan_forward(
            recursion, recursion.start(), forward.data
        )


def _unresolved(forward: Forward) -> Float[Array, "time n d"] | None:
    """The diffuse directions that no observation ever reaches."""
    rows = forward.innovations.diffuse_row
    if rows is None:
        return None
    directions = ratio(rows, sqrt(forward.innovations.diffuse_var)[..., None]).reshape(-1, rows.shape[-1])
    projector = jnp.eye(rows.shape[-1], dtype=rows.dtype) - linalg.gram(directions.T)
    return jax.vmap(steps.keep_diffuse, (0, None))(forward.filtered.diffuse, projector)


def _never_negative(cov: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    rounded_below_zero = jnp.eye(cov.shape[-1], dtype=bool) & (cov < 0)
    return with_value(cov, jnp.where(rounded_below_zero, 0, cov))


def _law(belief: Gaussian, shape: tuple[int, ...]) -> Distribution:
    cov = belief.cov
    if belief.diffuse is not None:
        infinite = stop_gradient(linalg.gram(belief.diffuse))
        sizes = jnp.sqrt(linalg.diagonal(infinite))
        real = jnp.abs(infinite) > math.sqrt(epsilon(cov)) * linalg.outer(sizes, sizes)
        cov = jnp.where(real, jnp.copysign(jnp.inf, infinite), cov)
    return gaussian(belief.mean, cov, shape)
