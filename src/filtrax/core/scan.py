"""The plain scan, over a whole series or block by block."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from filtrax.core import control
from filtrax.core.arrays import select, take
from filtrax.core.platforms import by_platform
from filtrax.core.recursion import Belief, Evidence, Forward, Recursion, StepData
from filtrax.core.routes import Route
from filtrax.core.time_loops import map_times, scan_times, with_real_rows

Carry = TypeVar("Carry")

# A block's working arrays stay in the processor's cache.
BLOCK = 1024
# Above this many stored numbers, a gradient keeps one belief for each block and redoes the rest.
_MOST_STORED = 2**22


class Series(NamedTuple):
    """One series, with time leading."""

    y: Float[Array, "time ..."]
    length: Int[Array, ""] | int | None = None
    """If given, the rows of `y` from here on are padding, and NaN."""
    route: Route = Route.BOTH


class Cursor(NamedTuple):
    """Where a pass has got to: the next time, and the observations before it, latest first."""

    time: Int[Array, ""]
    past: Float[Array, "lags ..."]

    @classmethod
    def at_start(cls, lags: int, shape: tuple[int, ...], dtype: Any) -> "Cursor":
        # Zeros, which `data` masks: a NaN in a stream's state would set off `jax_debug_nans`.
        return cls(jnp.int32(0), jnp.zeros((lags, *shape), dtype))

    def after(self, y: Float[Array, "time ..."]) -> "Cursor":
        lags = len(self.past)
        return Cursor(self.time + len(y), jnp.concatenate([y[::-1][:lags], self.past])[:lags])

    def data(self, series: Series, coefficients: PyTree) -> StepData:
        """What is given at each of the next times, which `coefficients` covers."""
        y = series.y
        lags = len(self.past)
        times = self.time + jnp.arange(len(y), dtype=jnp.int32)
        past = jnp.zeros((len(y), 0, *y.shape[1:]), y.dtype)
        if lags:
            seen = jnp.arange(lags, dtype=jnp.int32) < self.time
            earlier = jnp.where(jnp.expand_dims(seen, range(1, y.ndim)), self.past, jnp.nan)
            joined = jnp.concatenate([earlier[::-1], y])
            past = jnp.stack([joined[lags - lag : lags - lag + len(y)] for lag in range(1, lags + 1)], 1)
        remaining = None if series.length is None else series.length - times
        return StepData(times, y, past, coefficients, remaining)


def step_data(recursion: Recursion, series: Series) -> StepData:
    """What is given at each time of a whole series."""
    cursor = Cursor.at_start(recursion.traits.lags, series.y.shape[1:], series.y.dtype)
    return cursor.data(series, take(recursion.schedule(), slice(len(series.y))))


def steps_ahead(recursion: Recursion, series: Series, steps: int) -> StepData:
    """What is given at each of the times that follow a series."""
    y = series.y
    end = jnp.asarray(len(y) if series.length is None else series.length, jnp.int32)
    past = y[jnp.maximum(end - 1 - jnp.arange(recursion.traits.lags, dtype=jnp.int32), 0)]
    coefficients = jax.tree.map(
        lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, end, steps), recursion.schedule()
    )
    return Cursor(end, past).data(Series(jnp.full((steps, *y.shape[1:]), jnp.nan, y.dtype)), coefficients)


def scan_forward(recursion: Recursion, belief: Belief, data: StepData, for_gradient: bool = False) -> Forward:
    """Filter over `data`, from `belief`. Records that go unused are compiled away."""
    prepares = type(recursion).prepare is not Recursion.prepare
    prepared = jax.vmap(recursion.prepare)(with_real_rows(data)) if prepares else data
    step = forward_step(recursion)
    # Redoing a step in the backward pass is quicker than storing its parts, and far smaller.
    redone = jax.checkpoint(step, prevent_cse=False) if data.remaining is None else step
    final, records = scan_times(data, redone, belief, (data, prepared), for_gradient=for_gradient)
    predicted, filtered, innovations = records
    evidence: Evidence = jax.vmap(recursion.evidence)(innovations, prepared)
    return Forward(data, predicted, filtered, innovations, without_padding(evidence, data), final)


def forward_step(recursion: Recursion) -> Callable[[Belief, tuple[StepData, PyTree]], tuple[Belief, Any]]:
    """From a prediction, a time's data and what `prepare` made of it, to the next and this time's records."""

    def step(predicted: Belief, given: tuple[StepData, PyTree]) -> tuple[Belief, Any]:
        data, prepared = given
        filtered, innovation = recursion.update(predicted, prepared)
        following = recursion.predict(filtered, data)
        return following, (recursion.record(predicted), recursion.record(filtered), innovation)

    return step


def without_padding(values: Carry, data: StepData) -> Carry:
    """Arrays with time leading, with zero in place of what lies past the series' end."""
    padding = data.padding
    return (
        values
        if padding is None
        else jax.tree.map(lambda leaf: jnp.where(padding, jnp.zeros((), leaf.dtype), leaf.T).T, values)
    )


