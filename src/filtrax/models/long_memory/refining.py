"""Adding points to a deterministic model's grid where its posterior lies.

On a long series the likelihood's peak can be far narrower than a cell, and a coarse grid's best point is then
in some broader, worse one. On a short prefix the peak is wide, so the search follows it as the prefix grows.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import chi2
from jaxtyping import Array, Float, Int

from filtrax.core import control, verbs
from filtrax.core.arrays import as_float, take
from filtrax.core.compiling import jit
from filtrax.core.control import shortcut_if
from filtrax.core.inference import Plan, infer_final
from filtrax.core.parameters import replace
from filtrax.core.scan import Series, step_data
from filtrax.core.shell import checked
from filtrax.models.long_memory.orbits import FEW_POINTS, OrbitBelief, OrbitRecursion

Points = Float[np.ndarray, " points"]

_SEARCH_POINTS = 128
_ADDED_POINTS = 48
_SPLIT_INTO = 6
_PREFIX_GROWTH = 1.3
# The search gives up a cell whose log density is this far below the best.
_SLACK = 25.0
_RESOLVED = 2 * FEW_POINTS
_FALSE_ALARMS = 1e-4


def refined(model: Any, y: Float[Array, " time"], rounds: int) -> tuple[Any, int, bool, float | None]:
    """The finer model, the rounds taken, whether it is still collapsed, and its misfit if it has one."""
    if not all((np.diff(points) > 0).all() for points in _grids(model)):
        raise ValueError("refine needs thetas and states each in increasing order")
    done = 0
    if rounds > 0 and model._prior.size > 1:
        model = _with_points(model, _search(model, y))
        done = 1
    while True:
        found, status = _final_weights(model, y)
        weights = np.asarray(checked(found, status, model, y))
        splits = [_splits(points, weights.sum(1 - axis)) for axis, points in enumerate(_grids(model))]
        collapsed = any(map(len, splits))
        if done == rounds or not collapsed:
            return model, done, collapsed, _misfit(model, y, weights)
        model = _with_points(model, splits)
        done = done + 1


def _grids(model: Any) -> list[Points]:
    return [np.asarray(points, float) for points in (model.thetas, model.states)]


def _search(model: Any, y: Float[Array, " time"]) -> list[Points]:
    """Points for each axis that cover the posterior. The working grid keeps one shape, to compile once."""
    edges = [_edges(points, points) for points in _grids(model)]
    with np.errstate(divide="ignore"):
        log_density = np.log(np.asarray(model._prior, float) / np.outer(*map(np.diff, edges)))
    grids = _grids(model)
    seen = np.flatnonzero(~np.isnan(y))
    scores = log_density
    count = 0
    while count < len(seen):
        count = min(max(count + 1, int(count * _PREFIX_GROWTH)), len(seen))
        trial = _covering(grids, scores, _SEARCH_POINTS)
        cells = [np.searchsorted(ends[1:-1], points) for ends, points in zip(edges, trial, strict=True)]
        thetas, states, log_prior = (
            as_float(values.astype(y.dtype)) for values in (*trial, log_density[np.ix_(*cells)])
        )
        found = np.asarray(
            _prefix_scores(model, thetas, states, log_prior, y, jnp.int32(seen[count - 1] + 1))
        )
        if not np.isfinite(found.max()):
            break
        grids = trial
        scores = found
    return _covering(grids, scores, _ADDED_POINTS)


def _covering(grids: list[Points], scores: Float[np.ndarray, "thetas states"], count: int) -> list[Points]:
    """For each axis, points spread evenly over the intervals that have a good point at either end."""

    def spread(points: Points, good: np.ndarray) -> Points:
        if len(points) == 1:
            return points
        kept = good[:-1] | good[1:]
        widths = np.diff(points)[kept]
        ends = widths.cumsum()
        places = np.linspace(0, ends[-1], count)
        interval = np.searchsorted(ends, places)
        return np.sort((points[1:][kept][interval] - (ends[interval] - places)).clip(points[0], points[-1]))

    good = scores >= scores.max() - _SLACK
    return [spread(points, good.any(1 - axis)) for axis, points in enumerate(grids)]


@jit
def _prefix_scores(
    model: Any,
    thetas: Float[Array, " thetas"],
    states: Float[Array, " states"],
    log_prior: Float[Array, "thetas states"],
    y: Float[Array, " time"],
    length: Int[Array, ""],
) -> Float[Array, "thetas states"]:
    """The log posterior given `y[:length]`, but for a constant."""
    recursion = dataclasses.replace(model.recursion(), thetas=thetas, states=states, log_prior=log_prior)
    data = step_data(recursion, Series(y))

    def work(recursion: OrbitRecursion) -> Array:
        def step(time: Array, belief: OrbitBelief) -> OrbitBelief:
            now = take(data, time)
            return recursion.predict(recursion.update(belief, now)[0], now)

        return control.fori_loop(0, length, step, recursion.start()).log_weights.reshape(log_prior.shape)

    applies, white = model.runner().shortcut(recursion, Series(y))
    return shortcut_if(applies, lambda: work(white), lambda: work(recursion))


@jit
def _final_weights(model: Any, y: Float[Array, " time"]) -> Any:
    outcome = infer_final(
        Plan.of(model, None), Series(y), lambda recursion, final: jax.nn.softmax(final.log_weights)
    )
    return outcome.value.reshape(len(model.thetas), -1), outcome.status


def _misfit(
    model: Any, y: Float[Array, " time"], weights: Float[np.ndarray, "thetas states"]
) -> float | None:
    """The root mean square of the best orbit's whitened residuals, if chance cannot explain it."""
    row, column = np.unravel_index(weights.argmax(), weights.shape)
    best = replace(model, thetas=model.thetas[row][None], states=model.states[column][None], prior=None)
    seen = np.flatnonzero(~np.isnan(y))
    if len(seen) == 0:
        return None
    # The orbit may diverge in the padding.
    squares = np.asarray(verbs.residuals(best, y[: seen[-1] + 1]), float)[seen] ** 2
    fits = jax.jit(chi2.sf)(squares.sum(), float(len(seen))) >= _FALSE_ALARMS
    return None if fits else float(np.sqrt(squares.mean()))


