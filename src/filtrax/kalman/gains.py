"""The filter when its gains are known beforehand, so that only the mean need move.

Gains depend on the data only through which are missing. So they are known once the covariance has reached its
steady state, and a batch of complete series under one model shares them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from filtrax.core import control, linalg
from filtrax.core.batching import map_rows
from filtrax.core.linalg import matmul
from filtrax.core.runner import Runner
from filtrax.core.scan import Series
from filtrax.distributions.normal import LOG_2PI
from filtrax.kalman.recursion import KalmanRecursion
from filtrax.kalman.steps import Innovation, System

# A step is so small that this many series still make one kernel.
_SERIES_AT_ONCE = 8


class Gains(NamedTuple):
    """One step as a linear map from `(mean, y - offset)` to the next mean and the standardised errors."""

    matrix: Float[Array, "... n+p n+p"]
    log_norm: Float[Array, "..."]

    @classmethod
    def of(cls, system: System, innovations: Innovation) -> "Gains":
        outputs = len(system.observation)
        identity = jnp.eye(outputs, dtype=innovations.var.dtype)
        decorrelate = linalg.solve_unit_lower(innovations.gain[:, :outputs].T, identity)
        to_mean = matmul(system.transition, matmul(innovations.gain[:, outputs:].T, decorrelate))
        on_error = jnp.concatenate([to_mean, decorrelate / jnp.sqrt(innovations.var)[:, None]])
        on_mean = jnp.pad(system.transition, ((0, outputs), (0, 0))) - matmul(on_error, system.observation)
        log_norm = -(jnp.log(innovations.var) + LOG_2PI).sum() / 2
        return cls(jnp.concatenate([on_mean, on_error], 1), log_norm)

    def step(self, system: System, mean: Float[Array, " n"], y: Float[Array, "..."]) -> tuple[Array, Array]:
        """The next predicted mean, and the standardised errors."""
        states = len(mean)
        moved = linalg.add_columns(self.matrix[:, states:], y.ravel() - system.observation_offset)
        moved += linalg.add_columns(self.matrix[:, :states], mean)
        return moved[:states] + system.transition_offset, moved[states:]


def shared_logliks(recursion: KalmanRecursion, ys: Float[Array, "batch time ..."]) -> Float[Array, " batch"]:
    """The likelihoods of series that share their gains: NaN unless every step is complete and ordinary."""
    forward = Runner().forward(recursion, Series(jnp.zeros_like(ys[0])))
    coefficients = forward.data.coefficients
    gains = jax.vmap(lambda now, innovations: Gains.of(recursion.system(now), innovations))(
        coefficients, forward.innovations
    )

    def step(mean: Array, given: tuple[Gains, PyTree, Array]) -> tuple[Array, Array]:
        gains, now, y = given
        following, errors = gains.step(recursion.system(now), mean, y)
        return following, (errors**2).sum()

    def loglik(y: Float[Array, "time ..."]) -> Float[Array, ""]:
        _, squares = control.scan(step, recursion.initial.mean, (gains, coefficients, y))
        return (gains.log_norm - squares / 2).sum()

    return control.shortcut_if(
        forward.innovations.used.all() & ~jnp.isnan(ys.sum()),
        lambda: map_rows(loglik, ys, batch_size=_SERIES_AT_ONCE),
        lambda: jnp.full(len(ys), jnp.nan, ys.dtype),
    )