def scan_blocks(
    function: Callable[[Carry, StepData], tuple[Carry, PyTree]],
    carry: Carry,
    series: Series,
    lags: int,
    schedule: PyTree = None,
    longest: int = BLOCK,
) -> tuple[Carry, PyTree]:
    """`lax.scan` of `function` over a series in blocks, the last padded. Outputs are joined in time."""
    y = series.y
    count, size = block_layout(len(y), longest)
    first = Cursor.at_start(lags, y.shape[1:], y.dtype)
    schedule = take(schedule, slice(len(y)))
    if count == 1:
        return function(carry, first.data(series, schedule))
    even = count * size == len(y)
    length = len(y) if series.length is None and not even else series.length

    def step(state: tuple[Cursor, Carry], block: PyTree) -> tuple[tuple[Cursor, Carry], PyTree]:
        cursor, carry = state
        values, coefficients = block
        if not even:  # padding `y` would copy it
            values = y.at[cursor.time + jnp.arange(size, dtype=jnp.int32)].get(mode="fill")
        given = cursor, Series(values, length), coefficients
        if series.length is not None:
            # A block that is all padding has no real row to stand in for the others, so it borrows one.
            opening = take((y, schedule), slice(size))
            given = select(cursor.time < series.length, given, (first, Series(opening[0], 0), opening[1]))
        carry, outputs = function(carry, Cursor.data(*given))
        return (cursor.after(values), carry), outputs

    if len(y) * sum(leaf.size for leaf in jax.tree.leaves(carry)) > _MOST_STORED:
        step = jax.checkpoint(step, prevent_cse=False)
    blocks = split_blocks((y if even else None, schedule), count, size, "edge")
    (_, carry), outputs = control.scan(step, (first, carry), blocks, length=count)
    return carry, join_blocks(outputs, len(y))


def map_independent(data: StepData, function: Callable[[Any], Carry], rows: PyTree, most: int) -> Carry:
    """`map_times`, except that an accelerator takes up to `most` times as one batch.

    That computes the padding too, which could spoil a derivative.
    """
    once = jax.jit(lambda row: function(row))  # traced once, for both platforms
    return by_platform(
        *control.varying_together((data, rows)),
        cpu=lambda data, rows: map_times(data, once, rows),
        default=lambda data, rows: without_padding(map_blocks(once, rows, most), data),
    )


def map_blocks(function: Callable[[Any], Carry], rows: PyTree, most: int) -> Carry:
    """`vmap`, in memory for at most `most` rows."""
    length = len(jax.tree.leaves(rows)[0])
    blocks = split_blocks(rows, *block_layout(length, most), "edge")
    return join_blocks(jax.lax.map(jax.vmap(function), blocks), length)


def block_layout(length: int, longest: int) -> tuple[int, int]:
    """The number and size of blocks, with no padding if a count near the ideal allows."""
    fewest = -(-length // longest)
    count = next((count for count in range(fewest, 2 * fewest) if length % count == 0), fewest)
    return count, -(-length // count)


def split_blocks(tree: PyTree, count: int, size: int, mode: str) -> PyTree:
    """Each leaf as `(count, size, ...)`, filled out as `jnp.pad` does in that `mode`."""

    def split(leaf: Array) -> Array:
        widths = [(0, count * size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, mode).reshape(count, size, *leaf.shape[1:])

    return jax.tree.map(split, tree)


def join_blocks(tree: PyTree, length: int) -> PyTree:
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:length], tree)
