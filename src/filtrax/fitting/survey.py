"""What a fit needs to know about the data before it starts, read in memory that does not grow with it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from filtrax.core.distribution import Distribution
from filtrax.core.driver import run_in_blocks
from filtrax.core.recursion import Evidence, Forward, Recursion, Tick
from filtrax.core.series import is_observed


class Survey(NamedTuple):
    """Sums over the data. All but the first are per component."""

    observations: Int[Array, ""]
    present: Float[Array, "..."]
    total: Float[Array, "..."]
    moves: Float[Array, "..."]
    log_moves: Float[Array, "..."]

    @property
    def level(self) -> Float[Array, "..."]:
        return self.total / jnp.maximum(self.present, 1)

    @property
    def typical_variance(self) -> Float[Array, "..."]:
        """As `series.typical_variance`; for data that never moves, its square or one."""
        still = jnp.where(self.level == 0, 1, self.level**2)
        return jnp.where(self.moves > 0, jnp.exp(2 * self.log_moves / jnp.maximum(self.moves, 1)), still)


class _Steps(Recursion):
    """Carries each component's last value, and reports the step from it."""

    window: int = eqx.field(static=True)
    blank: Float[Array, "..."]

    @property
    def lags(self) -> int:
        return self.window

    def start(self) -> Array:
        return self.blank

    def correct(self, belief: Array, digest: Tick) -> tuple[Array, Array]:
        return jnp.where(jnp.isnan(digest.y), belief, digest.y), jnp.abs(digest.y - belief)

    def predict(self, belief: Array, tick: Tick) -> Array:
        return belief

    def assess(self, report: Array, digest: Tick) -> Evidence:
        return Evidence(jnp.zeros((), report.dtype))

    def state_law(self, belief: Array) -> Distribution:
        raise self._lacks("state")


def survey(y: Float[Array, "time ..."], lags: int) -> Survey:
    def absorb(sums: Survey, forward: Forward) -> Survey:
        y, past, moves = forward.ticks.y, forward.ticks.past, forward.reports > 0
        evidence = is_observed(y) & ~jnp.isnan(past).reshape(len(y), -1).any(1)
        terms = (
            evidence,
            ~jnp.isnan(y),
            jnp.nan_to_num(y),
            moves,
            jnp.log(jnp.where(moves, forward.reports, 1)),
        )
        return Survey(
            *(total + term.sum(0, dtype=total.dtype) for total, term in zip(sums, terms, strict=True))
        )

    zeros = jnp.zeros_like(y[0])
    return run_in_blocks(
        _Steps(lags, zeros + jnp.nan), y, absorb, Survey(jnp.int32(0), zeros, zeros, zeros, zeros)
    )[1]
