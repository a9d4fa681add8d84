"""Filter and smoother in two passes each: one for the covariances, one for the means.

A covariance depends on the data only through which are missing. With constant coefficients it soon stops
changing, and its pass, which is nearly all the work, skips to the next gap.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from filtrax.core import linalg
from filtrax.core.arrays import epsilon, take
from filtrax.core.recursion import Forward, Tick
from filtrax.core.skipping import scan_skipping
from filtrax.models.linear import disturbances, steps
from filtrax.models.linear.disturbances import Score
from filtrax.models.linear.steps import Gaussian, Sweep

# The full recursion itself wanders by a few roundings from step to step.
_ROUNDINGS = 16


def unmoved(before: Float[Array, "n n"], after: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether a covariance has changed by no more than rounding."""
    std = jnp.sqrt(jnp.abs(linalg.diagonal(before)))
    return (jnp.abs(after - before) <= _ROUNDINGS * epsilon(std) * linalg.outer(std, std)).all()


def forward_pass(general: Any, ticks: Tick) -> Forward:
    constant, start = general.system(take(ticks.now, 0)), general.start()
    y = ticks.y.reshape(len(ticks.y), -1)

    def advance_cov(belief: Gaussian, missing: Array) -> tuple[Gaussian, Any]:
        predicted = belief._replace(mean=start.mean)
        filtered, sweeps = steps.correct(predicted, constant, jnp.where(missing, jnp.nan, 0).astype(y.dtype))
        records = belief, _no_mean(general.record(filtered)), _no_error(sweeps)
        return _no_mean(steps.predict(filtered, constant)), records

    def settled(before: Gaussian, after: Gaussian) -> Array:
        same_flat_part = before.diffuse is None or jnp.all(before.diffuse == after.diffuse)
        return unmoved(before.cov, after.cov) & same_flat_part

    final, (predicted, filtered, sweeps) = scan_skipping(advance_cov, _no_mean(start), jnp.isnan(y), settled)

    def advance_mean(mean: Array, given: Any) -> tuple[Array, Any]:
        now, y, gains = given
        system = general.system(now)
        corrected, errors = steps.correct_mean(mean, system, y, gains)
        return steps.predict_mean(corrected, system), (mean, corrected, errors)

    last, (before, after, errors) = jax.lax.scan(advance_mean, start.mean, (ticks.now, y, sweeps.gain))
    sweeps = sweeps._replace(error=errors)
    return Forward(
        ticks,
        predicted._replace(mean=before),
        filtered._replace(mean=after),
        sweeps,
        jax.vmap(general.assess)(sweeps, ticks),
        final._replace(mean=last),
    )


def moments(general: Any, forward: Forward) -> tuple[Float[Array, "time n"], Float[Array, "time n n"]]:
    """The smoothed means and covariances."""
    constant, zero = general.system(take(forward.ticks.now, 0)), disturbances.no_score(forward.final)

    def retreat_cov(information: Array, record: Any) -> tuple[Array, Array]:
        filtered, sweeps = record
        earlier, scores = disturbances.retreat(
            Score(zero.gradient, information), constant, sweeps._replace(error=jnp.zeros_like(sweeps.var))
        )
        _, cov = disturbances.moments(filtered._replace(mean=forward.final.mean), scores.filtered)
        return earlier.information, cov

    def retreat_mean(gradient: Array, sweeps: Sweep) -> tuple[Array, Array]:
        earlier, scores = disturbances.retreat(Score(gradient, zero.information), constant, sweeps)
        return earlier.gradient, scores.filtered.gradient

    def mean_of(filtered: Gaussian, gradient: Array) -> Array:
        return disturbances.moments(filtered, Score(gradient, zero.information))[0]

    gradients = jax.lax.scan(retreat_mean, zero.gradient, forward.reports, reverse=True)[1]
    records = _no_mean(forward.filtered), _no_error(forward.reports)
    return (
        jax.vmap(mean_of)(forward.filtered, gradients),
        scan_skipping(retreat_cov, zero.information, records, unmoved, reverse=True)[1],
    )


def _no_mean(belief: Any) -> Any:
    return belief._replace(mean=None)


def _no_error(sweeps: Any) -> Any:
    return sweeps._replace(error=None)
