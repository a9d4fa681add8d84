"""A linear differential equation's exact step, by a Taylor series over a short time and then doubling.

Unlike the exponential of Van Loan's block matrix, nothing grows as a stable drift's inverse, so stiff models
and long gaps are safe. The transition is carried less the identity, so halving too often costs no digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core import control, linalg
from filtrax.core.arrays import select
from filtrax.core.linalg import matmul

_TERMS = 9
_SHORT = 1 / 32
_DOUBLINGS_AT_ONCE = 4
_MOST_ROUNDS = 12


class Step(NamedTuple):
    """Over one interval, `x` becomes `x + change @ x + integral @ push`, plus a noise of covariance `cov`."""

    change: Float[Array, "*time n n"]
    integral: Float[Array, "*time n n"]
    cov: Float[Array, "*time n n"]

    @property
    def transition(self) -> Float[Array, "*time n n"]:
        return self.change + jnp.eye(self.change.shape[-1], dtype=self.change.dtype)

    def doubled(self) -> "Step":
        transition = self.transition
        return Step(
            2 * self.change + matmul(self.change, self.change),
            self.integral + matmul(transition, self.integral),
            self.cov + linalg.symmetric(linalg.congruence(transition, self.cov)),
        )


def discretised(
    drift: Float[Array, "n n"], diffusion: Float[Array, "n n"], intervals: Float[Array, " time"]
) -> Step:
    reach = jax.lax.stop_gradient(jnp.abs(drift).sum(1).max() * intervals.max())
    rounds = jnp.clip(jnp.ceil(jnp.log2(reach / _SHORT) / _DOUBLINGS_AT_ONCE), 0, _MOST_ROUNDS + 1)

    def longer(steps: Step, done: Array) -> tuple[Step, None]:
        def doubled() -> Step:
            further = control.scan(
                lambda steps, _: (jax.vmap(Step.doubled)(steps), None), steps, length=_DOUBLINGS_AT_ONCE
            )
            return select(done < rounds, further[0], steps)

        return control.shortcut_if(done >= rounds, lambda: steps, doubled), None

    short = jnp.where(rounds > _MOST_ROUNDS, jnp.nan, intervals) / 2 ** (_DOUBLINGS_AT_ONCE * rounds)
    steps = jax.vmap(_short_step, (None, None, 0))(drift, diffusion, short)
    return control.scan(jax.checkpoint(longer, prevent_cse=False), steps, jnp.arange(_MOST_ROUNDS))[0]


def _short_step(
    drift: Float[Array, "n n"], diffusion: Float[Array, "n n"], interval: Float[Array, ""]
) -> Step:
    scaled = drift * interval
    identity = jnp.eye(len(drift), dtype=drift.dtype)

    def add_term(sums: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], None]:
        spread = matmul(scaled, sums[1])
        return (identity + matmul(scaled, sums[0]) / order, diffusion + (spread + spread.T) / order), None

    # Noise that reaches a state through `n - 1` integrals first shows in the term of order `2 n - 1`.
    orders = jnp.arange(_TERMS + 2 * (len(drift) - 1), 1, -1, dtype=drift.dtype)
    (integral, cov), _ = control.scan(add_term, (identity, diffusion), orders)
    return Step(matmul(scaled, integral), interval * integral, interval * cov)
