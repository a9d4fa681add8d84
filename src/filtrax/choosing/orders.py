"""`ARIMA.search`.

Every candidate is the largest ARMA model of the differenced series, with its spare coefficients held at zero.
Which those are is data, so one program fits them all.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from filtrax.choosing.differencing import chosen_differences
from filtrax.core.arrays import is_concrete
from filtrax.core.binding import as_panel
from filtrax.core.guessing import weighted_regression
from filtrax.core.inputs import Inputs
from filtrax.core.numpy_or_jax import to_host
from filtrax.core.padding import shared_sizes
from filtrax.core.parameters import replace, require_count
from filtrax.core.recursion import Traits
from filtrax.core.scan import Series
from filtrax.core.series import is_several
from filtrax.fitting import jobs
from filtrax.fitting.ascent import Ending
from filtrax.fitting.fit import fit
from filtrax.fitting.held import free_masks
from filtrax.fitting.jobs import Job, Settings
from filtrax.fitting.lbfgs import LBFGS
from filtrax.fitting.optimiser import Stop
from filtrax.fitting.problem import FreeEntries
from filtrax.fitting.result import FitResult
from filtrax.kalman.differenced import differences
from filtrax.models.structured import ARIMA, arma, guess
from filtrax.models.structured.arima import POLYNOMIALS, largest_orders

# A root this near the unit circle says that the differencing is wrong, and forecasts badly.
_LEAST_ROOT = 1.01
_SETTINGS = Settings(LBFGS(), max_steps=300)


class _Candidate(NamedTuple):
    orders: tuple[int, ...]
    """Of each of `POLYNOMIALS`."""
    constant: bool


def search(y: Any, period: int, inputs: Any) -> FitResult:
    period = require_count("period", period)
    if is_several(y) or not is_concrete((y, inputs)):
        raise ValueError("ARIMA.search takes one series, and runs eagerly; loop over several")
    known: Any = to_host(guess.read(y, inputs, "ARIMA", 4))
    series, u = known[0].ravel(), known[1]
    errors: Any = (
        series if u is None else weighted_regression(series[:, None], u, np.ones_like(series))[2][:, 0]
    )
    d, seasonal_d = chosen_differences(errors.astype(float), period)
    operator = arma.differencing(d, seasonal_d, period)
    changes = differences(series, operator)
    largest = largest_orders(period)
    allowed = np.minimum(largest, [len(series) // 3] * 2 + [len(series) // (3 * period)] * 2)
    if u is not None:
        u = differences(u, operator)
        changes = np.where(np.isnan(u).any(1), np.nan, changes)
    fitter = _Fitter(changes, u, period, largest)
    best, ending = _stepwise(fitter, tuple(allowed), d + seasonal_d <= 1)

    found = ending.model
    fields = {
        name: getattr(found, name)[:order] for name, order in zip(POLYNOMIALS, best.orders, strict=True)
    }
    if best.constant:
        fields |= {"drift": found.mean / period**seasonal_d} if d + seasonal_d else {"mean": found.mean}
    model = ARIMA(
        **fields,
        scale=found.scale,
        coefficients=found.coefficients,
        differences=d,
        seasonal_differences=seasonal_d,
        period=period,
    )
    if np.isnan(series).any():  # differencing spreads the gaps, so the search did not use every observation
        return fit(model, y, inputs=inputs)
    _, panel, given = as_panel(model, y, inputs)
    job = Job(model, Series(panel), given, FreeEntries.of(free_masks(model, None)))
    return job.result(_SETTINGS, ending._replace(model=model), Traits())


class _Fitter:
    """Fits candidates to the differenced series."""

    def __init__(
        self, changes: np.ndarray, u: np.ndarray | None, period: int, largest: tuple[int, ...]
    ) -> None:
        self.count = int((~np.isnan(changes)).sum())
        self.largest = largest
        self.first = jax.tree.map(np.asarray, ARIMA.from_data(changes, (0, 0, 0), (0, 0, 0, period), u))
        inputs = None if u is None else Inputs({"": np.nan_to_num(u)[None]}, rows=np.int32([len(u)]))  # type: ignore[dict-item, arg-type]
        wide = self.start(True)
        job = Job(wide, Series(changes[None]), inputs, FreeEntries.of(free_masks(wide, None)))  # type: ignore[arg-type]
        self.job = job.filled_out(shared_sizes([max(len(changes), 2 * period + 8, 128)])[0], None)

    def start(self, constant: bool) -> ARIMA:
        first = self.first
        zeros = {
            name: np.zeros(size, first.scale.dtype)
            for name, size in zip(POLYNOMIALS, self.largest, strict=True)
        }
        if constant:
            return replace(first, **zeros)
        return replace(
            first,
            **zeros,
            mean=np.zeros_like(first.mean),
            scale=np.asarray(np.hypot(first.scale, first.mean)),
        )

    def __call__(self, candidate: _Candidate) -> tuple[float, Ending | None]:
        """Its AICc, which is infinite if it is not to be used."""
        model = self.start(candidate.constant)
        parameters = sum(candidate.orders) + candidate.constant + 1 + model._input_count
        if self.count <= parameters + 1:
            return np.inf, None
        marks = {
            name: np.arange(size) < order
            for name, size, order in zip(POLYNOMIALS, self.largest, candidate.orders, strict=True)
        }
        free = replace(
            jax.tree.map(lambda leaf: np.ones(leaf.shape, bool), model),
            **marks,
            mean=np.array(candidate.constant),
        )
        masks = tuple(jax.tree.leaves(free))
        job = self.job._replace(model=model, free_entries=FreeEntries((None,) * len(masks), masks))
        (ending,) = jobs.endings(jobs.started([job], _SETTINGS))
        if int(ending.stop) != Stop.CONVERGED or _least_root(ending.model) < _LEAST_ROOT:
            return np.inf, None
        return 2 * parameters * self.count / (self.count - parameters - 1) - 2 * float(ending.loglik), ending


def _least_root(model: ARIMA) -> float:
    """Of each polynomial in its own lag."""
    signed = -model.ar, model.ma, -model.seasonal_ar, model.seasonal_ma
    return 1 / max(np.abs(np.roots(np.append(1, one))).max(initial=1e-9) for one in signed)


def _stepwise(
    fitter: _Fitter, allowed: tuple[int, ...], may_have_constant: bool
) -> tuple[_Candidate, Ending]:
    seen: dict[_Candidate, tuple[float, Ending | None]] = {}

    def score(candidate: _Candidate) -> float:
        if candidate not in seen:
            seen[candidate] = fitter(candidate)
        return seen[candidate][0]

    firsts = [
        _Candidate(tuple(map(min, orders, allowed)), may_have_constant)
        for orders in ((2, 2, 1, 1), (0, 0, 0, 0), (1, 0, 1, 0), (0, 1, 0, 1))
    ]
    best = min([*firsts, _Candidate((0, 0, 0, 0), False)], key=score)
    while better := next(
        (one for one in _neighbours(best, allowed, may_have_constant) if score(one) < score(best)), None
    ):
        best = better
    if (ending := seen[best][1]) is None:
        raise ValueError(f"no ARIMA model could be fitted to the {fitter.count} differences of y")
    return best, ending


def _neighbours(
    centre: _Candidate, allowed: tuple[int, ...], may_have_constant: bool
) -> Iterator[_Candidate]:
    """The seasonal orders are varied first, and each alone before both together."""
    moves = (-1, 0), (0, -1), (1, 0), (0, 1), *itertools.product((-1, 1), repeat=2)
    for change in [(0, 0, *move) for move in moves] + [(*move, 0, 0) for move in moves]:
        orders = tuple(int(order) + step for order, step in zip(centre.orders, change, strict=True))
        if all(0 <= order <= most for order, most in zip(orders, allowed, strict=True)):
            yield centre._replace(orders=orders)
    if may_have_constant:
        yield centre._replace(constant=not centre.constant)
