"""The likelihood when the gains are known beforehand, so that only the mean need move.

That is so once the covariance has stopped changing, and for a batch of complete series that share a model.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from filtrax.core import linalg
from filtrax.core.arrays import shortcut_if, take
from filtrax.core.batching import map_rows
from filtrax.core.distribution import Distribution
from filtrax.core.driver import run_forward, run_in_blocks, ticks_of
from filtrax.core.linalg import matmul
from filtrax.core.recursion import Evidence, Forward, Recursion, Tick
from filtrax.distributions.normal import LOG_2PI
from filtrax.models.linear import steps
from filtrax.models.linear.settling import unmoved
from filtrax.models.linear.steps import Gaussian, Sweep, System


class Gains(NamedTuple):
    """One step as a linear map from `(mean, y - offset)` to the next mean and the whitened error."""

    matrix: Float[Array, "... n+p n+p"]
    log_norm: Float[Array, "..."]

    @classmethod
    def of(cls, system: System, sweeps: Sweep) -> "Gains":
        outputs = len(system.observation)
        to_sweeps = linalg.solve_unit_lower(
            sweeps.gain[:, :outputs].T, jnp.eye(outputs, dtype=sweeps.var.dtype)
        )
        on_error = jnp.concatenate(
            [
                matmul(system.transition, matmul(sweeps.gain[:, outputs:].T, to_sweeps)),
                to_sweeps / jnp.sqrt(sweeps.var)[:, None],
            ]
        )
        on_mean = jnp.pad(system.transition, ((0, outputs), (0, 0))) - matmul(on_error, system.observation)
        return cls(jnp.concatenate([on_mean, on_error], 1), -(jnp.log(sweeps.var) + LOG_2PI).sum() / 2)


class KnownGains(Recursion):
    general: Any
    gains: Gains
    """Constant, or one for each time."""

    def schedule(self) -> PyTree:
        return (self.general.schedule(), self.gains) if self.gains.log_norm.ndim else self.general.schedule()

    def start(self) -> Gaussian:
        return self.general.start()

    def correct(self, belief: Gaussian, digest: Tick) -> tuple[Gaussian, Float[Array, ""]]:
        """This takes the whole step; the belief's mean is then the next prediction."""
        (system, gains), states = self._at(digest), len(belief.mean)
        centred = digest.y.ravel() - system.observation_offset
        moved = linalg.add_columns(gains.matrix[:, states:], centred) + linalg.add_columns(
            gains.matrix[:, :states], belief.mean
        )
        return belief._replace(mean=moved[:states] + system.transition_offset), (moved[states:] ** 2).sum()

    def predict(self, belief: Gaussian, tick: Tick) -> Gaussian:
        return belief

    def assess(self, report: Float[Array, ""], digest: Tick) -> Evidence:
        return Evidence(self._at(digest)[1].log_norm - report / 2)

    def state_law(self, belief: Gaussian) -> Distribution:
        raise self._lacks("laws: it serves the likelihood alone")

    def _at(self, tick: Tick) -> tuple[System, Gains]:
        now, gains = tick.now if self.gains.log_norm.ndim else (tick.now, self.gains)
        return self.general.system(now), gains


def steady_from(general: Any, belief: Gaussian) -> tuple[Bool[Array, ""], KnownGains]:
    """Whether a complete observation leaves the belief's covariance as it is, and the recursion if so."""
    system = general.system(take(general.varying, 0))
    filtered, sweeps = steps.correct(belief, system, jnp.zeros(len(system.observation), belief.mean.dtype))
    steady = unmoved(belief.cov, steps.predict(filtered, system).cov) & sweeps.used.all()
    if belief.diffuse is not None:
        steady &= ~belief.diffuse.any()
    return steady, KnownGains(general, Gains.of(system, sweeps))


def shared_logliks(general: Any, ys: Float[Array, "batch time ..."]) -> Float[Array, " batch"]:
    """The likelihoods of series that share their gains: NaN unless every step is complete and ordinary."""
    forward = run_forward(general, ticks_of(general, jnp.zeros_like(ys[0])))
    gains = jax.vmap(lambda now, sweeps: Gains.of(general.system(now), sweeps))(
        forward.ticks.now, forward.reports
    )

    def loglik(y: Array) -> Array:
        def absorb(total: Array, block: Forward) -> Array:
            return total + block.evidence.loglik.sum()

        return run_in_blocks(KnownGains(general, gains), y, absorb, jnp.zeros((), y.dtype))[1]

    return shortcut_if(
        forward.reports.used.all() & ~jnp.isnan(ys.sum()),
        # A step is so small that eight of them still make one kernel.
        lambda: map_rows(loglik, ys, abreast=8),
        lambda: jnp.full(len(ys), jnp.nan, ys.dtype),
    )
