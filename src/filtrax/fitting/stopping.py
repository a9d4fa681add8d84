"""Why a fit stopped, in words."""

import jax
import numpy as np

from filtrax.core.constraints import entry_name
from filtrax.core.joint_constraints import Covariance
from filtrax.core.model import Model
from filtrax.core.parameters import leaves
from filtrax.fitting.estimate import Estimate
from filtrax.fitting.optimiser import Stop

STOPS = {
    Stop.CONVERGED: "converged after {steps} steps",
    Stop.MAX_STEPS: "did not converge in {steps} steps; raise max_steps, or fit again from this model",
    Stop.STALLED: "stalled after {steps} steps: no step raises the likelihood, though it is not flat",
    Stop.BROKE_DOWN: "stopped after {steps} steps, as the next gave a lower or non-finite likelihood",
    Stop.BAD_START: "could not begin: the likelihood or its gradient is not finite at the start",
    Stop.CONFINED: (
        "stopped short after {steps} steps: EM cannot move a coefficient in a direction that has no noise; "
        "hold such entries with fixed=, or use LBFGS()"
    ),
    Stop.WRONG_GRADIENT: (
        "stopped short after {steps} steps: the gradient disagrees with the likelihood's own differences, "
        "as it does where a law's support moves or a function jumps; smooth the edge, or hold that parameter"
    ),
    Stop.BLOCKED: "stalled after {steps} steps: the likelihood still rises, but the filter fails just beyond",
    Stop.NOISY: "ended after {steps} steps where the likelihood is too noisy to show a maximum; raise count",
    Stop.UNSETTLED: (
        "did not settle in {steps} steps: the likelihood still rises, or is far from quadratic; "
        "fit again from this model, or hold a parameter"
    ),
    Stop.FLAT: (
        "found no maximum: the gradient is zero and the likelihood does not change nearby; "
        "check that the free parameters act, and act smoothly"
    ),
}


def why_stopped(fit: Estimate) -> str:
    fit._require_one()
    stop = Stop(int(fit._stop))
    singular = [] if stop == Stop.CONVERGED else _singular_covariances(fit)
    # Beside a singular covariance the differences are rounding, and the gradient is not to blame.
    text = STOPS[Stop.STALLED if singular and stop == Stop.WRONG_GRADIENT else stop].format(
        steps=int(fit.steps)
    )
    if stop == Stop.CONVERGED and fit._problem.traits.noisy:
        text += ", to within its Monte Carlo error"
    if stop in (Stop.STALLED, Stop.BLOCKED, Stop.WRONG_GRADIENT) and _has_underflowed(fit):
        return (
            f"stalled after {int(fit.steps)} steps: the inputs lie so far from zero that a rate or "
            "probability there is beyond floating point; subtract their means"
        )
    if singular:
        text += f"; singular by now: {', '.join(singular)}"
    return text


def marked(model: Model, flags: Model) -> list[str]:
    """The names of the entries that `flags`, shaped like the model, marks."""
    return [
        entry_name(leaf.name, tuple(index))
        for leaf, marks in zip(leaves(model), jax.tree.leaves(flags), strict=True)
        for index in np.argwhere(np.asarray(marks)).tolist()
    ]


def _has_underflowed(fit: Estimate) -> bool:
    """Whether a parameter that makes up for log-linear slopes has been driven to the end of its range."""
    scales = fit._problem.scales
    if scales is None or not any(
        (abs(scales.centre[key]) > 3 * scales.spread[key]).any() for key in scales.centre
    ):
        return False
    values = [
        np.asarray(leaf.value) for leaf in leaves(fit.model) if leaf.trainable and leaf.constraint.keeps_zeros
    ]
    return any(
        (np.abs(np.log(value[value > 0])) > 0.4 * np.log(np.finfo(value.dtype).max)).any() for value in values
    )


def _singular_covariances(fit: Estimate) -> list[str]:
    names = []
    for leaf, free in zip(leaves(fit.model), fit._problem.free_entries.masks(), strict=True):
        if free is not False and isinstance(leaf.constraint, Covariance):
            values = np.linalg.eigvalsh(np.asarray(leaf.value))
            if (values[..., 0] <= np.sqrt(np.finfo(values.dtype).eps) * values[..., -1]).any():
                names.append(leaf.name)
    return names
