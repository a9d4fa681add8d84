"""The likelihood once the covariance has stopped changing: only the mean moves, at a fixed gain."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from filtrax.core import linalg
from filtrax.core.arrays import epsilon
from filtrax.core.distribution import Distribution
from filtrax.core.linalg import matmul, matvec
from filtrax.core.recursion import Evidence, Recursion, Tick
from filtrax.distributions.normal import LOG_2PI
from filtrax.models.linear import steps
from filtrax.models.linear.steps import Gaussian, System

# The full recursion itself wanders by a few roundings from step to step.
_ROUNDINGS = 16


class SteadyRecursion(Recursion):
    general: Any
    gain: Float[Array, "n p"]
    whitener: Float[Array, "p p"]
    log_norm: Float[Array, ""]

    def start(self) -> Gaussian:
        return self.general.start()

    def correct(self, belief: Gaussian, digest: Tick) -> tuple[Gaussian, Float[Array, ""]]:
        system = self.general.system(digest.now)
        error = digest.y.ravel() - system.observation_offset - matvec(system.observation, belief.mean)
        return belief._replace(mean=belief.mean + matvec(self.gain, error)), (
            matvec(self.whitener, error) ** 2
        ).sum()

    def predict(self, belief: Gaussian, tick: Tick) -> Gaussian:
        system = self.general.system(tick.now)
        return belief._replace(mean=matvec(system.transition, belief.mean) + system.transition_offset)

    def assess(self, report: Float[Array, ""], digest: Tick) -> Evidence:
        return Evidence(self.log_norm - report / 2)

    def state_law(self, belief: Gaussian) -> Distribution:
        raise self._lacks("laws: it serves the likelihood alone")


def steady_from(general: Any, belief: Gaussian, system: System) -> tuple[Bool[Array, ""], SteadyRecursion]:
    """Whether a complete observation leaves the belief's covariance as it is, and the recursion if so."""
    outputs = len(system.observation)
    filtered, sweeps = steps.correct(belief, system, jnp.zeros(outputs, belief.mean.dtype))
    std = jnp.sqrt(linalg.diagonal(belief.cov))
    change = jnp.abs(steps.predict(filtered, system).cov - belief.cov)
    steady = (change <= _ROUNDINGS * epsilon(std) * linalg.outer(std, std)).all() & sweeps.used.all()
    if belief.diffuse is not None:
        steady &= ~belief.diffuse.any()
    to_sweeps = linalg.solve_unit_lower(sweeps.gain[:, :outputs].T, jnp.eye(outputs, dtype=std.dtype))
    return steady, SteadyRecursion(
        general,
        matmul(sweeps.gain[:, outputs:].T, to_sweeps),
        to_sweeps / jnp.sqrt(sweeps.var)[:, None],
        -(jnp.log(sweeps.var) + LOG_2PI).sum() / 2,
    )
