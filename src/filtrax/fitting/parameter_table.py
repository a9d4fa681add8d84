"""A fit's estimates, one to a row, with their standard errors and confidence intervals."""

import math
import statistics
from typing import Any, NamedTuple

import jax
import numpy as np

from filtrax.core.constraints import entry_name
from filtrax.core.joint_constraints import Covariance, Stationary
from filtrax.core.parameters import leaves, require_level
from filtrax.fitting.estimate import Estimate
from filtrax.fitting.information import Verdict
from filtrax.frames.labels import labels_of

NOTES = {
    Verdict.HELD: ("held", ""),
    Verdict.ESTIMATED: ("", ""),
    Verdict.BOUNDARY: ("boundary", "at the edge of its range, where a standard error has no meaning"),
    Verdict.ON_FLOOR: (
        "on the floor",
        "the model fits some values exactly, as a collapsed state does; only variance_floor holds it",
    ),
    Verdict.UNIDENTIFIED: ("not identified", "the likelihood is flat along these; hold some with fixed="),
    Verdict.NOT_A_MAXIMUM: ("not a maximum", "the likelihood curves upwards along these; try more starts"),
    Verdict.NOISY: (
        "too noisy",
        "Monte Carlo error hides the curvature along these, or there is none; raise the method's count",
    ),
}


class Row(NamedTuple):
    parameter: str
    estimate: float
    stderr: float
    lower: float
    upper: float
    note: str


def rows(fit: Estimate, level: float = 0.95, robust: bool = False, named: bool = True) -> list[Row]:
    """`named` puts the names of the data's columns in place of their positions."""
    fit._require_one()
    z = statistics.NormalDist().inv_cdf((1 + require_level(level)) / 2)
    found = fit.robust_stderr if robust else fit.stderr, fit._uncertainty().verdict
    table = []
    for i, (leaf, *parts) in enumerate(zip(leaves(fit.model), *map(jax.tree.leaves, found), strict=True)):
        if not leaf.trainable:
            continue
        values, errors, verdicts = map(np.asarray, (leaf.value, *parts))
        for index in np.ndindex(values.shape):
            if isinstance(leaf.constraint, Covariance) and index[-1] > index[-2]:
                continue
            name = entry_name(leaf.name, with_names(fit.model, leaf.name, index) if named else index)
            estimate, stderr = float(values[index]), float(errors[index])
            note = NOTES[Verdict(int(verdicts[index]))][0]
            limits = fit._problem.constraint_of(i, leaf).limits(index)
            ends = (np.nan, np.nan) if note else _interval(estimate, stderr, z, *limits)
            if isinstance(leaf.constraint, Stationary):  # its edge is a joint one, which no scale follows
                most = math.comb(values.shape[-1], index[-1] + 1) if index else 1
                ends = float(np.clip(ends[0], -most, most)), float(np.clip(ends[1], -most, most))
            table.append(Row(name, estimate, stderr, *ends, note))
    return table


def _interval(estimate: float, stderr: float, z: float, low: float, high: float) -> tuple[float, float]:
    """Wald's, on the scale of the logarithm or the logit where there are limits, so that it keeps inside."""
    reaches = stderr * np.array([-z, z])
    with np.errstate(all="ignore"):
        below, above = np.float64(estimate - low), np.float64(high - estimate)
        # Within a standard error of a limit, those scales would stretch the far end absurdly.
        if (np.isinf(low) and np.isinf(high)) or stderr > min(below, above):
            ends = np.clip(estimate + reaches, low, high)
        elif np.isinf(high):
            ends = low + below * np.exp(reaches / below)
        elif np.isinf(low):
            ends = high - above * np.exp(-reaches / above)
        else:
            ends = low + (high - low) / (1 + above / below * np.exp(-reaches * (1 / below + 1 / above)))
    return float(ends[0]), float(ends[1])


def with_names(model: Any, field: str, index: tuple[int, ...]) -> tuple[Any, ...]:
    along = model._column_axes.get(field)
    names = along and labels_of(model).names_for(along.source)
    if (
        not names
        or not index
        or along.first + index[along.axis] >= len(names)
        or len(set(names)) < len(names)
    ):
        return index
    places: list[Any] = list(index)
    places[along.axis] = names[along.first + index[along.axis]]
    return tuple(places)
