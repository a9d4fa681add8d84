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
from filtrax.core.showing import PublicFields
from filtrax.core.status import Status
from filtrax.models.hmm.base import HiddenChain
from filtrax.models.hmm.recursion import ChainRecursion
from filtrax.models.hmm.statistics_filter import ChainStatisticsFilter


class RunningStatistics(PublicFields, eqx.Module):
    """What `running_statistics` returns. Row `t` holds expected totals over the times `0, ..., t`.

    Attributes:
        jumps: `(time, states, states)`: the number of moves from each state to each state.
        occupation: `(time, states)`: the number of times spent in each state.
        sums: `(time, states, ...)`: the sum of `of(y)` over the observed times spent in each state.
        status: Whether the filter succeeded.
    """

    jumps: Float[Array, "time k k"]
    occupation: Float[Array, "time k"]
    sums: Float[Array, "time k ..."]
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
    """A hidden chain's expected jump counts, occupation times and sums of the data, up to each time.

    Args:
        model: An `HMM` or a `ContinuousTimeHMM`.
        y: Observations, shaped `(time, ...)`. NaN marks those that are missing.
        of: Maps one observation to the array to be summed; by default it is the observation itself.
        smoothed: Whether each row is given all the data, and not only the data so far.
        inputs: As for `filter`.
        times: As for `filter`.
        method: As for `filter`.

    Returns:
        A `RunningStatistics`, whose `jumps`, `occupation` and `sums` have time leading.

    Example:
        >>> model = fx.HMM(None, [[0.9, 0.1], [0.1, 0.9]], fx.emissions.Gaussian([0.0, 5.0], 1.0))
        >>> fx.running_statistics(model, [0.2, 4.9, 5.3]).occupation[-1].round(2)
        Array([1., 2.], dtype=float32)

    References:
        Deng (2011), *Measure Change and Filtering*, PhD thesis, University of Calgary, chapter 2.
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
