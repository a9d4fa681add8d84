"""Kalman's two steps.

An update forms the joint Gaussian of `(y, x)` and conditions it on one component of `y` at a time.
Each of these scalar updates divides by one variance, so a missing component and a singular noise are the same
thing: a gain of zero. No matrix is inverted.

In the factored form a square root of `cov` goes through the same updates and supplies every value, so
nothing can turn indefinite. Derivatives still follow the covariance formulas, which stay smooth where
a square root does not; when none is taken, those formulas are compiled away.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from filtrax.core import linalg
from filtrax.core.arrays import epsilon, ratio, sqrt
from filtrax.core.derivatives import with_value
from filtrax.core.linalg import matmul, matvec, outer
from filtrax.kalman.sparse import Sparse

_ROUNDINGS = 8
LEAST_LARGE = 9
_MOST_FEW = 4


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
    sparse: Sparse | None = None
    """`transition` again, if it has a structure."""

    def moved(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return matmul(self.transition, columns) if self.sparse is None else self.sparse @ columns

    def moved_cov(self, cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
        return linalg.congruence(self.transition, cov) if self.sparse is None else self.sparse.congruence(cov)


class Gaussian(NamedTuple):
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    factor: Float[Array, "n k"] | None = None
    diffuse: Any = None
    """What `diffuse.py` carries besides. The steps here leave it out."""


class Innovation(NamedTuple):
    """The record of conditioning on one component. `joint` is `p + n`."""

    error: Float[Array, "..."]
    var: Float[Array, "..."]
    negligible: Float[Array, "..."]
    """A `var` up to this is a rounded zero."""
    used: Bool[Array, "..."]
    """Whether this was an ordinary update: present, and of positive variance."""
    gain: Float[Array, "... joint"]
    factor_row: Float[Array, "... k"] | None
    diffuse: Any = None


def stays_symmetric(belief: Gaussian, outputs: int) -> bool:
    """Whether `update` takes a form that is symmetric to the last bit. Transposing a large matrix is slow."""
    return belief.factor is None and belief.cov.shape[-1] >= LEAST_LARGE and outputs <= _MOST_FEW


def update(belief: Gaussian, system: System, y: Float[Array, " p"]) -> tuple[Gaussian, Innovation]:
    size = len(y)
    observation = system.observation
    cross = matmul(observation, belief.cov)
    rows = jnp.concatenate([matmul(cross, observation.T) + system.observation_cov, cross], 1)
    mean = jnp.concatenate([matvec(observation, belief.mean) + system.observation_offset, belief.mean])
    factor = None if belief.factor is None else stop_gradient(joint_factor(belief.factor, system))

    prior_var = linalg.diagonal(belief.cov)
    rounding = jnp.where(system.noiseless, _ROUNDINGS * epsilon(mean), 0).astype(mean.dtype)
    rounding = rounding if factor is None else rounding**2
    negligible = rounding * (matvec(observation**2, prior_var) + linalg.diagonal(system.observation_cov))

    def condition(joint: Gaussian, i: Any) -> tuple[Gaussian, tuple[Innovation, Array]]:
        mean, rows, factor, _ = joint
        present = ~jnp.isnan(y[i])
        error = jnp.where(present, y[i] - mean[i], 0)
        row = rows[i] if factor is None else with_value(rows[i], matvec(factor, factor[i]))
        used = present & (row[i] > negligible[i])
        gain = jnp.where(used, row / jnp.where(used, row[i], 1), 0)
        factor_row = None
        if factor is not None:
            factor_row = factor[i]
            factor -= outer(stop_gradient(gain), factor_row)
        updated = Gaussian(mean + gain * error, rows - outer(gain[:size], row), factor)
        return updated, (Innovation(error, row[i], negligible[i], used, gain, factor_row), row)

    (mean, _, factor, _), (innovations, covs) = linalg.over_rows(
        condition, Gaussian(mean, rows, factor), size
    )

    if stays_symmetric(belief, size):
        roots = covs[:, size:] * ratio(1, sqrt(jnp.where(innovations.used, innovations.var, 0)))[:, None]
        cov = value = belief.cov - linalg.add_outers(roots.T, roots)
    else:
        cov = value = belief.cov - matmul(innovations.gain[:, size:].T, covs[:, size:])
    if factor is not None:
        factor = factor[size:]
        value = linalg.gram(factor)
    # Left in place, the residue of a state just pinned down would later pass for a real variance.
    pinned = jnp.abs(linalg.diagonal(value)) < rounding * prior_var
    if factor is not None:
        factor = jnp.where(pinned[:, None], 0, factor)
    cov = with_value(cov, jnp.where(pinned[:, None] | pinned, 0, value))
    return Gaussian(mean[size:], cov, factor), innovations


def predict(belief: Gaussian, system: System) -> Gaussian:
    mean = matvec(system.transition, belief.mean) + system.transition_offset
    cov = linalg.symmetric(system.moved_cov(belief.cov)) + system.process_cov
    factor = None
    if belief.factor is not None:
        factor, _ = linalg.triangularise(stop_gradient(next_factor(belief.factor, system)))
        cov = with_value(cov, linalg.gram(factor))
    return Gaussian(mean, cov, factor)


def observe(belief: Gaussian, system: System) -> Gaussian:
    """The law of the observation."""
    observation = system.observation
    cov = linalg.congruence(observation, belief.cov)
    if belief.factor is not None:
        cov = with_value(cov, linalg.gram(matmul(observation, belief.factor)))
    mean = matvec(observation, belief.mean) + system.observation_offset
    return Gaussian(mean, cov + system.observation_cov)


class Line(NamedTuple):
    """`slope @ x + offset`, plus a noise."""

    slope: Float[Array, "... p n"]
    offset: Float[Array, "... p"]
    cov: Float[Array, "... p p"]


def missing_given_state(system: System, y: Float[Array, " p"]) -> Line:
    """The observation given the state and its own entries that are present, whose noise then is known."""
    present = ~jnp.isnan(y)
    weights, cov = linalg.regression_on(system.observation_cov, present)
    known = jnp.where(present, y, 0) - system.observation_offset
    slope = jnp.where(present[:, None], 0, system.observation - matmul(weights, system.observation))
    return Line(slope, system.observation_offset + matvec(weights, known), cov)


def joint_factor(factor: Float[Array, "n n"], system: System) -> Float[Array, "p+n n+p"]:
    """`(y, x)` in terms of standard normals: those of the state, then those of the observation noise."""
    top = jnp.concatenate([matmul(system.observation, factor), system.observation_factor], 1)
    return jnp.concatenate([top, jnp.pad(factor, ((0, 0), (0, len(top))))])


def next_factor(factor: Float[Array, "n k"], system: System) -> Float[Array, "n k+n"]:
    return jnp.concatenate([matmul(system.transition, factor), system.process_factor], 1)
