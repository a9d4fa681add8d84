"""Where a posterior lies and how it is shaped, found before sampling so that raw units cost no warm-up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " coordinates"]
Basis = Float[np.ndarray, "coordinates coordinates"]

_MOST_ROUNDS = 8
_MOST_STEPS = 200
_MOST_PROBES = 40
_SETTLED_GAIN = 0.05
_LEAST_CURVATURE = 1e-6
# How much worse than its start an optimiser is told that an impossible point is.
_WALL = 1e3


class Frame(NamedTuple):
    """`centre + basis @ z` is roughly the posterior when `z` is standard normal."""

    centre: Vector
    basis: Basis


def by_curvature(evaluate: Callable[[Vector], tuple[float, Vector]], start: Vector) -> Frame:
    """Laplace's approximation. Each round climbs in the frame that the last one found."""

    def value(point: Vector) -> float:
        return evaluate(point)[0]

    frame = by_probing(value, Frame(start, np.eye(len(start))))
    for _ in range(_MOST_ROUNDS):
        centre, gain = _climbed(evaluate, frame)
        basis = by_probing(value, Frame(centre, frame.basis)).basis
        bends = [
            basis.T @ (evaluate(centre - axis / 4)[1] - evaluate(centre + axis / 4)[1]) for axis in basis.T
        ]
        hessian = np.array(bends) + np.transpose(bends)
        values, vectors = np.linalg.eigh(np.where(np.isfinite(hessian), hessian, np.eye(len(start))))
        basis = basis @ vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))
        frame = by_probing(value, Frame(centre, basis))
        if gain < _SETTLED_GAIN and values.min() > 0.1:
            break
    return frame


def by_probing(value: Callable[[Vector], float], frame: Frame, noise: float = 0.0) -> Frame:
    """Each axis, scaled by how far the log density takes to fall. `noise` is the deviation of its error."""
    top = value(frame.centre)
    wanted = 0.5 + 4 * noise

    def length(axis: Vector) -> float:
        reach, short, long = np.sqrt(2 * wanted), 0.0, np.inf
        for _ in range(_MOST_PROBES):
            falls = top - np.array([value(frame.centre + side * reach * axis) for side in (-1, 1)])
            falls = falls[np.isfinite(falls)]
            fall = abs(falls.mean()) if len(falls) else np.inf
            if wanted / 2 < fall < 2 * wanted or long < 1.2 * short:
                break
            short, long = (reach, long) if fall < wanted else (short, reach)
            reach *= np.clip(np.sqrt(wanted / max(fall, 1e-9)), 0.1, 10)
            reach = reach if short < reach < long else np.sqrt(short * long)
        return reach / np.sqrt(2 * wanted)

    return frame._replace(basis=frame.basis * [length(axis) for axis in frame.basis.T])


def _climbed(evaluate: Callable[[Vector], tuple[float, Vector]], frame: Frame) -> tuple[Vector, float]:
    """The best point that BFGS meets, and how much higher it is."""
    from scipy import optimize

    first = evaluate(frame.centre)[0]
    best = frame.centre, 0.0

    def loss(z: Vector) -> tuple[float, Vector]:
        nonlocal best
        point = frame.centre + frame.basis @ z
        value, gradient = evaluate(point)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return _WALL, 0 * z
        best = max(best, (point, value - first), key=lambda pair: pair[1])
        return first - value, -frame.basis.T @ gradient

    options = {"maxiter": _MOST_STEPS, "gtol": 1e-2}
    optimize.minimize(loss, np.zeros(len(frame.centre)), jac=True, method="L-BFGS-B", options=options)
    return best
