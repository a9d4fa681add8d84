"""The top of a random log-likelihood and its curvature there, from its values alone.

Each round evaluates it on an ellipsoid and at the centre, fits a quadratic to all the nearby values so far,
and reshapes the ellipsoid so that the likelihood falls alike in every direction: by twice its own noise.

References:
    Box and Wilson (1951), On the experimental attainment of optimum conditions, *Journal of the Royal
    Statistical Society B* 13, 1-45.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core.compiling import Packed, jit
from filtrax.core.model import Model
from filtrax.core.routes import Route
from filtrax.fitting.bijector import entries, locate, origin_of, slopes
from filtrax.fitting.objective import loss_at
from filtrax.fitting.optimiser import Stop
from filtrax.fitting.problem import Problem
from filtrax.fitting.quadratic import Points, Quadratic
from filtrax.host.workers import Workers, stop_if_abandoned

Point = Float[np.ndarray, " coordinates"]

# Of the log-likelihood from key to key. With more, its maximum may lie far from that of its estimates.
_MOST_NOISE = 2.5
_REPEATS = 12
_MOST_ROUNDS = 40
_MOST_MEASURING_ROUNDS = 12
_MOST_TRIES = 14
_LEAST_FALL = 0.25
_LEAST_GAIN = 0.02
# An axis of the ellipsoid: in a log-like coordinate, and in a real one as a multiple of its first length.
_LONGEST_BOUNDED = 2.0
_MOST_STRETCH = 1e3
_MOST_GROWTH = 3.0
_LEAPS = *range(-10, -2), *range(3, 11)
# In radii of the ellipsoid.
_LONGEST_STEP = 1.5
_NEARBY = 1.6
_FADED = 0.5
_ERROR_SOUGHT = 0.05
_FIRST_MEASURING_DRAW = 2**29


class Sampler:
    """The log-likelihood in coordinates that are zero at `anchor`, with new random numbers at each point."""

    def __init__(self, problem: Problem, anchor: Model, first_draw: int = 0, cores: int = 1) -> None:
        self.problem = problem
        self.anchor = anchor
        self.given = Packed.of((problem, anchor))
        self.draws = first_draw
        self.cores = cores
        at = locate(anchor, problem)
        self.active = np.asarray(at.active)
        self.bounded = np.asarray(at.bounded)

    def __call__(self, points: Points) -> Float[np.ndarray, " points"]:
        stop_if_abandoned()
        draws = np.arange(self.draws, self.draws + len(points), dtype=np.int32)
        self.draws += len(points)
        rows = points.astype(self.problem.y.dtype)

        def value(i: int) -> float:
            return float(_loglik(self.given, rows[i], draws[i]))

        if self.cores == 1 or len(points) < _REPEATS:
            return np.array([value(i) for i in range(len(points))])
        with Workers(self.cores) as workers:
            return np.array([*workers.in_order(functools.partial(value, i) for i in range(len(points)))])

    def level(self, point: Point, repeats: int = _REPEATS) -> tuple[float, float]:
        """The typical value there, and the standard deviation."""
        return _level(self(np.tile(point, (repeats, 1))))

    def sizes(self, point: Point) -> Point:
        """A first guess at each coordinate's scale: a real one's is its parameter's size, unless zero."""
        sizes = np.ones(len(point))
        if (real := np.flatnonzero(self.active & ~self.bounded)).size:
            origin = origin_of(self.anchor, self.problem)
            along: Any = np.eye(len(point), dtype=origin.dtype)[real]
            rates = slopes(self.anchor, self.problem, along)
            model = locate(self.anchor, self.problem, point.astype(origin.dtype)).model
            values = np.asarray(entries(model, self.problem))[real]
            sizes[real] = np.where(values == 0, 1, np.abs(values / rates[np.arange(len(real)), real]))
        return sizes


@jit
def _loglik(given: Packed, point: Any, draw: Any) -> Float[Array, ""]:
    return -loss_at(given, point, Route.BOTH, draw)[0]


def _level(values: Float[np.ndarray, " repeats"]) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if 2 * len(finite) <= len(values):
        return -math.inf, math.inf
    return float(np.median(finite)), float(finite.std(ddof=1))


