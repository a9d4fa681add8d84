"""The law of a switching autoregression's missing observations, by enumerating the states through each gap.

A gap ends only when `lags` complete rows have followed it. Given the states over that stretch, its rows are
jointly Gaussian. Their number differs from gap to gap, so this runs on the host.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.arrays import on_device
from filtrax.core.binding import bound
from filtrax.core.compiling import is_eager, jit
from filtrax.core.distribution import Distribution
from filtrax.core.observations import Imputed
from filtrax.core.screening import Reach
from filtrax.core.shell import Call
from filtrax.core.verbs import filter
from filtrax.distributions.mixture import Mixture
from filtrax.distributions.normal import LOG_2PI, gaussian
from filtrax.models.hmm.emissions.regime_forecast import Regimes

_MOST_PATHS = 2**14
_MOST_STORED = 2**25


class Lagged(NamedTuple):
    """A time axis of length one stands for all times."""

    initial: Float[Array, " k"]
    transition: Float[Array, "*time k k"]
    regimes: Regimes
    labels: Int[Array, " time"] | None


class Stretch(NamedTuple):
    """Times from `start`, for each path of states over them and the `depth` times before."""

    start: int
    logs: Float[np.ndarray, " paths"]
    """The log density of its moves and of what is present."""
    mean: Float[np.ndarray, "paths rows p"] | None
    cov: Float[np.ndarray, "paths rows p p"] | None


def impute_lagged(call: Call) -> Distribution:
    if not is_eager(call):
        raise NotImplementedError(
            "a switching autoregression's gaps set the work, so impute cannot be transformed"
        )
    if call.method is not None:
        raise ValueError("impute has only one method for a switching autoregression; leave method out")
    model, series = bound(call.model, call.y, call.inputs, call.times, Reach.OBSERVATIONS)
    filter(model, series)  # which names any fault in the model or the data
    lagged = jax.tree.map(np.asarray, _as_lagged(model))
    y = np.asarray(series, float).reshape(len(series), -1)
    size, width = lagged.regimes.coefficients.shape[1:]
    # Only where the mean switches do the states of the lags matter.
    depth = width // size if lagged.regimes.levels.any() else 1
    with np.errstate(divide="ignore"):
        stretches = [_stretch(lagged, y, *span, depth) for span in _spans(np.isnan(y).any(1), width // size)]
        weights = _posteriors(_opening(lagged, width // size, depth), stretches)
    parts = max((len(one.logs) for one in stretches if one.mean is not None), default=1)
    if parts * y.size * size > _MOST_STORED:
        raise ValueError(
            f"y's longest gap has {parts:,} paths of states, too many for {len(y):,} rows; impute in pieces"
        )
    probs = np.tile(np.eye(1, parts), (len(y), 1))
    mean = np.zeros((len(y), parts, size))
    cov = np.tile(np.eye(size), (len(y), parts, 1, 1))
    for one, shares in zip(stretches, weights, strict=True):
        if one.mean is not None and one.cov is not None:
            place = slice(one.start, one.start + one.mean.shape[1]), slice(len(shares))
            probs[place] = shares
            mean[place] = one.mean.swapaxes(0, 1)
            cov[place] = one.cov.swapaxes(0, 1)
    return _imputed(
        series, *on_device([part.astype(series.dtype) for part in (probs, mean, cov)], like=series)
    )


@jit
def _as_lagged(model: Any) -> Lagged:
    return model._as_lagged()


@jit
def _imputed(y: Array, probs: Array, mean: Array, cov: Array) -> Imputed:
    return Imputed.of(y, Mixture(probs, gaussian(mean, cov, y.shape[1:])))


def _spans(incomplete: Bool[np.ndarray, " time"], lags: int) -> list[tuple[int, int]]:
    """Each gap with the rows that it is a lag of, and each other time by itself."""
    if incomplete[:lags].any():
        raise ValueError(
            f"y[{incomplete.argmax()}] is missing, but the model takes its first {lags} rows as given, "
            "so they have no law; begin the series later"
        )
    spans = []
    start = lags
    while start < len(incomplete):
        end = start + 1
        while end < len(incomplete) and incomplete[max(end - lags, start) : end].any():
            end += 1
        spans.append((start, end))
        start = end
    return spans


def _paths(states: int, length: int) -> Int[np.ndarray, "paths length"]:
    return np.indices((states,) * length).reshape(length, -1).T


def _moves(lagged: Lagged, paths: Int[np.ndarray, "paths length"], first: int, since: int) -> np.ndarray:
    """The log probability of each path's states from time `since`. Its first column is time `first`."""
    logs = np.zeros(len(paths))
    for t in range(since, first + paths.shape[1]):
        now = paths[:, t - first]
        transition = lagged.transition if lagged.transition.ndim == 2 else lagged.transition[t - 1]
        logs += np.log(transition[paths[:, t - first - 1], now] if t else lagged.initial[now])
        if lagged.labels is not None and lagged.labels[t] >= 0:
            logs += np.log((now == lagged.labels[t]).astype(float))
    return logs


