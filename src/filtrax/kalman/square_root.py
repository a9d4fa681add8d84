"""The backward pass in square-root form.

The factored filter writes each state as `mean + factor @ z + diffuse @ d`, with `z` standard normal
and `d` flat. Its updates project these coordinates and its predictions rotate them. Undoing those maps
in reverse smooths the coordinates. No step can amplify an error or subtract two covariances, so this
is accurate after a huge prior, in float32, and where the predicted covariance is singular.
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
from filtrax.kalman.steps import Gaussian, Innovation, System, next_factor


def moments(
    forward: Forward, system_at: Callable[[PyTree], System]
) -> tuple[Float[Array, "time n"], Float[Array, "time n n"]]:
    """The smoothed means and covariances."""
    size = _coordinates(forward.final).shape[1]
    last = jnp.eye(size, dtype=forward.final.mean.dtype).at[len(forward.final.mean) :].set(0)
    mean, factor = _run_backward(
        forward,
        system_at,
        last,
        mix=lambda carried, fresh, _: jnp.concatenate([carried, fresh], 1),
        shrink=lambda factor: linalg.triangularise(factor)[0],
    )
    return mean, jax.vmap(linalg.gram)(factor)


def sample(
    forward: Forward, system_at: Callable[[PyTree], System], key: PRNGKeyArray, count: int
) -> Float[Array, "count time n"]:
    """Posterior paths: the same pass, carrying draws where `moments` carries a factor."""
    length, outputs = forward.innovations.error.shape
    states = len(forward.final.mean)
    dtype = forward.final.mean.dtype
    last_key, noise_key = jax.random.split(key)
    last = jax.random.normal(last_key, (_coordinates(forward.final).shape[1], count), dtype)
    mean, deviations = _run_backward(
        forward,
        system_at,
        last.at[states:].set(0),
        mix=lambda carried, fresh, noise: carried + matmul(fresh, noise),
        shrink=lambda draws: draws,
        noise=jax.random.normal(noise_key, (length, states + outputs, count), dtype),
    )
    return mean + jnp.moveaxis(deviations, -1, 0)


def _run_backward(
    forward: Forward,
    system_at: Callable[[PyTree], System],
    last: Float[Array, "coordinates columns"],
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
        fresh = jnp.pad(rotation[:, states:], ((0, len(mean) - states), (0, 0)))
        mean = jnp.concatenate([matvec(kept, mean[:states]), mean[states:]])
        columns = mix(jnp.concatenate([matmul(kept, columns[:states]), columns[states:]]), fresh, noise)
        smoothed = (
            filtered.mean + matvec(_coordinates(filtered), mean),
            matmul(_coordinates(filtered), columns),
        )

        (mean, columns), _ = linalg.over_rows(
            lambda law, i: (_undo(*law, take(innovations, i)), None),
            (mean, columns),
            width - states,
            reverse=True,
        )
        mean, columns = (jnp.concatenate([part[:states], part[width:]]) for part in (mean, columns))
        return (mean, shrink(columns)), smoothed

    records = forward.data.coefficients, forward.filtered, forward.innovations, noise
    return scan_times(forward.data, step_back, (jnp.zeros_like(last[:, 0]), last), records, reverse=True)[1]


def _coordinates(belief: Gaussian) -> Float[Array, "n coordinates"]:
    return jnp.concatenate([part for part in (belief.factor, belief.diffuse) if part is not None], 1)


def _undo(mean: Array, columns: Array, innovation: Innovation) -> tuple[Array, Array]:
    assert innovation.factor_row is not None
    row = innovation.factor_row
    gain = ratio(row, jnp.where(innovation.used, innovation.var, 0))
    if innovation.diffuse_row is not None:
        row = jnp.concatenate([row, innovation.diffuse_row])
        gain = jnp.concatenate([gain, ratio(innovation.diffuse_row, innovation.diffuse_var)])
    # A second projection removes what rounding leaves of the first.
    for _ in range(2):
        columns -= outer(gain, matvec(columns.T, row))
    return mean + gain * (innovation.error - (row * mean).sum()), columns
