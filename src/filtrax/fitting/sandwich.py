"""Robust standard errors: the sandwich of the information around the scatter of each time's score."""

from typing import Any

import jax
import numpy as np

from filtrax.core import verbs
from filtrax.core.arrays import on_device
from filtrax.core.model import Model
from filtrax.fitting.bijector import entries, locate, spread
from filtrax.fitting.information import Uncertainty
from filtrax.fitting.problem import Problem

# Of a standard error, and of a coordinate. Differences serve since not every filter has a forward derivative.
_STEP = 0.02


def robust_stderr(model: Model, problem: Problem, found: Uncertainty) -> Any:
    """Shaped like the model, and zero or NaN wherever the usual ones are."""
    if problem.traits.noisy:
        raise ValueError("robust standard errors need each time's score, which a random method cannot give")
    usual = entries(jax.tree.map(np.asarray, found.stderr), problem)
    if not (usual > 0).any():
        return found.stderr
    problem = problem.in_units(found.units).without_floor()

    def step_logliks(point: np.ndarray) -> np.ndarray:
        moved = locate(model, problem, point.astype(usual.dtype)).model
        results = (verbs.filter(one, y, method=problem.method) for one, y in problem.each_series(moved))
        return np.concatenate([np.asarray(result.step_loglik, float) for result in results])

    axes, slopes = np.asarray(found.axes, float), np.asarray(found.slopes, float)
    used = np.flatnonzero(axes.any(1))
    steps = _STEP / np.maximum(np.abs(axes[used]).max(1), 1)
    scores = [
        (step_logliks(step * axis) - step_logliks(-step * axis)) / (2 * step)
        for axis, step in zip(axes[used], steps, strict=True)
    ]
    influences = np.linalg.qr(np.transpose(scores), "r") @ slopes[used]
    robust = np.where(usual > 0, np.linalg.norm(influences, axis=0), usual).astype(usual.dtype)
    return on_device(spread(model, problem, robust), like=problem.y)  # type: ignore[arg-type]