class _Ellipsoid:
    """Where the likelihood is being sampled, and the values so far."""

    def __init__(self, sample: Sampler, centre: Point) -> None:
        self.sample = sample
        self.centre = centre
        self.level, self.noise = sample.level(centre)
        sizes = sample.sizes(centre)
        lengths = np.zeros(len(centre))
        for i in np.flatnonzero(sample.active & np.isfinite(self.level)).tolist():
            lengths[i] = self._length(i, sizes[i] / 10)
        self.felt = lengths > 0
        self.axes = np.diag(lengths)[self.felt]
        """In rows."""
        self.longest = np.where(sample.bounded | ~self.felt, _LONGEST_BOUNDED, _MOST_STRETCH * lengths)
        self.size = size = len(self.axes)
        # With many axes, each would otherwise have too small a share of the fall.
        self.radius = math.sqrt(max(1, size / 2))
        self.terms = (size + 1) * (size + 2) // 2
        self.points = np.zeros((0, len(centre)))
        self.values = np.zeros(0)
        self.rng = np.random.default_rng(sample.draws)

    @property
    def fall(self) -> float:
        """What the log-likelihood should lose along one axis."""
        return max(_LEAST_FALL, 2 * min(self.noise, _MOST_NOISE))

    def sampled(self) -> Quadratic | None:
        """One more round, and the quadratic in multiples of the axes; unless the filter failed too often."""
        directions = self.rng.normal(size=(max(18, self.terms), self.size))
        moves = self.radius * directions / np.linalg.norm(directions, axis=1, keepdims=True) @ self.axes
        repeats = max(_REPEATS, len(moves) // 2)
        points = self.centre + np.concatenate([np.zeros((repeats, len(self.centre))), moves, -moves])
        values = self.sample(points)
        self.level, self.noise = _level(values[:repeats])
        finite = np.isfinite(values)
        if finite.mean() < 0.75 or not np.isfinite(self.level):
            self.axes /= 2
            return None
        self.points = np.concatenate([self.points, points[finite]])
        self.values = np.concatenate([self.values, values[finite]])
        places = self.in_axes(self.points - self.centre)
        near = np.linalg.norm(places, axis=1) < _NEARBY * self.radius
        return Quadratic.fitted(places[near], self.values[near])

    def in_axes(self, moves: Points) -> Float[np.ndarray, "points size"]:
        return np.linalg.solve(self.axes[:, self.felt].T, moves[:, self.felt].T).T

    def reshape(self, fitted: Quadratic) -> bool:
        """Make the fall alike along every axis. Gives whether it nearly was already, or cannot be."""
        curvatures, vectors = np.linalg.eigh(fitted.curvature)
        turned = vectors.T @ self.axes
        falls = curvatures / (2 * self.fall)
        room = 1 / np.abs(turned / self.longest).max(1)
        self.axes = np.minimum(np.maximum(np.abs(falls), _MOST_GROWTH**-2) ** -0.5, room)[:, None] * turned
        # Along a ridge that may be flat, a slope too gentle to see could hide any gain.
        curved = falls - fitted.error_of_curvature(vectors.T) / self.fall > 1 / _MOST_GROWTH
        return bool(((curved | (room < 1.5)) & (falls < _MOST_GROWTH)).all())

    def off_the_plateau(self) -> Point | None:
        """A plainly higher point, far along a log-like coordinate that has no effect here."""
        idle = np.eye(len(self.centre))[self.sample.active & self.sample.bounded & ~self.felt]
        if not len(idle) or not np.isfinite(self.level):
            return None
        points = self.centre + np.concatenate([leap * idle for leap in _LEAPS])
        values = np.nan_to_num(self.sample(points), nan=-np.inf)
        return points[values.argmax()] if values.max() > self.level + 1 + 4 * self.noise else None

    def _length(self, i: int, length: float) -> float:
        """How far coordinate `i` goes for about that fall; or zero if the likelihood does not feel it."""
        along = np.outer([1, 1, -1, -1], np.arange(len(self.centre)) == i)
        longest = _LONGEST_BOUNDED if self.sample.bounded[i] else math.inf
        too_far = False
        for _ in range(_MOST_TRIES):
            up, down = self.sample(self.centre + length * along).reshape(2, 2).mean(1) - self.level
            fall, tilt = abs(up + down) / 2 / self.fall, abs(up - down) / 2 / self.fall
            if not fall < 4:
                too_far = True
                length *= max(fall**-0.5, 0.1) if np.isfinite(fall) else 0.3
            elif fall > 0.5:
                return min(length / math.sqrt(fall), longest)
            elif too_far or tilt > 3:
                return length
            elif length == longest:
                return length if tilt > 0.5 else 0
            else:
                length = min(_MOST_GROWTH * length, longest)
        return length if too_far else 0


def climbed(sample: Sampler, point: Point, most_rounds: int) -> tuple[Point, list[float], Stop]:
    """Newton's steps until none would gain more than the noise hides. Also gives each round's level."""
    around = _Ellipsoid(sample, point)
    if (higher := around.off_the_plateau()) is not None:
        point = higher
        around = _Ellipsoid(sample, point)
    levels: list[float] = []
    if not around.size:
        stop = Stop.FLAT if sample.active.any() else Stop.CONVERGED
        return point, levels, stop if around.noise <= _MOST_NOISE else Stop.NOISY
    settled = False
    before = point, around.level
    for _ in range(min(most_rounds, _MOST_ROUNDS)):
        fitted = around.sampled()
        levels.append(around.level)
        if fitted is None or around.level < before[1] - around.fall:
            around.centre = (around.centre + before[0]) / 2
            settled = False
            continue
        before = around.centre, around.level
        step, gain = _newton(fitted, around.fall, _LONGEST_STEP * around.radius)
        around.centre = around.centre + step @ around.axes
        shaped = around.reshape(fitted)
        if settled and gain < max(_LEAST_GAIN, around.noise / math.sqrt(_REPEATS)) and shaped:
            return around.centre, levels, Stop.CONVERGED if around.noise <= _MOST_NOISE else Stop.NOISY
        settled = gain < around.fall
    unsettled = Stop.UNSETTLED if most_rounds >= _MOST_ROUNDS else Stop.MAX_STEPS
    return before[0], levels, unsettled if around.noise <= _MOST_NOISE else Stop.NOISY


def _newton(fitted: Quadratic, fall: float, longest: float) -> tuple[Float[np.ndarray, " size"], float]:
    """A step and its gain. Along a flat direction it moves only for a gain that cannot be chance."""
    curvatures, vectors = np.linalg.eigh(fitted.curvature)
    slope = fitted.slope @ vectors
    lengths = slope / np.maximum(curvatures, np.abs(slope) / longest + np.finfo(float).tiny)
    gains = lengths * (slope - curvatures * lengths / 2)
    real = (curvatures > fall / 2) | (gains > 2.5 * fitted.error_of_rise((vectors * lengths).T))
    step = vectors @ (real * lengths)
    return step / max(float(np.linalg.norm(step)) / longest, 1), float(gains[real].sum())


class Surface(NamedTuple):
    """The loss near a point, as `noisy_hessian.Differences` gives it. Only the `kept` coordinates count."""

    gradient: Point
    hessian: Float[np.ndarray, "coordinates coordinates"]
    loss_var: float
    felt: Bool[np.ndarray, " coordinates"]
    """The coordinates that move the likelihood."""
    kept: Bool[np.ndarray, " coordinates"]
    """Those of them that are not running to a boundary."""
    fitted: Quadratic | None
    to_axes: Float[np.ndarray, "coordinates size"]

    def error_along(self, directions: Points) -> Float[np.ndarray, " points"]:
        """The relative error in the square root of the curvature along each row."""
        if self.fitted is None:
            return np.full(len(directions), np.inf)
        curvatures = (directions @ self.hessian * directions).sum(1)
        return self.fitted.error_of_curvature(directions @ self.to_axes) / (2 * np.abs(curvatures))


def measure(problem: Problem, model: Model) -> Surface:
    """Rounds about `model`, until its standard errors are known well or it is plain that they will not be."""
    origin = origin_of(model, problem).astype(float)
    sample = Sampler(problem, model, _FIRST_MEASURING_DRAW)
    around = _Ellipsoid(sample, origin)
    found = Surface(origin, np.diag(origin), math.inf, origin != 0, origin != 0, None, np.zeros((0, 0)))
    variances = []
    for _ in range(_MOST_MEASURING_ROUNDS if around.size and around.noise <= _MOST_NOISE else 0):
        if (fitted := around.sampled()) is None:
            continue
        variances.append(around.noise**2)
        to_axes = around.in_axes(np.eye(len(origin)))
        gradient = -to_axes @ fitted.slope
        hessian = to_axes @ fitted.curvature @ to_axes.T
        # Towards a boundary the log-likelihood is `c - a * exp(u)`: slope and curvature are small and alike.
        own = np.diag(hessian)
        kept = around.felt & ~(sample.bounded & (own < _FADED) & (np.abs(gradient) > own / 3))
        found = Surface(gradient, hessian, np.mean(variances), around.felt, kept, fitted, to_axes)
        scale = np.where(kept, np.abs(own) ** -0.5, 0)
        errors = found.error_along(np.linalg.pinv(hessian * scale * scale[:, None]) * scale)[kept]
        if around.reshape(fitted) and (errors < _ERROR_SOUGHT).all():
            break
    return found
