"""Which of a series' inputs act on a result. Those must be sound, and the rest are filled in."""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from filtrax.core.arrays import is_concrete, namespace
from filtrax.core.compiling import jit
from filtrax.core.constraints import require
from filtrax.core.inputs import UNKNOWN, Inputs, Needs
from filtrax.core.numpy_or_jax import to_host
from filtrax.core.status import Fault, Status, first_of, flag

# The share of a typical interval that rounding the times may cost.
_MOST_BLUR = 0.05


class Reach(enum.Enum):
    """How much of a series a verb reads, and so which of its inputs matter."""

    EVIDENCE = enum.auto()
    """What acts on an observation that is present."""
    STATES = enum.auto()
    """Every move too."""
    OBSERVATIONS = enum.auto()
    """What acts on a missing observation too."""
    DRAWS = enum.auto()
    """The first observations too, which a simulation makes without their lags."""
    CHUNK = enum.auto()
    """Part of a stream, whose first rows may have their lags and whose last has a move to come."""


class Given(NamedTuple):
    """Inputs as they came, with time leading."""

    u: dict[str, PyTree]
    gaps: Float[Array, " time-1"] | None
    labels: Float[Array, " time"] | None
    rounding: Float[Array, ""] | None = None
    """The most that a time has lost; or, among flaws, whether that blurs the gaps."""


def screened(
    needs: Needs, given: Given, y: Any, reach: Reach, ahead: int, names: dict[str, str], times: Any
) -> Inputs:
    """Raise for the first flaw, by its entry in `names`; under a transform, put it in the status."""
    if not is_concrete((given, y)):
        return _filled_traced(needs, given, y, reach, ahead)
    with np.errstate(invalid="ignore"):
        _refuse(needs, given, _flaws(needs, given, to_host(y), reach, ahead), times, names)
        return _filled(needs, given, len(y), ahead)


