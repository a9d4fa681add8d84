"""The exact filter of a hidden chain, parallel in time."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core import transfers
from filtrax.core.arrays import log, logsumexp, take
from filtrax.core.chunks import Chunks, prefixes, prepended
from filtrax.core.parallel import InParallel, filter_chunks
from filtrax.core.recursion import Forward, StepData
from filtrax.core.transfers import Transfer
from filtrax.models.hmm.forward_backward import ScaledRecursion
from filtrax.models.hmm.runner import Scaled

# Two summaries are joined through `k ** 3` numbers, about once in this many steps.
_STEPS_PER_JOIN = 64


class ParallelChain(InParallel):
    """For a recursion on log probabilities."""

    def numbers_per_step(self, recursion: Any, belief: Float[Array, " k"]) -> int:
        return 4 * len(belief) + len(belief) ** 3 // _STEPS_PER_JOIN

    def filter_block(
        self, recursion: Any, belief: Float[Array, " k"], chunks: Chunks, data: StepData
    ) -> Forward:
        prepared = jax.vmap(recursion.prepare)(data)
        starts = self.starts(recursion, belief, chunks, (prepared[0], data))
        return filter_chunks(recursion, starts, chunks, data, prepared)[0]

    def starts(self, recursion: Any, belief: Array, chunks: Chunks, rows: Any) -> Float[Array, "chunks k"]:
        return chunks.starts(transfers.of_log_weights(belief, recursion.predict, logsumexp), belief, rows)


class ParallelScaled(ParallelChain, Scaled):
    """The same, with probabilities inside the chunks wherever `Scaled` allows them."""

    def starts(self, recursion: Any, belief: Array, chunks: Chunks, rows: Any) -> Float[Array, "chunks k"]:
        if not isinstance(recursion, ScaledRecursion):
            return super().starts(recursion, belief, chunks, rows)
        if chunks.count == 1:
            return belief[None]

        def extend(matrix: Float[Array, "k k"], row: tuple[list[Array], StepData]) -> Float[Array, "k k"]:
            joint = matrix * jnp.stack(row[0]).ravel()
            return jax.vmap(recursion.predict, (0, None))(joint / joint.sum(), row[1])

        matrices = chunks.fold(extend, chunks.each(jnp.eye(len(belief), dtype=belief.dtype)), rows)
        summaries = jax.vmap(Transfer.of)(take(matrices, slice(-1)))
        before = prefixes(lambda first, second: first.then(second, logsumexp), summaries)
        later = jax.vmap(lambda transfer: transfer.applied(log(belief), logsumexp)[1])(before)
        return prepended(belief, jax.nn.softmax(later))

    def shared_logliks(self, recursion: Any, ys: Float[Array, "batch time ..."]) -> None:
        """That route is sequential in time."""
