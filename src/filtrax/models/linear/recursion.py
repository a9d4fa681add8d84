"""Kalman's filter as a recursion."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from filtrax.core import linalg
from filtrax.core.arrays import (
    epsilon,
    kept_if,
    quick_log,
    ratio,
    sqrt,
    take,
    with_derivative,
    with_no_derivative,
    with_value,
)
from filtrax.core.distribution import Distribution
from filtrax.core.driver import run_forward
from filtrax.core.recursion import Evidence, Forward, Recursion, Tick
from filtrax.core.status import Advice, Fault, flag
from filtrax.distributions.normal import LOG_2PI, gaussian
from filtrax.models.linear import disturbances, settling, steps, whitened
from filtrax.models.linear.steady import shared_logliks, steady_from
from filtrax.models.linear.steps import Gaussian, Sweep, System

Out = TypeVar("Out")

# The covariance-form smoother subtracts; past this loss it hands over to the factored one.
_MOST_CANCELLATION = 1e3
_LEAST_STATES_TO_SKIP = 4
_LEAST_STEPS_TO_SKIP = 200


class KalmanRecursion(Recursion):
    constant: dict[str, Array]
    varying: dict[str, Array]
    initial: Gaussian
    factored: bool = eqx.field(static=True)
    state_shape: tuple[int, ...] = eqx.field(static=True)
    observation_shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def advice(self) -> Advice:
        remedy = "use diffuse=True in place of a huge initial_cov; centre any regressors"
        return (
            (
                Fault.PRECISION,
                remedy + (", or float64" if self.factored else ", or method=Kalman(factored=True)"),
            ),
        )

    def schedule(self) -> PyTree:
        return self.varying

    def system(self, now: PyTree) -> System:
        return System(**self.constant, **now)

    def start(self) -> Gaussian:
        factor = linalg.cholesky(stop_gradient(self.initial.cov)) if self.factored else None
        return self.initial._replace(factor=factor)

    def start_fault(self, differentiated: bool = False) -> Int[Array, ""]:
        """A prior so wide that the noises vanish when added to it."""
        system = self.system(take(self.varying, 0))
        prior = linalg.matvec(system.observation**2, linalg.diagonal(self.initial.cov))
        noise = linalg.matvec(system.observation**2, linalg.diagonal(system.process_cov))
        noise += linalg.diagonal(system.observation_cov)
        rounding = epsilon(prior) ** 2 if self.factored else 100 * epsilon(prior)
        if differentiated:  # a derivative follows the covariance formulas in either form
            rounding = 30 * epsilon(prior) if self.factored else rounding
        return flag(((noise > 0) & (rounding * prior > noise / 10)).any(), Fault.PRECISION)

    def batch_logliks(self, ys: Float[Array, "batch time ..."]) -> Float[Array, " batch"]:
        return shared_logliks(self, ys)

    @property
    def may_settle(self) -> bool:
        return not self.factored and all(
            name in self.constant or name.endswith("_offset") for name in System._fields
        )

    def quick_forward(self, ticks: Tick) -> Forward | None:
        return self._skipping_if_it_pays(settling.forward_pass, run_forward, ticks, len(ticks.y))

    def settled(self, belief: Gaussian, y: Float[Array, "time ..."]) -> tuple[Array, Recursion] | None:
        if not self.may_settle:
            return None
        steady, recursion = steady_from(self, belief)
        return steady & ~jnp.isnan(y.sum()), recursion

    def correct(self, belief: Gaussian, digest: Tick) -> tuple[Gaussian, Sweep]:
        return steps.correct(belief, self.system(digest.now), digest.y.ravel())

    def predict(self, belief: Gaussian, tick: Tick) -> Gaussian:
        return steps.predict(belief, self.system(tick.now))

    def assess(self, report: Sweep, digest: Tick) -> Evidence:
        y, (error, var, negligible, *_) = digest.y.ravel(), report
        diffuse = report.diffuse_var > 0
        proper = ~jnp.isnan(y) & ~diffuse
        ordinary, certain = proper & ~(var <= negligible), proper & (var <= negligible)
        divisor = jnp.where(ordinary, var, jnp.where(diffuse, report.diffuse_var, 1))
        terms = -(quick_log(divisor) + jnp.where(ordinary, error**2 / divisor + LOG_2PI, 0)) / 2
        if self.initial.diffuse is not None:  # the flat prior is in the states' own units
            terms += jnp.where(diffuse, jnp.log(self.initial.diffuse.max(0)).mean(), 0)
        # A component known beforehand carries no evidence, unless it is not what it had to be.
        slack = 1e4 * negligible + (math.sqrt(epsilon(y)) / 1e2 * y) ** 2
        terms = jnp.where(certain & (error**2 > slack), -jnp.inf, terms)
        lost = certain & (var <= -1e3 * negligible) & (var < 0)
        return Evidence(
            terms.sum(),
            flag((lost if report.doubtful is None else lost | report.doubtful).any(), Fault.PRECISION),
        )

    def record(self, belief: Gaussian) -> Gaussian:
        # Here, and not in `state_law`, which can then overwrite the records and save a copy of them all.
        return belief._replace(cov=linalg.symmetric(belief.cov))

    def state_law(self, belief: Gaussian) -> Distribution:
        return _law(belief, self.state_shape)

    def observation_law(self, belief: Gaussian, tick: Tick) -> Distribution:
        return _law(self.record(steps.observe(belief, self.system(tick.now))), self.observation_shape)

    def residuals(self, forward: Forward, key: PRNGKeyArray) -> Float[Array, "time ..."]:
        sweeps = forward.reports
        scores = sweeps.error / jnp.sqrt(jnp.where(sweeps.used, sweeps.var, 1))
        return jnp.where(sweeps.used, scores, jnp.nan).reshape(forward.ticks.y.shape)

    def smooth(self, forward: Forward) -> Distribution:
        plain = self._skipping_if_it_pays(settling.moments, _moments, forward, len(forward.ticks.y))

        constant, recorded = stop_gradient((self, forward))

        def factored() -> tuple[Array, Array]:
            recursion, record = constant._factored(recorded)
            return whitened.moments(record, recursion.system)

        if self.factored:
            accurate = factored()
        else:
            kept = stop_gradient(plain)
            before, after = (jnp.diagonal(cov, axis1=1, axis2=2) for cov in (forward.filtered.cov, kept[1]))
            accurate = kept_if((_MOST_CANCELLATION * after >= before).all(), kept, factored)
        mean, cov = with_value(plain, accurate)
        return jax.vmap(self.state_law)(Gaussian(mean, cov, None, _unresolved(forward)))

    def viterbi(self, forward: Forward) -> Array:
        return self.smooth(forward).mean

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Array:
        recursion, record = self._factored(forward)
        paths = whitened.sample(record, recursion.system, key, count)
        if (unresolved := _unresolved(record)) is not None:
            paths = jnp.where(unresolved.any(-1), jnp.nan, paths)
        paths = with_no_derivative(
            paths, forward.final, "sample_paths has no derivative; differentiate smooth"
        )
        return paths.reshape(count, -1, *self.state_shape)

    def _skipping_if_it_pays(
        self, skipping: Callable[..., Out], plain: Callable[..., Out], given: Any, length: int
    ) -> Out:
        """`skipping(self, given)` or `plain(self, given)`, which agree. Derivatives follow the second."""
        if (
            not self.may_settle
            or len(self.initial.mean) < _LEAST_STATES_TO_SKIP
            or length < _LEAST_STEPS_TO_SKIP
        ):
            return plain(self, given)

        def value(arguments: Any) -> Out:
            # On a GPU, a loop of unknown length waits for the host at every step.
            return jax.lax.platform_dependent(*arguments, cpu=skipping, default=plain)

        return with_derivative(value, lambda _, jvp: jvp(lambda pair: plain(*pair)), (self, given))

    def _factored(self, forward: Forward) -> tuple["KalmanRecursion", Forward]:
        """The factored recursion and its forward pass, as constants."""
        recursion, forward = stop_gradient((dataclasses.replace(self, factored=True), forward))
        return recursion, forward if self.factored else run_forward(recursion, forward.ticks)


def _moments(
    recursion: KalmanRecursion, forward: Forward
) -> tuple[Float[Array, "time n"], Float[Array, "time n n"]]:
    return disturbances.run_backward(
        forward,
        recursion.system,
        lambda scores, _, __, filtered: disturbances.moments(filtered, scores.filtered),
    )[1]


def _unresolved(forward: Forward) -> Float[Array, "time n d"] | None:
    """The diffuse directions that no observation ever reaches."""
    rows = forward.reports.diffuse_row
    if rows is None:
        return None
    directions = ratio(rows, sqrt(forward.reports.diffuse_var)[..., None]).reshape(-1, rows.shape[-1])
    projector = jnp.eye(rows.shape[-1], dtype=rows.dtype) - linalg.gram(directions.T)
    return jax.vmap(steps.keep_diffuse, (0, None))(forward.filtered.diffuse, projector)


def _law(belief: Gaussian, shape: tuple[int, ...]) -> Distribution:
    cov = belief.cov
    rounded_below_zero = jnp.eye(len(cov), dtype=bool) & (cov < 0)
    cov = with_value(cov, jnp.where(rounded_below_zero, 0, cov))
    if belief.diffuse is not None:
        infinite = stop_gradient(linalg.gram(belief.diffuse))
        sizes = jnp.sqrt(linalg.diagonal(infinite))
        real = jnp.abs(infinite) > math.sqrt(epsilon(cov)) * linalg.outer(sizes, sizes)
        cov = jnp.where(real, jnp.copysign(jnp.inf, infinite), cov)
    return gaussian(belief.mean, cov, shape)
