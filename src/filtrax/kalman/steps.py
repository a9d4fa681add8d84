"""Kalman's two steps.

An update forms the joint Gaussian of `(y, x)` and conditions it on one component of `y` at a time.
Each of these scalar updates divides by one variance, so a missing component, a singular noise and a diffuse
state are all the same thing: a different choice of gain. No matrix is inverted.

The covariance is `cov + k * diffuse @ diffuse.T` as `k` grows without bound.

In the factored form a square root of `cov` goes through the same updates and supplies every value, so
nothing can turn indefinite. Derivatives still follow the covariance formulas, which stay smooth where
a square root does not; when none is taken, those formulas are compiled away.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from filtrax.core import linalg
from filtrax.core.arrays import epsilon
from filtrax.core.derivatives import with_value
from filtrax.core.linalg import matmul, matvec, outer

_ROUNDINGS = 8


class System(NamedTuple):
    """The coefficients at one time, as matrices, with inputs folded into the offsets."""

    transition: Float[Array, "n n"]
    transition_offset: Float[Array, " n"]
    process_cov: Float[Array, "n n"]
    process_factor: Float[Array, "n n"]
    observation: Float[Array, "p n"]
    observation_offset: Float[Array, " p"]
    observation_cov: Float[Array, "p p"]
    observation_factor: Float[Array, "p p"]
    noiseless: Bool[Array, ""]
    """Whether `observation_cov` is singular. Only then can a variance truly fall to zero."""


class Gaussian(NamedTuple):
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    factor: Float[Array, "n k"] | None
    diffuse: Float[Array, "n d"] | None


class Innovation(NamedTuple):
    """The record of conditioning on one component. `joint` is `p + n`."""

    error: Float[Array, "..."]
    var: Float[Array, "..."]
    negligible: Float[Array, "..."]
    """A `var` up to this is a rounded zero."""
    used: Bool[Array, "..."]
    """Whether this was an ordinary update: present, not diffuse, of positive variance."""
    gain: Float[Array, "... joint"]
    row: Float[Array, "... joint"]
    """The component's covariance with the joint vector."""
    factor_row: Float[Array, "... k"] | None
    diffuse_row: Float[Array, "... d"] | None
    """Zero unless the update was diffuse."""
    doubtful: Bool[Array, "..."] | None
    """Whether a diffuse variance was taken for zero though it was more than rounding should leave."""

    @property
    def diffuse_var(self) -> Float[Array, "..."]:
        return jnp.zeros_like(self.var) if self.diffuse_row is None else (self.diffuse_row**2).sum(-1)


def update(belief: Gaussian, system: System, y: Float[Array, " p"]) -> tuple[Gaussian, Innovation]:
    size = len(y)
    observation = system.observation
    cross = matmul(observation, belief.cov)
    rows = jnp.concatenate([matmul(cross, observation.T) + system.observation_cov, cross], 1)
    mean = jnp.concatenate([matvec(observation, belief.mean) + system.observation_offset, belief.mean])
    factor = diffuse = None
    if belief.factor is not None:
        factor = stop_gradient(joint_factor(belief.factor, system))
    if belief.diffuse is not None:
        diffuse = jnp.concatenate([matmul(observation, belief.diffuse), belief.diffuse])
        diffuse_scale = _product_scale(observation, belief.diffuse)

    prior_var = linalg.diagonal(belief.cov)
    rounding = jnp.where(system.noiseless, _ROUNDINGS * epsilon(mean), 0).astype(mean.dtype)
    rounding = rounding if factor is None else rounding**2
    negligible = rounding * (matvec(observation**2, prior_var) + linalg.diagonal(system.observation_cov))

    def condition(joint: Gaussian, i: Any) -> tuple[Gaussian, Innovation]:
        mean, rows, factor, diffuse = joint
        present = ~jnp.isnan(y[i])
        error = jnp.where(present, y[i] - mean[i], 0)
        row = rows[i] if factor is None else with_value(rows[i], matvec(factor, factor[i]))
        used = present & (row[i] > negligible[i])
        gain = jnp.where(used, row / jnp.where(used, row[i], 1), 0)
        factor_row = diffuse_row = doubtful = None
        if diffuse is not None:
            column = matvec(diffuse, diffuse[i])
            resolves = present & (column[i] > _diffuse_rounding(column) * diffuse_scale[i])
            gain = jnp.where(resolves, column / jnp.where(resolves, column[i], 1), gain)
            used &= ~resolves
            doubtful = present & ~resolves & (column[i] > epsilon(column) ** 1.6 * diffuse_scale[i])
            diffuse_row = jnp.where(resolves, diffuse[i], 0)
            diffuse -= outer(gain, diffuse_row)
            # Any gain but the ordinary one needs the rest of Joseph's form.
            rows -= outer((row - row[i] * gain)[:size], gain)
        if factor is not None:
            factor_row = factor[i]
            factor -= outer(stop_gradient(gain), factor_row)
        updated = Gaussian(mean + gain * error, rows - outer(gain[:size], row), factor, diffuse)
        return updated, Innovation(
            error, row[i], negligible[i], used, gain, row, factor_row, diffuse_row, doubtful
        )

    (mean, _, factor, diffuse), innovations = linalg.over_rows(
        condition, Gaussian(mean, rows, factor, diffuse), size
    )

    gains = innovations.gain[:, size:]
    covs = innovations.row[:, size:]
    cov = value = belief.cov - matmul(gains.T, covs)
    if diffuse is not None and belief.diffuse is not None:
        cov = value = cov - matmul((covs - innovations.var[:, None] * gains).T, gains)
        diffuse = _drop_residue(diffuse[size:], (belief.diffuse**2).sum(-1))
    if factor is not None:
        factor = factor[size:]
        value = linalg.gram(factor)
    # Left in place, the residue of a state just pinned down would later pass for a real variance.
    pinned = jnp.abs(linalg.diagonal(value)) < rounding * prior_var
    if factor is not None:
        factor = jnp.where(pinned[:, None], 0, factor)
    cov = with_value(cov, jnp.where(pinned[:, None] | pinned, 0, value))
    return Gaussian(mean[size:], cov, factor, diffuse), innovations


