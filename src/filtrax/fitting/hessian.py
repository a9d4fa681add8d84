"""The loss's Hessian: by differences of the compiled gradient where they prove accurate, else exactly."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core.arrays import epsilon, namespace, ratio
from filtrax.core.linalg import symmetric
from filtrax.core.recursion import Traits
from filtrax.core.routes import Route
from filtrax.fitting.bijector import uneven
from filtrax.fitting.objective import Objective

# For a gradient that has no derivative, and is itself accurate only to a tolerance.
_COARSE_STEP = 1e-3
_STEPS = 3e-5, 3e-5, 1e-3
# A rough likelihood jumps here and there, and a step must not cross a jump.
_STEPS_IF_ROUGH = 1e-8, 1e-8
_MOST_ERROR = 1e-5
# Towards a boundary the curvature vanishes, and a step in proportion to the scale would be far too long.
_LONGEST = 10.0


def least_curvature(like: Array, traits: Traits) -> float:
    """An eigenvalue of the Hessian, scaled to a unit diagonal, that cannot be told from zero."""
    return max(epsilon(like) ** 0.45, (not traits.has_hessian) * 10 * _COARSE_STEP**2)


def gradient_and_hessian(
    objective: Objective, traits: Traits, point: Float[Array, " n"], active: Bool[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """NumPy arrays for a NumPy `point`."""
    gradients_at = objective.gradients
    if not traits.has_hessian:
        gradient, slopes = _differenced(gradients_at, point, _COARSE_STEP * active.astype(point.dtype))
        return gradient, symmetric(slopes)
    if objective.route is not Route.BOTH and point.dtype == np.float64:
        # The first try finds each coordinate's scale, and the later ones step in proportion to it.
        units: Any = active.astype(float)
        for step in _STEPS_IF_ROUGH if traits.roughness else _STEPS:
            gradient, slopes = _differenced(gradients_at, point, step * units)
            own: Any = np.abs(np.diag(slopes))
            # Of a pair's two estimates, the flatter coordinate's gradient has the less rounding.
            flatter: Any = np.where(own[:, None] >= own, slopes, slopes.T)
            hessian = symmetric(flatter)
            scale: Any = np.where(active & (own > 0), own**-0.5, 0)
            if _holds_up(gradients_at, point, hessian, scale, step, traits):
                return gradient, hessian
            units = np.where(scale > 0, np.minimum(scale, _LONGEST), active)
    gradient, hessian = map(namespace(point).asarray, objective.second_order(point))
    return gradient, symmetric(hessian)


def _differenced(
    gradients_at: Callable[[Array], Array], point: Float[Array, " n"], steps: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The gradient, and in each row its slope along one coordinate."""
    xp = namespace(point)
    moves = xp.concatenate([xp.diag(steps), -xp.diag(steps), 0 * steps[None]])
    if xp is np:  # which can skip the coordinates that do not move
        wanted = np.append(np.tile(steps > 0, 2), True)
        gradients = np.zeros_like(moves)
        gradients[wanted] = gradients_at(point + moves[wanted])
    else:
        gradients = gradients_at(point + moves)
    up, down = xp.split(gradients[:-1], 2)
    return gradients[-1], ratio(up - down, 2 * steps[:, None])


def _holds_up(
    gradients_at: Callable[[Array], Array],
    point: Float[Array, " n"],
    hessian: Float[Array, "n n"],
    scale: Float[Array, " n"],
    step: float,
    traits: Traits,
) -> bool:
    """Whether `hessian` foretells one more difference, which mixes every coordinate at other lengths.

    Rounding, a step too long for the curvature and a jump all show as a miss. It is measured as the
    eigenvalues are, and must be small beside the least of them, or too small to hide a flat direction.
    """
    move = 2 * step * np.minimum(scale, _LONGEST) * uneven(point)
    miss = np.subtract(*gradients_at(point + np.stack([move, -move]))) / 2 - hessian @ move
    error = np.abs(scale * miss).max() / step
    if not np.isfinite(error):
        return False
    least = np.abs(np.linalg.eigvalsh(hessian * scale * scale[:, None] + np.diag(scale == 0))).min()
    return error <= max(least_curvature(point, traits) / 3, max(_MOST_ERROR, traits.roughness) * least)
