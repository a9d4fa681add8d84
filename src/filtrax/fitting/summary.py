"""A fit in words."""

from typing import NamedTuple

import jax
import numpy as np

from filtrax.core.arrays import is_concrete
from filtrax.core.constraints import entry_name
from filtrax.core.joint_constraints import Covariance
from filtrax.core.model import Model
from filtrax.core.parameters import leaves
from filtrax.fitting.estimate import Estimate
from filtrax.fitting.information import Verdict
from filtrax.fitting.optimiser import Stop

_MOST_ROWS = 80
_NOTABLE_SHORTFALL = 1e-2
_SAME_OPTIMUM = 1e-3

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
    Stop.FLAT: (
        "found no maximum: the gradient is zero and the likelihood does not change nearby; "
        "check that the free parameters act, and act smoothly"
    ),
}
_NOTES = {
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
    note: str


def rows(fit: Estimate) -> list[Row]:
    _require_one(fit)
    found = fit._uncertainty()
    table = []
    for leaf, errors, verdicts in zip(
        leaves(fit.model), jax.tree.leaves(found.stderr), jax.tree.leaves(found.verdict), strict=True
    ):
        values = np.asarray(leaf.value)
        errors = np.asarray(errors)
        verdicts = np.asarray(verdicts)
        for index in np.ndindex(values.shape) if leaf.trainable else ():
            if not (isinstance(leaf.constraint, Covariance) and index[-1] > index[-2]):
                note = _NOTES[Verdict(int(verdicts[index]))][0]
                table.append(
                    Row(entry_name(leaf.name, index), float(values[index]), float(errors[index]), note)
                )
    return table


def why_stopped(fit: Estimate) -> str:
    _require_one(fit)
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


def describe(fit: Estimate) -> str:
    title = f"{type(fit.model).__name__} fitted by {fit._optimiser}"
    if not is_concrete(fit):
        return f"{title} (traced)"
    if fit.loglik.ndim:
        return f"{title}: a batch of {fit.loglik.size} fits, {np.asarray(fit.converged).sum()} converged"
    noise = f" (Monte Carlo error {float(fit.loglik_error):.2g})" if fit._problem.traits.noisy else ""
    lines = [
        f"{title}: {why_stopped(fit)}",
        f"log-likelihood {float(fit.loglik):.4f}{noise}   AIC {float(fit.aic):.2f}   "
        f"BIC {float(fit.bic):.2f}   parameters {int(fit.parameters)}   observations {int(fit.observations)}",
    ]
    if len(ends := np.asarray(fit.start_logliks)) > 1:
        lines.append(
            f"{(np.abs(ends - float(fit.loglik)) < _SAME_OPTIMUM).sum()} of {len(ends)} starts reached it"
        )
    table = rows(fit)
    width = max(len(name) for name in ["parameter", *(row.parameter for row in table)])
    lines += ["", f"{'parameter':<{width}}  {'estimate':>12}  {'std. error':>12}"]
    for name, estimate, stderr, note in table[:_MOST_ROWS]:
        error = "-" if note else f"{stderr:.4g}"
        lines.append(f"{name:<{width}}  {estimate:>12.6g}  {error:>12}  {note}".rstrip())
    if len(table) > _MOST_ROWS:
        lines.append(f"... and {len(table) - _MOST_ROWS} more; to_frame() has them all")
    used = {row.note for row in table}
    notes = fit.model._built_model._summary_lines(fit._problem.scales)
    notes += [f"{note}: {meaning}" for note, meaning in _NOTES.values() if meaning and note in used]
    if "on the floor" in used:
        notes.append(f"the variance floor is {np.array2string(np.asarray(fit._problem.floor), precision=3)}")
    notable = _NOTABLE_SHORTFALL + float(fit.loglik_error)
    if (shortfall := float(fit._uncertainty().shortfall)) > notable:
        notes.append(
            f"the log-likelihood could rise by about {shortfall:.2g}; standard errors assume it cannot"
        )
    return "\n".join([*lines, "", *notes] if notes else lines)


def _require_one(fit: Estimate) -> None:
    if fit.loglik.ndim:
        raise ValueError("this is a batch of fits; pick one with jax.tree.map(lambda a: a[i], fits)")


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