def _opening(lagged: Lagged, lags: int, depth: int) -> Float[np.ndarray, " histories"]:
    """The log weights of the states at the last `depth` of the rows that are given."""
    states = len(lagged.initial)
    logs = _moves(lagged, _paths(states, depth), 0, 0)
    for t in range(depth, lags):
        logs = np.logaddexp.reduce(
            logs[:, None] + _moves(lagged, _paths(states, 2), t - 1, t).reshape(states, -1)
        )
    return logs


def _stretch(lagged: Lagged, y: Float[np.ndarray, "time p"], start: int, end: int, depth: int) -> Stretch:
    regimes = lagged.regimes
    states, size, width = regimes.coefficients.shape
    rows = end - start
    if states ** (depth + rows) > max(_MOST_PATHS, states ** (depth + 1)):
        most = max(int(math.log(_MOST_PATHS + 0.5, states)) - depth, 0)
        raise ValueError(
            f"the gap at y[{start}] and the rows that it is a lag of span {rows} times, but with {states} "
            f"states impute can enumerate only {most}; forecast gives a gap's law from the data before it"
        )
    paths = _paths(states, depth + rows)

    def own(values: Any, t: int) -> np.ndarray:
        return values[min(t, len(values) - 1), paths[:, max(t - start + depth, 0)]]

    # Each deviation is a mean, in the last column, and weights on the stretch's standard normals.
    lags = [np.zeros((len(paths), size, rows * size + 1)) for _ in range(width // size)]
    for lag, deviation in enumerate(lags, 1):
        deviation[..., -1] = y[start - lag] - own(regimes.levels, start - lag)
    found = []
    for row, t in enumerate(range(start, end)):
        state = paths[:, depth + row]
        deviation = np.asarray(regimes.coefficients)[state] @ np.concatenate(lags, 1)
        deviation[..., -1] += own(regimes.intercepts, t)
        deviation[..., row * size : (row + 1) * size] = np.linalg.cholesky(regimes.cov)[state]
        lags = [deviation, *lags[:-1]]
        found.append(deviation + own(regimes.levels, t)[..., None] * np.eye(rows * size + 1)[-1])
    joint = np.concatenate(found, 1)
    values = y[start:end].ravel()
    present = ~np.isnan(values)
    basis, upper = np.linalg.qr(joint[:, present, :-1].mT, "complete")
    upper = upper[:, : present.sum()]
    errors = np.linalg.solve(upper.mT, (values[present] - joint[:, present, -1])[..., None])
    logs = -(errors[..., 0] ** 2 + LOG_2PI + np.log(np.diagonal(upper, 0, 1, 2) ** 2)).sum(1) / 2
    logs += _moves(lagged, paths, start - depth, start)
    if present.all():
        return Stretch(start, logs, None, None)
    seen, left = np.split(joint[..., :-1] @ basis, [present.sum()], 2)
    left = np.where(present[:, None], 0, left).reshape(len(paths), rows, size, -1)
    mean = (joint[..., -1] + (seen @ errors)[..., 0]).reshape(len(paths), rows, size)
    return Stretch(start, logs, mean, left @ left.mT)


def _posteriors(opening: Float[np.ndarray, " histories"], stretches: list[Stretch]) -> list[np.ndarray]:
    """The forward-backward algorithm, with a stretch for a step. Gives the probability of each path."""
    histories = len(opening)
    joints = []
    belief = opening
    for one in stretches:
        joint = (belief[:, None] + one.logs.reshape(histories, -1)).ravel()
        joints.append(joint)
        belief = np.logaddexp.reduce(joint.reshape(-1, histories))
        belief -= belief.max()
    later = np.zeros(histories)
    found = []
    for one, joint in zip(stretches[::-1], joints[::-1], strict=True):
        logs = (joint.reshape(-1, histories) + later).ravel()
        found.append(np.exp(logs - np.logaddexp.reduce(logs)))
        later = np.logaddexp.reduce((one.logs.reshape(-1, histories) + later).reshape(histories, -1), 1)
        later -= later.max()
    return found[::-1]
