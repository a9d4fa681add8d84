"""The backward pass in square-root form.

The factored filter writes each state as `mean + factor @ z`, with `z` standard normal. Its updates project
these coordinates and its predictions rotate them. Undoing those maps in reverse smooths the coordinates. No
step can amplify an error or subtract two covariances, so this is accurate after a huge prior, in float32, and
where the predicted covariance is singular.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from filtrax.core import linalg
from filtrax.core.arrays import ratio, take
from filtrax.core.linalg import matmul, matvec, outer
from filtrax.core.recursion import Forward
from filtrax.core.time_loops import scan_times
from filtrax.kalman.steps import Innovation, System, next_factor


def moments(
    forward: Forward, system_at: Callable[[PyTree], System]
) -> tuple[Float[Array, "time n"], Float[Array, "time n n"]]:
    """The smoothed means and covariances."""
    mean, factor = _run_backward(
        forward,
        system_at,
        jnp.eye(len(forward.final.mean), dtype=forward.final.mean.dtype),
        mix=lambda carried, fresh, _: jnp.concatenate([carried, fresh], 1),
        shrink=lambda factor: linalg.triangularise(factor)[0],
    )
    return mean, jax.vmap(linalg.gram)(factor)


def sample(
    forward: Forward, system_at: Callable[[PyTree], System], key: PRNGKeyArray, count: int
) -> tuple[Float[Array, "time n"], Float[Array, "count time n"]]:
    """The smoothed means, and paths about them: the pass of `moments`, with draws in place of a factor."""
    length, outputs = forward.innovations.error.shape
    states = len(forward.final.mean)
    dtype = forward.final.mean.dtype
    last_key, noise_key = jax.random.split(key)
    mean, deviations = _run_backward(
        forward,
        system_at,
        jax.random.normal(last_key, (states, count), dtype),
        mix=lambda carried, fresh, noise: carried + matmul(fresh, noise),
        shrink=lambda draws: draws,
        noise=jax.random.normal(noise_key, (length, states + outputs, count), dtype),
    )
    return mean, jnp.moveaxis(deviations, -1, 0)


def _run_backward(
    forward: Forward,
    system_at: Callable[[PyTree], System],
    last: Float[Array, "n columns"],
    mix: Callable[[Array, Array, Any], Array],
    shrink: Callable[[Array], Array],
    noise: Array | None = None,
) -> tuple[Float[Array, "time n"], Float[Array, "time n columns"]]:
    def step_back(
        following: tuple[Array, Array], record: Any
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        now, filtered, innovations, noise = record
        states, width = filtered.factor.shape
        _, rotation = linalg.triangularise(next_factor(filtered.factor, system_at(now)), tracked=width)
        mean, columns = following
        # The next state explains the rotation's first columns; the others are untouched by later data.
        kept = rotation[:, :states]
        mean = matvec(kept, mean)
        columns = mix(matmul(kept, columns), rotation[:, states:], noise)
        smoothed = filtered.mean + matvec(filtered.factor, mean), matmul(filtered.factor, columns)

        (mean, columns), _ = linalg.over_rows(
            lambda law, i: (_undo(*law, take(innovations, i)), None),
            (mean, columns),
            width - states,
            reverse=True,
        )
        return (mean[:states], shrink(columns[:states])), smoothed

    records = forward.data.coefficients, forward.filtered, forward.innovations, noise
    return scan_times(forward.data, step_back, (jnp.zeros_like(last[:, 0]), last), records, reverse=True)[1]


def _undo(mean: Array, columns: Array, innovation: Innovation) -> tuple[Array, Array]:
    assert innovation.factor_row is not None
    row = innovation.factor_row
    gain = ratio(row, jnp.where(innovation.used, innovation.var, 0))
    # A second projection removes what rounding leaves of the first.
    for _ in range(2):
        columns -= outer(gain, matvec(columns.T, row))
    return mean + gain * (innovation.error - (row * mean).sum()), columns
