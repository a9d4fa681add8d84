"""A scan in `O(log T)` dependent steps, for a step whose repeats can be summarised.

The series is cut into chunks of about `log T` times, which all advance together. One pass summarises each
chunk, an associative scan over the summaries gives the carry that each starts from, and another pass takes
the ordinary step. Work and memory stay linear in `T`, and the program has one size for all lengths.

References:
    Blelloch (1990), Prefix sums and their applications, technical report CMU-CS-90-190.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree, Shaped

from filtrax.core import control, linalg
from filtrax.core.arrays import select, take
from filtrax.core.scan import block_layout, join_blocks, split_blocks

Carry = TypeVar("Carry")
Step = Callable[[Carry, Any], tuple[Carry, Any]]

_STEPS_PER_DOUBLING = 4
# A series with more numbers than this goes in blocks, one after another, so that memory stops growing.
_MOST_NUMBERS = 2**25
_LEAST_BLOCK = 1024


class Composition(NamedTuple):
    """How to summarise a stretch of steps, whatever its first carry. Zeros must be a harmless summary."""

    identity: PyTree
    extend: Callable[[Any, Any], Any]
    """A summary and the next row, to a summary."""
    combine: Callable[[Any, Any], Any]
    """Two summaries, in the order in which their steps are taken, to one."""
    apply: Callable[[Any, Any], Any]
    """A summary and the carry before its steps, to the carry after them."""


class Chunks:
    """Consecutive times, in `count` chunks of `size`. Those that are not `real` take no step."""

    def __init__(self, length: int, real: Bool[Any, " time"] | None, reverse: bool = False) -> None:
        self.length = length
        self.reverse = reverse
        self.count, self.size = block_layout(length, _STEPS_PER_DOUBLING * length.bit_length())
        if real is None and self.count * self.size > length:
            real = np.ones(length, bool)
        self.real = split_blocks(real, self.count, self.size, "constant")

    def scan(self, step: Step[Carry], starts: Carry, rows: PyTree) -> tuple[Carry, Any]:
        """Every chunk from its own start. Gives their ends, and the outputs with time leading."""

        def masked(carry: Carry, given: tuple[Any, Array | None]) -> tuple[Carry, Any]:
            row, real = given
            moved, output = step(carry, row)
            return moved if real is None else select(real, moved, carry), output

        def run(start: Carry, given: PyTree) -> tuple[Carry, Any]:
            return control.scan(jax.checkpoint(masked, prevent_cse=False), start, given, reverse=self.reverse)

        ends, outputs = jax.vmap(run)(starts, (split_blocks(rows, self.count, self.size, "edge"), self.real))
        return ends, join_blocks(outputs, self.length)

    def fold(self, extend: Callable[[Carry, Any], Carry], starts: Carry, rows: PyTree) -> Carry:
        return self.scan(lambda carry, row: (extend(carry, row), None), starts, rows)[0]

    def starts(self, composition: Composition, carry: Carry, rows: PyTree) -> Carry:
        """The carry that reaches each chunk, when the first to be taken has `carry`."""
        if self.count == 1:
            return self.each(carry)
        order = slice(None, None, -1 if self.reverse else 1)
        summaries = take(self.fold(composition.extend, self.each(composition.identity), rows), order)
        before = prefixes(composition.combine, take(summaries, slice(-1)))
        return take(prepended(carry, jax.vmap(composition.apply, (0, None))(before, carry)), order)

    def each(self, tree: Carry) -> Carry:
        """A copy for each chunk."""
        return jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (self.count,)), tree)

    def at_seams(self, values: Shaped[Array, " count-1"]) -> Shaped[Array, " time"]:
        """One for the first time of each chunk but the first, and zero at the other times."""
        return jnp.pad(values[:, None], ((1, 0), (0, self.size - 1))).ravel()[: self.length]

    def last(self, ends: Carry) -> Carry:
        """The end of the last chunk to take a step."""
        if self.reverse:
            return take(ends, 0)
        return take(ends, -1 if self.real is None else jnp.maximum(self.real[:, 0].sum() - 1, 0))


def prefixes(combine: Callable[[Carry, Carry], Carry], elements: Carry) -> Carry:
    """`lax.associative_scan` as a loop over Brent and Kung's levels, so that `combine` is compiled once.

    The first of each pair is never the shorter stretch, which keeps an update on the second well conditioned.
    """
    count = len(jax.tree.leaves(elements)[0])
    strides = 2 ** np.arange(count.bit_length())
    up = [(stride, 2 * stride - 1) for stride in strides if 2 * stride <= count]
    down = [(stride, 3 * stride - 1) for stride in strides[::-1] if 3 * stride <= count]
    slots = np.arange(count // 2, dtype=np.int32)
    promises: Any = {"indices_are_sorted": True, "unique_indices": True}

    def level(elements: Carry, given: Array) -> tuple[Carry, None]:
        stride, first = given
        used = slots <= (count - 1 - first) // (2 * stride)
        # A spare slot points past the end, where it reads zeros and writes nothing.
        places = jnp.where(used, first + 2 * stride * slots, count + stride + slots)
        pairs = (
            jax.tree.map(lambda leaf, at=at: leaf.at[at].get(mode="fill", fill_value=0, **promises), elements)
            for at in (places - stride, places)
        )
        combined = jax.vmap(combine)(*pairs)
        return jax.tree.map(
            lambda leaf, new: leaf.at[places].set(new, mode="drop", **promises), elements, combined
        ), None

    if not up:
        return elements
    return control.scan(jax.checkpoint(level, prevent_cse=False), elements, np.array(up + down, np.int32))[0]


def prepended(first: Carry, later: Carry) -> Carry:
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, later)


def in_blocks(
    function: Callable[[Carry, Chunks, Any], tuple[Carry, Any]],
    carry: Carry,
    rows: PyTree,
    padding: Bool[Array, " time"] | None,
    numbers: int,
    reverse: bool = False,
) -> tuple[Carry, Any]:
    """`function(carry, chunks, rows)` over as few blocks as memory allows, for `numbers` at each time.

    Outputs are joined in time, and are zero in the padding.
    """
    length = len(jax.tree.leaves(rows)[0])
    count, size = block_layout(length, max(_MOST_NUMBERS // numbers, _LEAST_BLOCK))
    real: Any = None if padding is None else ~padding
    if real is not None:  # a step that is thrown away must still have a finite gradient
        rows = jax.tree.map(lambda leaf: jnp.where(real, leaf.T, leaf[:1].T).T, rows)

    def block(carry: Carry, given: tuple[PyTree, Array | None]) -> tuple[Carry, Any]:
        with linalg.in_lockstep():
            return function(carry, Chunks(size, given[1], reverse), given[0])

    if count == 1:
        carry, outputs = block(carry, (rows, real))
    else:
        marks = np.ones(length, bool) if real is None and count * size > length else real
        blocks = split_blocks(rows, count, size, "edge"), split_blocks(marks, count, size, "constant")
        carry, outputs = control.scan(
            jax.checkpoint(block, prevent_cse=False), carry, blocks, reverse=reverse
        )
        outputs = join_blocks(outputs, length)
    if real is None:
        return carry, outputs
    return carry, jax.tree.map(lambda leaf: jnp.where(real, leaf.T, jnp.zeros((), leaf.dtype)).T, outputs)


def numbers_in(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))
