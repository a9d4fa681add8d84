"""Passes over a series that are parallel in time."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from filtrax.core.arrays import take
from filtrax.core.chunks import Carry, Chunks, Composition, Step, in_blocks, numbers_in
from filtrax.core.recursion import Belief, Forward, Recursion, StepData
from filtrax.core.runner import Likelihood, Runner
from filtrax.core.scan import Series, forward_step, step_data
from filtrax.core.time_loops import scan_times


class InParallel(Runner):
    """A runner that finds the belief at the start of every chunk, and then filters them all at once."""

    @abc.abstractmethod
    def filter_block(self, recursion: Any, belief: Belief, chunks: Chunks, data: StepData) -> Forward:
        """The forward pass over one block, from `belief`."""

    @abc.abstractmethod
    def numbers_per_step(self, recursion: Any, belief: Belief) -> int:
        """About how many the pass holds for each time, which sets the length of a block."""

    def forward(self, recursion: Any, series: Series) -> Forward:
        return self.resume(recursion, recursion.start(), step_data(recursion, series))

    def fold(self, recursion: Any, series: Series) -> tuple[Belief, Likelihood]:
        forward = self.resume(recursion, recursion.start(), step_data(recursion, series), recorded=False)
        return forward.final, Likelihood.of(forward)

    def resume(self, recursion: Any, belief: Belief, data: StepData, recorded: bool = True) -> Forward:
        """As `scan_forward`. Unless `recorded`, only the evidence and the final belief are kept."""

        def block(belief: Belief, chunks: Chunks, data: StepData) -> tuple[Belief, Any]:
            found = self.filter_block(recursion, belief, chunks, data)
            records = (found.predicted, found.filtered, found.innovations) if recorded else (None,) * 3
            return found.final, (*records, found.evidence)

        numbers = self.numbers_per_step(recursion, belief)
        final, records = in_blocks(block, belief, data._replace(remaining=None), data.padding, numbers)
        predicted, filtered, innovations, evidence = records
        return Forward(data, predicted, filtered, innovations, evidence, final, parallel=self)


def filter_chunks(
    recursion: Recursion, starts: Belief, chunks: Chunks, data: StepData, prepared: PyTree
) -> tuple[Forward, Belief]:
    """The ordinary filter in every chunk, from its own start; and the belief with which each ends."""
    ends, (predicted, filtered, innovations) = chunks.scan(forward_step(recursion), starts, (data, prepared))
    evidence = jax.vmap(recursion.evidence)(innovations, prepared)
    return Forward(data, predicted, filtered, innovations, evidence, chunks.last(ends)), ends


def scan_composed(
    data: StepData, step: Step[Carry], carry: Carry, rows: PyTree, composition: Composition, reverse: bool
) -> tuple[Carry, Any]:
    """`scan_times`, in parallel."""

    def block(carry: Carry, chunks: Chunks, rows: PyTree) -> tuple[Carry, Any]:
        ends, outputs = chunks.scan(step, chunks.starts(composition, carry, rows), rows)
        return chunks.last(ends), outputs

    numbers = numbers_in((jax.eval_shape(take, rows, 0), composition.identity))
    return in_blocks(block, carry, rows, data.padding, numbers, reverse)


def scan_back(
    forward: Forward, step: Step[Carry], carry: Carry, rows: PyTree, composition: Callable[[], Composition]
) -> tuple[Carry, Any]:
    """A backward pass, which is parallel if the forward one was."""
    if forward.parallel is None:
        return scan_times(forward.data, step, carry, rows, reverse=True)
    return scan_composed(forward.data, step, carry, rows, composition(), reverse=True)


def sum_over_times(data: StepData, term: Callable[[Any], PyTree], rows: PyTree) -> PyTree:
    """The sum of `term(row)`, in parallel. Short partial sums keep float32 from rounding terms away."""
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: term(take(rows, 0))))

    def block(total: PyTree, chunks: Chunks, rows: PyTree) -> tuple[PyTree, None]:
        parts = chunks.fold(
            lambda part, row: jax.tree.map(jnp.add, part, term(row)), chunks.each(zeros), rows
        )
        return jax.tree.map(lambda whole, parts: whole + parts.sum(0), total, parts), None

    return in_blocks(block, zeros, rows, data.padding, numbers_in(zeros))[0]
