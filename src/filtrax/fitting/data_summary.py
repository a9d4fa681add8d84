"""What a fit needs to know about the data before it starts, read in memory that does not grow with it."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from filtrax.core.arrays import is_concrete, namespace, on_device
from filtrax.core.compiling import jit
from filtrax.core.numpy_or_jax import to_host
from filtrax.core.scan import Series, scan_blocks

_ROWS_AT_ONCE = 2**16


class DataSummary(NamedTuple):
    observations: Int[Array, ""]
    """The times that carry evidence."""
    level: Float[Array, "..."]
    """A typical observation."""
    floor: Float[Array, "..."]
    """The least variance of a mixture's component."""


class _Sums(NamedTuple):
    """All but the first are per component."""

    observations: Int[Array, ""]
    present: Float[Array, "..."]
    total: Float[Array, "..."]
    moves: Float[Array, "..."]
    log_moves: Float[Array, "..."]


class _Carry(NamedTuple):
    last: Float[Array, "..."]
    """Each component's latest value."""
    complete: Int[Array, ""]
    """How many complete rows have just gone by."""
    sums: _Sums


def summarise(y: Float[Array, "series time ..."], lags: int, variance_floor: Array) -> DataSummary:
    """`lags` is how many past observations a step needs in order to carry evidence."""
    if not is_concrete((y, variance_floor)):
        return _summarise_traced(y, lags, variance_floor)

    def of_series(series: Any) -> _Sums:
        blocks: list[Any] = np.split(series, range(_ROWS_AT_ONCE, len(series), _ROWS_AT_ONCE))
        return functools.reduce(lambda carry, block: _add(carry, block, lags), blocks, _start(series)).sums

    with np.errstate(all="ignore"):
        sums = jax.tree.map(lambda *parts: np.stack(parts), *map(of_series, np.asarray(y)))
        return on_device(_summary(sums, to_host(variance_floor)), like=y)


@jit
def _summarise_traced(y: Float[Array, "series time ..."], lags: int, variance_floor: Array) -> DataSummary:
    def of_series(series: Array) -> _Sums:
        carry, _ = scan_blocks(
            lambda carry, data: (_add(carry, data.y, lags), None), _start(series), Series(series), 0
        )
        return carry.sums

    return _summary(jax.vmap(of_series)(y), variance_floor)


def _start(y: Float[Array, "time ..."]) -> _Carry:
    xp = namespace(y)
    zeros = xp.zeros_like(y[0])
    return _Carry(zeros + np.nan, xp.int32(0), _Sums(xp.int32(0), zeros, zeros, zeros, zeros))


def _add(carry: _Carry, y: Float[Array, "time ..."], lags: int) -> _Carry:
    xp = namespace(y)
    present = ~xp.isnan(y)
    counts = xp.arange(1, len(y) + 1, dtype=np.int32)
    latest = xp.maximum.accumulate(xp.where(present.T, counts, 0).T)
    filled = xp.take_along_axis(xp.concatenate([carry.last[None], y]), latest, 0)
    steps = xp.abs(y - xp.concatenate([carry.last[None], filled[:-1]]))
    moves = steps > 0

    rows = present.reshape(len(y), -1)
    complete = counts - xp.maximum.accumulate(xp.where(rows.all(1), -carry.complete, counts))
    evidence = rows.any(1) & (xp.concatenate([carry.complete[None], complete[:-1]]) >= lags)
    terms = evidence, present, xp.nan_to_num(y), moves, xp.log(xp.where(moves, steps, 1))
    sums = [total + term.sum(0, dtype=total.dtype) for total, term in zip(carry.sums, terms, strict=True)]
    return _Carry(filled[-1], complete[-1], _Sums(*sums))


def _summary(each: _Sums, variance_floor: Array) -> DataSummary:
    """The floor is a share of `series.typical_variance`; for data that never moves, of its square or one."""
    xp = namespace(each.total)
    observations, present, total, moves, log_moves = (part.sum(0, dtype=part.dtype) for part in each)
    level = total / xp.maximum(present, 1)
    still = xp.where(level == 0, 1, level**2)
    typical = xp.where(moves > 0, xp.exp(2 * log_moves / xp.maximum(moves, 1)), still)
    return DataSummary(observations, level, variance_floor * typical)
