"""The one scan that runs every recursion, over a whole series or block by block."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from filtrax.core.arrays import select, shortcut_if, take
from filtrax.core.recursion import Belief, Evidence, Forward, Recursion, Tick

Out = TypeVar("Out")

_BLOCK = 1024
# A belief is seen to have settled only between blocks.
_SETTLING_BLOCK = 128
# Above this many stored numbers, a gradient keeps one belief for each block and redoes the rest.
_MOST_STORED = 2**22


class Cursor(NamedTuple):
    """Where a pass has got to: the prediction for `time`, and the observations before it, latest first."""

    belief: Belief
    past: Float[Array, "lags ..."]
    time: Int[Array, ""]

    @classmethod
    def at_start(cls, recursion: Recursion, shape: tuple[int, ...], dtype: Any) -> "Cursor":
        return cls(recursion.start(), jnp.full((recursion.lags, *shape), jnp.nan, dtype), jnp.int32(0))

    def after(self, y: Float[Array, "time ..."], belief: Belief) -> "Cursor":
        past = jnp.concatenate([y[::-1][: len(self.past)], self.past])[: len(self.past)]
        return Cursor(belief, past, self.time + len(y))

    def ticks(self, y: Float[Array, "time ..."], schedule: PyTree) -> Tick:
        """What is given at each of the next times. `schedule` has the same times as `y`."""
        length, lags = len(y), len(self.past)
        padded = jnp.concatenate([self.past[::-1], y])
        windows = [padded[lags - lag : lags - lag + length] for lag in range(1, lags + 1)]
        pasts = jnp.stack(windows, 1) if lags else jnp.zeros((length, 0, *y.shape[1:]), y.dtype)
        return Tick(self.time + jnp.arange(length, dtype=jnp.int32), y, pasts, schedule)


def ticks_of(recursion: Recursion, y: Float[Array, "time ..."]) -> Tick:
    """What is given at each time of a whole series."""
    return Cursor.at_start(recursion, y.shape[1:], y.dtype).ticks(
        y, take(recursion.schedule(), slice(len(y)))
    )


def run_forward(
    recursion: Recursion, ticks: Tick, belief: Belief = None, live: Bool[Array, " time"] | None = None
) -> Forward:
    """Filter over `ticks`, from `belief` or the start. Records that go unused are compiled away.

    Times that are not `live` are padding: they leave the belief alone and give no evidence.
    """
    digests = jax.vmap(recursion.digest)(ticks)

    def advance(predicted: Belief, given: tuple[Tick, PyTree, Any]) -> tuple[Belief, Any]:
        tick, digest, real = given
        filtered, report = recursion.correct(predicted, digest)
        following = recursion.predict(filtered, tick)
        return following if real is None else select(real, following, predicted), (
            recursion.record(predicted),
            recursion.record(filtered),
            report,
        )

    # Redoing a step in the backward pass is quicker than storing its parts, and far smaller.
    final, (predicted, filtered, reports) = jax.lax.scan(
        jax.checkpoint(advance, prevent_cse=False),
        recursion.start() if belief is None else belief,
        (ticks, digests, live),
    )
    evidence: Evidence = jax.vmap(recursion.assess)(reports, digests)
    if live is not None:
        evidence = jax.tree.map(lambda values: jnp.where(live, values, 0), evidence)
    return Forward(ticks, predicted, filtered, reports, evidence, final)


def run_in_blocks(
    recursion: Recursion,
    y: Float[Array, "time ..."],
    absorb: Callable[[Out, Forward], Out],
    summary: Out,
    may_settle: bool = False,
) -> tuple[Belief, Out]:
    """Fold `absorb` over the forward passes of blocks of `y`, the last padded with NaN.

    Memory does not grow with the series, and a block's working arrays stay in the processor's cache.
    """
    start = Cursor.at_start(recursion, y.shape[1:], y.dtype)
    may_settle = (
        may_settle and jax.eval_shape(lambda: (recursion.settled(start.belief, y) or [None])[0]) is not None
    )
    count, size = _blocks(len(y), _SETTLING_BLOCK if may_settle else _BLOCK)
    if count == 1:
        forward = run_forward(recursion, ticks_of(recursion, y))
        return forward.final, absorb(summary, forward)
    spare = count * size - len(y)

    def in_blocks(values: Array) -> Array:
        padded = jnp.pad(values[: len(y)], [(0, spare)] + [(0, 0)] * (values.ndim - 1), mode="edge")
        return padded.reshape(count, size, *values.shape[1:])

    def advance(carry: tuple[Cursor, Out], block: tuple[Any, PyTree]) -> tuple[tuple[Cursor, Out], None]:
        (cursor, summary), (values, schedule) = carry, block
        if spare:  # padding `y` would copy it
            values = y.at[cursor.time + jnp.arange(size)].get(mode="fill")
        ticks = cursor.ticks(values, schedule)

        def work(route: Recursion) -> tuple[Belief, Out]:
            forward = run_forward(route, ticks, cursor.belief, ticks.time < len(y) if spare else None)
            return forward.final, absorb(summary, forward)

        settled = recursion.settled(cursor.belief, values) if may_settle else None
        belief, following = by_best_route(recursion, settled, work)
        return (cursor.after(values, belief), following), None

    blocks = None if spare else in_blocks(y), jax.tree.map(in_blocks, recursion.schedule())
    large = len(y) * sum(leaf.size for leaf in jax.tree.leaves(start.belief)) > _MOST_STORED
    body = jax.checkpoint(advance, prevent_cse=False) if large else advance
    (cursor, summary), _ = jax.lax.scan(body, (start, summary), blocks, length=count)
    return cursor.belief, summary


def by_best_route(
    recursion: Recursion, shortcut: tuple[Bool[Array, ""], Recursion] | None, work: Callable[[Any], Out]
) -> Out:
    """`work(recursion)`, or `work` on the shortcut if there is one and it applies."""
    if shortcut is None:
        return work(recursion)
    applies, quick = shortcut
    return shortcut_if(applies, lambda: work(quick), lambda: work(recursion))


def _blocks(length: int, longest: int) -> tuple[int, int]:
    """The number and size of blocks, with no padding if a count near the ideal allows."""
    fewest = -(-length // longest)
    count = next((count for count in range(fewest, 2 * fewest) if length % count == 0), fewest)
    return count, -(-length // count)
