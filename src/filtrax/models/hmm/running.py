"""Running estimates of jump counts, occupation times and weighted sums."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.compiling import jit
from filtrax.core.inference import Plan, infer
from filtrax.core.model import Method
from filtrax.core.recursion import Forward, StepData
from filtrax.core.scan import Series
from filtrax.core.shell import Call, run_verb
from filtrax.core.status import Status
from filtrax.models.hmm.base import HiddenChain
from filtrax.models.hmm.recursion import ChainRecursion
from filtrax.models.hmm.statistics_filter import ChainStatisticsFilter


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
    inputs: Any = None,
    times: Any = None,
    method: Method | None = None,
) -> RunningStatistics:
    """A hidden chain's totals at each time, given the data so far or, if `smoothed`, all of it.

    `of` maps one observation to the array to be summed; by default it is the observation itself.
    """
    if not isinstance(getattr(model, "_built_model", None), HiddenChain):
        raise ValueError(f"model is a {type(model).__name__}, but running_statistics needs an HMM")
    return run_verb(_running_statistics, Call(model, y, inputs, times, method), of, smoothed)


@jit
def _running_statistics(
    model: HiddenChain, series: Series, method: Method | None, of: Any, smoothed: bool
) -> tuple[RunningStatistics, Status]:
    def increments(data: StepData) -> Array:
        present = ~jnp.isnan(data.y).any()
        y = jnp.where(present, data.y, model.emission.stand_in())
        return jnp.where(present, y if of is None else of(y), 0).astype(y.dtype)[None]

    def with_totals(chain: ChainRecursion) -> ChainStatisticsFilter:
        return ChainStatisticsFilter(
            chain, increments, model.observation_shape, entrywise=False, online=False
        )

    def read(recursion: ChainStatisticsFilter, forward: Forward) -> tuple[Array, Array, Array]:
        probs = None
        if smoothed:
            of_chain = forward._replace(
                predicted=forward.predicted.chain, filtered=forward.filtered.chain, final=forward.final.chain
            )
            probs = recursion.chain.smoothed_probs(of_chain)
        means = jax.vmap(recursion.means)(forward.filtered, probs)
        return means.jumps, means.sums[..., 0], jax.vmap(recursion.unflatten)(means.sums)

    (jumps, occupation, sums), _, status = infer(Plan.of(model, method), series, read, with_totals)
    return RunningStatistics(jumps, occupation, sums, status), status
