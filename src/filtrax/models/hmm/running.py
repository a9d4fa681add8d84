"""Running estimates of jump counts, occupation times and weighted sums."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.inference import infer
from filtrax.core.model import Method, recursion_for
from filtrax.core.recursion import Forward
from filtrax.core.series import as_series, in_common_precision
from filtrax.core.status import Status
from filtrax.core.verbs import checked
from filtrax.models.hmm.base import HiddenChain
from filtrax.models.hmm.tally import ChainTally


class RunningStatistics(eqx.Module):
    """Row `t` holds expected totals over the times `0, ..., t`."""

    jumps: Float[Array, "time k k"]
    """The number of moves from each state to each state."""
    occupation: Float[Array, "time k"]
    """The number of times spent in each state."""
    sums: Float[Array, "time k ..."]
    """The sum of `of(y)` over the observed times spent in each state."""
    status: Status


def running_statistics(
    model: HiddenChain,
    y: Any,
    of: Callable[[Array], Array] | None = None,
    *,
    smoothed: bool = False,
    method: Method | None = None,
) -> RunningStatistics:
    """A hidden chain's totals at each time, given the data so far or, if `smoothed`, all of it.

    `of` maps one observation to the array to be summed; by default it is the observation itself.
    """
    if not isinstance(model, HiddenChain):
        raise ValueError(f"model is a {type(model).__name__}, but running_statistics needs an HMM")
    chain, y = in_common_precision(model, as_series(model, y))
    result = _running_statistics(chain, y, of, smoothed, method)
    return checked(result, result.status, chain, y)


@eqx.filter_jit
def _running_statistics(
    model: HiddenChain, y: Array, of: Any, smoothed: bool, method: Method | None
) -> RunningStatistics:
    def increments(y: Array, past: Array) -> Array:
        present = ~jnp.isnan(y).any()
        y = jnp.where(present, y, model.emission.stand_in())
        return jnp.where(present, y if of is None else of(y), 0).astype(y.dtype)[None]

    def read(tally: ChainTally, forward: Forward) -> tuple[Array, Array, Array]:
        probs = None
        if smoothed:
            probs = tally.chain.smoothed_probs(
                forward._replace(filtered=forward.filtered.chain, final=forward.final.chain)
            )
        means = jax.vmap(tally.means)(forward.filtered, probs)
        return means.jumps, means.sums[..., 0], jax.vmap(tally.unflatten)(means.sums)

    recursion: Any = recursion_for(model, method)
    tally = ChainTally(recursion, increments, model.observation_shape, False, False)
    (jumps, occupation, sums), _, status = infer(model, tally, y, read)
    return RunningStatistics(jumps, occupation, sums, status)
