"""A fit's summary: its estimates, and whether to trust them."""

import numpy as np

from filtrax.core.arrays import is_concrete
from filtrax.fitting import diagnostics, parameter_table
from filtrax.fitting.estimate import Estimate
from filtrax.fitting.stopping import why_stopped
from filtrax.frames.views import Shown, Table, View, number

_MOST_ROWS = 80
_NOTABLE_SHORTFALL = 1e-2
_SAME_OPTIMUM = 1e-3

Part = Table | list[str]


class Summary(Shown):
    """What `FitResult.summary` returns, to be printed or shown in a notebook."""

    def __init__(self, fit: Estimate, level: float, robust: bool, tests: bool) -> None:
        title = f"{type(fit.model).__name__} fitted by {fit._optimiser}"
        if not is_concrete(fit):
            self._shown = View(f"{title} (traced)")
        elif fit.loglik.ndim:
            converged = np.asarray(fit.converged).sum()
            self._shown = View(f"{title}: a batch of {fit.loglik.size} fits, {converged} converged")
        else:
            rows = parameter_table.rows(fit, level, robust)
            parts = [_figures(fit), _estimates(rows, level, robust), _notes(fit, rows)]
            rejected, checks = _checks(fit) if tests else (False, [])
            verdict = "; the residuals reject this model" * rejected
            self._shown = View(f"{title}: {why_stopped(fit)}{verdict}", [*parts, *checks])  # type: ignore[list-item]


def _figures(fit: Estimate) -> list[str]:
    noise = f" (Monte Carlo error {float(fit.loglik_error):.2g})" if _is_random(fit) else ""
    lines = [
        f"log-likelihood {float(fit.loglik):.4f}{noise}   AIC {float(fit.aic):.2f}   "
        f"BIC {float(fit.bic):.2f}   parameters {int(fit.parameters)}   observations {int(fit.observations)}",
    ]
    top = float(fit.loglik) + float(fit._problem.log_prior(fit.model))
    if fit._problem.priors is not None:
        lines.append(
            f"the estimates are the posterior's mode, where log prior plus log-likelihood is {top:.4f}"
        )
    if len(ends := np.asarray(fit.start_logliks)) > 1:
        apart = 4 * float(fit.loglik_error) if fit._problem.traits.noisy else 0
        reached = (np.abs(ends - top) < _SAME_OPTIMUM + apart).sum()
        lines.append(f"{reached} of {len(ends)} starts reached it")
    return lines


def _is_random(fit: Estimate) -> bool:
    return fit._problem.traits.noisy or float(fit.loglik_error) != 0


def _estimates(rows: list[parameter_table.Row], level: float, robust: bool) -> Table:
    ends = (f"{side} {100 * level:g}%" for side in ("lower", "upper"))
    header = "parameter", "estimate", "robust s.e." if robust else "std. error", *ends, ""
    cells = []
    for name, estimate, stderr, low, high, note in rows[:_MOST_ROWS]:
        digits = (
            4 if note or not stderr > 0 else int(np.clip(3 + np.log10(abs(estimate) / stderr + 1), 4, 15))
        )
        error = number(np.nan if note else stderr, 4)
        cells.append(
            (name, number(estimate, max(digits, 6)), error, number(low, digits), number(high, digits), note)
        )
    return Table(header, cells, (0, 5))


def _notes(fit: Estimate, rows: list[parameter_table.Row]) -> list[str]:
    notes = []
    if len(rows) > _MOST_ROWS:
        notes.append(f"... and {len(rows) - _MOST_ROWS} more; to_pandas() has them all")
    notes += fit.model._built_model._summary_lines(fit._problem.scales)
    used = {row.note for row in rows}
    notes += [
        f"{note}: {meaning}" for note, meaning in parameter_table.NOTES.values() if meaning and note in used
    ]
    if "on the floor" in used:
        notes.append(f"the variance floor is {np.array2string(np.asarray(fit._problem.floor), precision=3)}")
    notable = _NOTABLE_SHORTFALL + float(fit.loglik_error)
    if (shortfall := float(fit._uncertainty().shortfall)) > notable:
        notes.append(
            f"the log-likelihood could rise by about {shortfall:.2g}; standard errors assume it cannot"
        )
    return notes


def _checks(fit: Estimate) -> tuple[bool, list[Part]]:
    """Whether the residuals reject the model, and what to show of that."""
    try:
        tests = fit._tests()
    except Exception as error:  # a user's own laws may fail in any way, and the estimates must still show
        return False, [[f"The residuals were not tested: {error}."]]
    cells = [
        (one.test, one.method, number(one.statistic, 4), _probability(one.p_value), "rejects" * one.rejects)
        for one in tests
    ]
    table = Table(("residuals", "test", "statistic", "p-value", ""), cells, (0, 1, 4))
    level = f"at the {diagnostics.LEVEL:.0%} level"
    if findings := [one.finding for one in tests if one.rejects]:
        return True, [table, [f"The residuals reject this model {level}.", *findings]]
    return False, [table, [f"No test of the residuals rejects this model {level}."]]


def _probability(value: float) -> str:
    return "<0.0001" if value < 1e-4 else number(value, 2)
