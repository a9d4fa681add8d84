"""A NaN among a law's own numbers fails the status. A moment that does not exist is not one of those."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from filtrax.core.arrays import take
from filtrax.core.distribution import Distribution
from filtrax.core.protocols import CheckedLaws
from filtrax.core.recursion import Forward, Recursion, StepData
from filtrax.core.scan import without_padding
from filtrax.core.status import Fault, Status, first_of, flag
from filtrax.core.time_loops import at_last_time, true_length


def of_laws(laws: Sequence[Distribution], start: Array | int = 0, data: StepData | None = None) -> Status:
    """The first time at which one of `laws`, each with time leading, holds a NaN."""
    return Status.first_in(_codes(laws, data), start)


def of_pass(recursion: Recursion, laws: Sequence[Distribution], data: StepData) -> Status:
    """The same, without reading every time if the ends can tell."""
    if not recursion.traits.nan_persists:
        return of_laws(laws, data=data)
    ends = take(laws, jnp.stack([0, true_length(data) - 1]))
    return Status.of_steps(lambda: _codes(laws, data), _spoilt(ends).any())


def of_records(recursion: Recursion, forward: Forward) -> Status:
    """The first fault that a recursion finds in its own predicted and filtered laws."""
    if not isinstance(recursion, CheckedLaws):
        return Status.at(jnp.int32(Fault.NONE), 0)
    faults = first_of(*map(jax.vmap(recursion.law_fault), (forward.predicted, forward.filtered)))
    return Status.first_in(without_padding(faults, forward.data))


def of_last(recursion: Recursion, forward: Forward) -> Status:
    """For a pass that goes back from the last filtered law."""
    if isinstance(recursion, CheckedLaws):
        # Its laws may lose a moment that no path needs, so the pass checks itself.
        return Status.at(jnp.int32(Fault.NONE), 0)
    law = recursion.state_law(at_last_time(forward.data, forward.filtered))
    return Status.at(flag(law._holds_nan(0), Fault.NOT_FINITE), true_length(forward.data) - 1)


def _spoilt(laws: Sequence[Distribution]) -> Bool[Array, " time"]:
    return functools.reduce(jnp.logical_or, [law._holds_nan(1) for law in jax.lax.stop_gradient(laws)])


def _codes(laws: Sequence[Distribution], data: StepData | None) -> Array:
    codes = flag(_spoilt(laws), Fault.NOT_FINITE)
    return codes if data is None else without_padding(codes, data)
