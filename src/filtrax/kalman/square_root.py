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
from filtrax.core.chunks import Composition
from filtrax.core.linalg import matmul, matvec, outer
from filtrax.core.parallel import scan_composed
from filtrax.core.recursion import Forward
from filtrax.core.time_loops import scan_times, true_length
from filtrax.kalman.steps import Gaussian, Innovation, System, next_factor

Law = tuple[Float[Array, " n"], Float[Array, "n columns"]]
"""A mean, and beside it a factor of the covariance, or draws about it."""


def moments(
    forward: Forward, system_at: Callable[[PyTree], System]
) -> tuple[Float[Array, "time n"], Float[Array, "time n n"]]:
    """The smoothed means and covariances."""
    mean, factor = _run_backward(
        forward,
        system_at,
        jnp.eye(len(forward.final.mean), dtype=forward.final.mean.dtype),
        mix=_beside,
        shrink=_square,
    )
    return mean, jax.vmap(linalg.gram)(factor)


def moments_in_parallel(
    forward: Forward, system_at: Callable[[PyTree], System], units: Float[Array, " n"]
) -> tuple[Float[Array, "time n"], Float[Array, "time n n"]]:
    """The same. A stretch is an affine map of the coordinates, and a factor of the noise that it adds."""
    states = len(units)
    identity = jnp.eye(states, dtype=units.dtype)

    def back(following: Law, record: Any, shrink: Callable[[Array], Array]) -> tuple[Law, Law]:
        now, filtered, innovations, predicted = record
        # A chunk's first factor was not made from the last of the chunk before, so its coordinates differ.
        wide = next_factor(filtered.factor, system_at(now))
        rotation = _rotation_onto(wide, predicted, units, filtered.factor.shape[1])
        return _step_back(following, filtered, innovations, rotation, _beside, shrink)

    def step(following: Law, record: Any) -> tuple[Law, Law]:
        earlier, (mean, factor) = back(following, record, _square)
        return earlier, (mean, linalg.gram(factor))

    def extend(stretch: Law, record: Any) -> Law:
        return back(stretch, record, lambda both: _beside(both[:, :states], _square(both[:, states:])))[0]

    def apply(stretch: Law, following: Law, kept: int = 0) -> Law:
        effect, noise = jnp.split(stretch[1], 2, 1)
        moved = matmul(effect, following[1])
        factor = _square(_beside(moved[:, kept:], noise))
        return stretch[0] + matvec(effect, following[0]), _beside(moved[:, :kept], factor)

    composition = Composition(
        (identity[0] * 0, _beside(identity, identity * 0)),
        extend,
        lambda later, earlier: apply(earlier, later, states),
        apply,
    )
    end = true_length(forward.data) - 1
    predicted = jnp.roll(forward.predicted.factor, -1, 0).at[end].set(forward.final.factor)
    records = forward.data.coefficients, forward.filtered, forward.innovations, predicted
    last = identity[0] * 0, identity
    return scan_composed(forward.data, step, last, records, composition, reverse=True)[1]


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
    def step(following: Law, record: Any) -> tuple[Law, Law]:
        now, filtered, innovations, noise = record
        wide = next_factor(filtered.factor, system_at(now))
        _, rotation = linalg.triangularise(wide, tracked=filtered.factor.shape[1])
        return _step_back(
            following, filtered, innovations, rotation, lambda kept, fresh: mix(kept, fresh, noise), shrink
        )

    records = forward.data.coefficients, forward.filtered, forward.innovations, noise
    return scan_times(forward.data, step, (jnp.zeros_like(last[:, 0]), last), records, reverse=True)[1]


def _step_back(
    following: Law,
    filtered: Gaussian,
    innovations: Innovation,
    rotation: Float[Array, "k k+n"],
    mix: Callable[[Array, Array], Array],
    shrink: Callable[[Array], Array],
) -> tuple[Law, Law]:
    """The law of the predicted coordinates from that of the next, and the smoothed law of the state."""
    assert filtered.factor is not None
    states, width = filtered.factor.shape
    mean, columns = following
    # The next state explains the rotation's first columns; the others are untouched by later data.
    kept = rotation[:, :states]
    mean = matvec(kept, mean)
    columns = mix(matmul(kept, columns), rotation[:, states:])
    smoothed = filtered.mean + matvec(filtered.factor, mean), matmul(filtered.factor, columns)

    (mean, columns), _ = linalg.over_rows(
        lambda law, i: (_undo(*law, take(innovations, i)), None),
        (mean, columns),
        width - states,
        reverse=True,
    )
    return (mean[:states], shrink(columns[:states])), smoothed


def _beside(
    left: Float[Array, "m a"], right: Float[Array, "m b"], noise: None = None
) -> Float[Array, "m a+b"]:
    return jnp.concatenate([left, right], 1)


def _square(factor: Float[Array, "n k"]) -> Float[Array, "n n"]:
    return linalg.triangularise(factor)[0]


def _rotation_onto(
    wide: Float[Array, "n w"], target: Float[Array, "n n"], units: Float[Array, " n"], tracked: int
) -> Float[Array, "tracked w"]:
    """The first rows of a rotation that takes `wide` to `[target, 0]`, given factors of one covariance.

    Both are reflected to a triangle in the same order, the largest row that is left first. Only with that
    pivoting do factors that are singular, and alike but for rounding, come to the same triangle.
    """
    states, width = wide.shape
    scales = (units + jnp.abs(target).max(1))[:, None]

    def reflected(rows: Array, pivot: Array, i: Any) -> Array:
        columns = jnp.arange(rows.shape[1])
        row = jnp.where(columns >= i, jnp.where(pivot[:, None], rows[:states], 0).sum(0), 0)
        row = ratio(row, jnp.abs(row).max())
        normal = row + jnp.where(columns == i, jnp.copysign(jnp.sqrt((row**2).sum()), row[i]), 0)
        rows -= outer(matvec(rows, normal), ratio(2 * normal, (normal**2).sum()))
        return jnp.where((columns == i) & (normal[i] > 0), -rows, rows)

    def reflect(pair: tuple[Array, Array], i: Any) -> tuple[tuple[Array, Array], None]:
        left = jnp.where(jnp.arange(states) >= i, jnp.abs(pair[1][:states]), 0).max(1)
        pivot = jnp.arange(states) == left.argmax()
        return (reflected(pair[0], pivot, i), reflected(pair[1], pivot, i)), None

    ours = jnp.concatenate([wide / scales, jnp.eye(tracked, width, dtype=wide.dtype)])
    theirs = jnp.concatenate([target / scales, jnp.eye(states, dtype=wide.dtype)])
    (ours, theirs), _ = linalg.over_rows(reflect, (ours, theirs), states)
    return _beside(matmul(ours[states:, :states], theirs[states:].T), ours[states:, states:])


def _undo(mean: Array, columns: Array, innovation: Innovation) -> tuple[Array, Array]:
    assert innovation.factor_row is not None
    row = innovation.factor_row
    gain = ratio(row, jnp.where(innovation.used, innovation.var, 0))
    # A second projection removes what rounding leaves of the first.
    for _ in range(2):
        columns -= outer(gain, matvec(columns.T, row))
    return mean + gain * (innovation.error - (row * mean).sum()), columns
