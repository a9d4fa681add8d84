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
from filtrax.core.recursion import StepData
from filtrax.core.runner import Runner
from filtrax.core.scan import Series
from filtrax.core.time_loops import scan_times
from filtrax.distributions.normal import LOG_2PI
from filtrax.kalman.recursion import KalmanRecursion
from filtrax.kalman.steps import Innovation, System

# A step is so small that this many series still make one kernel.
_SERIES_AT_ONCE = 8


class Gains(NamedTuple):
    """One step as a linear map from the mean and `y - offset` to the next mean and standardised errors."""

    on_mean: Float[Array, "... n+p n"]
    on_y: Float[Array, "... n+p p"]
    log_norm: Float[Array, "..."]

    @classmethod
    def of(cls, system: System, innovations: Innovation) -> "Gains":
        outputs = len(system.observation)
        identity = jnp.eye(outputs, dtype=innovations.var.dtype)
        decorrelate = linalg.solve_unit_lower(innovations.gain[:, :outputs].T, identity)
        to_mean = matmul(system.transition, matmul(innovations.gain[:, outputs:].T, decorrelate))
        on_y = jnp.concatenate([to_mean, decorrelate / jnp.sqrt(innovations.var)[:, None]])
        on_mean = jnp.pad(system.transition, ((0, outputs), (0, 0))) - matmul(on_y, system.observation)
        return cls(on_mean, on_y, -(jnp.log(innovations.var) + LOG_2PI).sum() / 2)

    def step(self, system: System, mean: Float[Array, " n"], y: Float[Array, "..."]) -> tuple[Array, Array]:
        """The next predicted mean, and the standardised errors."""
        moved = self._from_data(system, y) + linalg.add_columns(self.on_mean, mean)
        return moved[: len(mean)] + system.transition_offset, moved[len(mean) :]

    def repeated(
        self, systems: System, mean: Float[Array, " n"], data: StepData
    ) -> tuple[Float[Array, " n"], Float[Array, "time n"], Float[Array, "time p"]]:
        """The same step at every time: the last prediction, those before it, and the standardised errors.

        Only the mean's own part is left in the loop, which even JAX 0.10 then compiles into one kernel.
        """
        to_mean, to_errors = jnp.split(self.on_mean, [len(mean)])
        pushes, errors = jnp.split(jax.vmap(self._from_data)(systems, data.y), [len(mean)], 1)
        last, means = scan_times(
            data,
            lambda mean, push: (linalg.add_columns(to_mean, mean) + push, mean),
            mean,
            pushes + systems.transition_offset,
        )
        return last, means, errors + jax.vmap(linalg.add_columns, (None, 0))(to_errors, means)

    def _from_data(self, system: System, y: Float[Array, "..."]) -> Float[Array, " n+p"]:
        return linalg.add_columns(self.on_y, y.ravel() - system.observation_offset)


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