def _splits(points: Points, weights: Float[np.ndarray, " points"]) -> Points:
    """Points that split the two cells on each side of the heaviest, if the weight rests on a few."""
    if len(points) == 1 or 1 / (weights**2).sum() >= _RESOLVED:
        return points[:0]
    near = points[max(weights.argmax() - 2, 0) : weights.argmax() + 3]
    return np.linspace(near[:-1], near[1:], _SPLIT_INTO, endpoint=False).ravel()


def _with_points(model: Any, added: list[Points]) -> Any:
    prior = np.asarray(model._prior, float)
    dtype = model.states.dtype
    grids = []
    for axis, (old, more) in enumerate(zip(_grids(model), added, strict=True)):
        grids.append(np.unique(np.r_[old, more].astype(dtype)))
        prior = np.apply_along_axis(_regridded, axis, prior, old, grids[-1].astype(float))
    thetas, states, masses = (as_float(values.astype(dtype)) for values in (*grids, prior))
    return replace(model, thetas=thetas, states=states, prior=masses)


def _edges(points: Points, old: Points) -> Float[np.ndarray, " points+1"]:
    """The bounds of the points' cells, which together span those of `old`."""
    if len(old) == 1:
        return np.array([0.0, 1.0])  # any one cell will do
    return np.r_[1.5 * old[0] - old[1] / 2, (points[1:] + points[:-1]) / 2, 1.5 * old[-1] - old[-2] / 2]


def _regridded(masses: Points, old: Points, new: Points) -> Points:
    """Each old point's mass, spread over its cell and collected in the new points' cells."""
    if len(new) == len(old):
        return masses
    before = _edges(old, old)
    after = _edges(new, old)
    # Piece by piece, since differences of a cumulative sum would erase small masses.
    cuts = np.union1d(before, after)
    source, target = (np.searchsorted(edges, cuts[:-1], "right") - 1 for edges in (before, after))
    return np.bincount(target, masses[source] * (np.diff(cuts) / np.diff(before)[source]), len(new))