def is_no_label(labels: Float[Array, "..."], states: int) -> Bool[Array, "..."]:
    return (labels < UNKNOWN) | (labels >= states) | (labels > labels // 1)


def is_no_gap(gaps: Float[Array, "..."], ties: bool) -> Bool[Array, "..."]:
    return ~(((gaps >= 0) if ties else (gaps > 0)) & (gaps < np.inf))


def rounding_of(times: Float[Array, "..."]) -> Float[Array, "..."]:
    """How much each time may have lost to its precision. A whole number that it can hold has lost nothing."""
    xp = namespace(times)
    if times.dtype.kind != "f":
        return xp.zeros(times.shape)
    spacing = np.finfo(times.dtype).eps * abs(times)
    return xp.where(((times == xp.floor(times)) & (spacing <= 2)) | xp.isnan(times), 0, spacing)


def _flaws(needs: Needs, given: Given, y: Any, reach: Reach, ahead: int) -> Given:
    """The entries that matter and are not sound."""
    xp = namespace(y)
    length = len(y) + ahead
    times = np.arange(length, dtype=np.int32)
    present = xp.pad(~xp.isnan(y).reshape(len(y), -1), ((0, ahead), (0, 0)), constant_values=True)
    seen = present.any(1)
    last = length if reach is Reach.CHUNK else length - 1
    if reach is Reach.EVIDENCE:
        known = seen if given.labels is None else seen | (given.labels >= 0)
        last = xp.where(known, times, 0).max()
    observes = seen
    lags = 0 if reach in (Reach.DRAWS, Reach.CHUNK) else needs.lags
    for lag in range(1, lags + 1):
        observes = observes & xp.roll(present.all(1), lag)
    observes = (observes | (reach is Reach.OBSERVATIONS)) & (times >= lags)
    moves = times < last

    def unsound(values: Array, matters: Array) -> Array:
        return (~xp.isfinite(values).T & matters).T

    # A stationary start reads the first row.
    acting = {
        one.name: (one.observes & observes) | (one.moves & (moves | (times == 0))) for one in needs.slots
    }
    return Given(
        {
            name: jax.tree.map(functools.partial(unsound, matters=acting[name]), u)
            for name, u in given.u.items()
        },
        None if given.gaps is None else is_no_gap(given.gaps, needs.ties) & moves[:-1],
        None if given.labels is None else is_no_label(given.labels, needs.labels),
        None if given.gaps is None else _blurs(given.rounding, given.gaps),
    )


def _blurs(rounding: Any, gaps: Float[Array, " time-1"]) -> Bool[Array, ""]:
    xp = namespace(rounding, gaps)
    typical = xp.where(gaps > 0, gaps, 0).sum() / max(len(gaps), 1)
    return (rounding > _MOST_BLUR * typical) & ((typical > 0) | (rounding > 2)) & (len(gaps) > 0)


def _refuse(needs: Needs, given: Given, flaws: Given, times: Any, names: dict[str, str]) -> None:
    for key, u in given.u.items():
        for (path, values), flawed in zip(
            jax.tree.leaves_with_path(u), jax.tree.leaves(flaws.u[key]), strict=True
        ):
            rule = "the result depends on it; fill it in"
            require(~flawed, names[key] + jax.tree_util.keystr(path), values, rule)
    if flaws.labels is not None:
        rule = f"a label must be a state from 0 to {needs.labels - 1}, or NaN where it is not known"
        require(~np.asarray(flaws.labels), names["labels"], np.asarray(given.labels), rule)
    if flaws.rounding and np.isfinite(times).all():
        raise ValueError(
            f"{names['times']} is too large for {times.dtype} to hold its intervals; "
            "subtract the first time before rounding, or pass float64"
        )
    if flaws.gaps is not None and flaws.gaps.any():
        row = int(flaws.gaps.argmax()) + 1
        require(np.isfinite(times[: row + 1]), names["times"], times, "a time must be finite")
        name = names["times"]
        how = "earlier than" if times[row] < times[row - 1] else "the same as"
        raise ValueError(
            f"{name}[{row}] is {how} {name}[{row - 1}], but this model's times must "
            f"{'not decrease' if needs.ties else 'increase'}; sort the rows by time"
        )


def _filled(needs: Needs, given: Given, length: int, ahead: int) -> Inputs:
    """With a sound value for each that does not matter, since a NaN would reach the gradient."""

    def finite(values: Array) -> Array:
        xp = namespace(values)
        sound = xp.isfinite(values)
        first = xp.take_along_axis(values, sound.argmax(0, keepdims=True), 0)
        return xp.where(sound, values, xp.where(sound.any(0), first, 0))

    dt = None
    labels = None
    if given.gaps is not None:
        xp = namespace(given.gaps)
        unsound = is_no_gap(given.gaps, needs.ties)
        # A typical step keeps every transition probability off zero.
        total = xp.where(unsound, 0, given.gaps).sum()
        filler = xp.where(total > 0, total / xp.maximum((~unsound).sum(), 1).astype(total.dtype), 1)
        dt = xp.append(xp.where(unsound, filler, given.gaps), filler)
    if given.labels is not None:
        xp = namespace(given.labels)
        labels = xp.where(given.labels >= 0, given.labels, UNKNOWN).astype(np.int32)
        labels = xp.pad(labels, (0, ahead), constant_values=UNKNOWN)
    return Inputs(jax.tree.map(finite, given.u), dt, labels, np.int32(length + ahead))  # type: ignore[arg-type]


@jit
def _filled_traced(needs: Needs, given: Given, y: Array, reach: Reach, ahead: int) -> Inputs:
    flaws = _flaws(needs, given, y, reach, ahead)
    length = len(y) + ahead
    codes = [
        flag(jnp.pad(flawed.reshape(len(flawed), -1).any(1), (0, length - len(flawed))), Fault.INVALID_INPUTS)
        for flawed in jax.tree.leaves((flaws.u, flaws.labels))
    ]
    if flaws.gaps is not None and flaws.rounding is not None:
        codes.append(flag(jnp.pad(flaws.gaps, (1, 0)) | flaws.rounding, Fault.INVALID_TIMES))
    return _filled(needs, given, len(y), ahead)._replace(status=Status.first_in(first_of(*codes)))