def predict(belief: Gaussian, system: System) -> Gaussian:
    mean = matvec(system.transition, belief.mean) + system.transition_offset
    cov = linalg.symmetric(linalg.congruence(system.transition, belief.cov)) + system.process_cov
    factor = diffuse = None
    if belief.factor is not None:
        factor, _ = linalg.triangularise(stop_gradient(next_factor(belief.factor, system)))
        cov = with_value(cov, linalg.gram(factor))
    if belief.diffuse is not None:
        diffuse = map_diffuse(system.transition, belief.diffuse)
    return Gaussian(mean, cov, factor, diffuse)


def observe(belief: Gaussian, system: System) -> Gaussian:
    """The law of the observation."""
    observation = system.observation
    cov = linalg.congruence(observation, belief.cov)
    if belief.factor is not None:
        cov = with_value(cov, linalg.gram(matmul(observation, belief.factor)))
    diffuse = None if belief.diffuse is None else map_diffuse(observation, belief.diffuse)
    mean = matvec(observation, belief.mean) + system.observation_offset
    return Gaussian(mean, cov + system.observation_cov, None, diffuse)


def joint_factor(factor: Float[Array, "n n"], system: System) -> Float[Array, "p+n n+p"]:
    """`(y, x)` in terms of standard normals: those of the state, then those of the observation noise."""
    top = jnp.concatenate([matmul(system.observation, factor), system.observation_factor], 1)
    return jnp.concatenate([top, jnp.pad(factor, ((0, 0), (0, len(top))))])


def next_factor(factor: Float[Array, "n k"], system: System) -> Float[Array, "n k+n"]:
    return jnp.concatenate([matmul(system.transition, factor), system.process_factor], 1)


def map_diffuse(matrix: Float[Array, "m n"], diffuse: Float[Array, "n d"]) -> Float[Array, "m d"]:
    return _drop_residue(matmul(matrix, diffuse), _product_scale(matrix, diffuse))


def keep_diffuse(diffuse: Float[Array, "n d"], projector: Float[Array, "d d"]) -> Float[Array, "n d"]:
    return _drop_residue(matmul(diffuse, projector), (diffuse**2).sum(-1))


def _product_scale(matrix: Float[Array, "m n"], diffuse: Float[Array, "n d"]) -> Float[Array, " m"]:
    """The squared length each row of the product would have with no cancellation."""
    return matvec(matrix**2, (diffuse**2).sum(-1))


def _diffuse_rounding(like: Array) -> float:
    return epsilon(like) ** 1.25


def _drop_residue(diffuse: Float[Array, "m d"], scale: Float[Array, " m"]) -> Float[Array, "m d"]:
    """Zero the rows that only rounding keeps from zero: times infinity, a residue is infinite."""
    residue = (diffuse**2).sum(-1) <= _diffuse_rounding(diffuse) * scale
    return with_value(diffuse, jnp.where(residue[:, None], 0, diffuse))
