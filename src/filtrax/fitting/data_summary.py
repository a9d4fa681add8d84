"""What a fit needs to know about the data before it starts, read in memory that does not grow with it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from filtrax.core import control
from filtrax.core.recursion import StepData
from filtrax.core.scan import Series, scan_blocks
from filtrax.core.series import is_observed


class DataSummary(NamedTuple):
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


def summarise(y: Float[Array, "time ..."], lags: int) -> DataSummary:
    """`lags` is how many past observations a step needs in order to carry evidence."""

    def remember(last: Array, y_t: Array) -> tuple[Array, Array]:
        return jnp.where(jnp.isnan(y_t), last, y_t), jnp.abs(y_t - last)

    def add_block(carry: tuple[Array, DataSummary], data: StepData) -> tuple[tuple[Array, DataSummary], None]:
        last, sums = carry
        last, steps = control.scan(remember, last, data.y)
        evidence = is_observed(data.y) & ~jnp.isnan(data.past).reshape(len(data.y), -1).any(1)
        moves = steps > 0
        terms = (
            evidence,
            ~jnp.isnan(data.y),
            jnp.nan_to_num(data.y),
            moves,
            jnp.log(jnp.where(moves, steps, 1)),
        )
        totals = [total + term.sum(0, dtype=total.dtype) for total, term in zip(sums, terms, strict=True)]
        return (last, DataSummary(*totals)), None

    zeros = jnp.zeros_like(y[0])
    start = zeros + jnp.nan, DataSummary(jnp.int32(0), zeros, zeros, zeros, zeros)
    (_, summary), _ = scan_blocks(add_block, start, Series(y), lags)
    return summary
