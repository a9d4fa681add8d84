"""`ARIMA.search`.

Every candidate is the largest ARMA model of the differenced series, with its spare coefficients held at zero.
Which those are is data, so one program fits them all.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from filtrax.choosing.differencing import chosen_differences
from filtrax.core.arrays import is_concrete
from filtrax.core.binding import as_panel
from filtrax.core.dating import reviewed_labels
from filtrax.core.guessing import weighted_regression
from filtrax.core.inputs import Inputs
from filtrax.core.numpy_or_jax import to_host
from filtrax.core.padding import padded_size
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
from filtrax.frames.labels import labelled
from filtrax.kalman.differenced import differences
from filtrax.models.structured import ARIMA, guess
from filtrax.models.structured.arima import POLYNOMIALS, largest_orders

# A root this near the unit circle says that the differencing is wrong, and forecasts badly.
_LEAST_ROOT = 1.01
_LEAST_SHARE_KEPT = 0.9
_LEAST_SIZE = 128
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
    if u is not None and (lacking := ~np.isfinite(u).all(1) & ~np.isnan(series)).any():
        raise ValueError(f"row {lacking.argmax()} of inputs is not finite, though y is present there")
    errors: Any = (
        series if u is None else weighted_regression(series[:, None], u, np.ones_like(series))[2][:, 0]
    )
    d, seasonal_d = chosen_differences(errors.astype(float), period)
    first = ARIMA.from_data(series, (0, d, 0), (0, seasonal_d, 0, period), u, drift=d + seasonal_d == 1)
    largest = largest_orders(period)
    allowed = np.minimum(largest, [len(series) // 3] * 2 + [len(series) // (3 * period)] * 2)
    fitter = _Fitter.of(to_host(first), series, u)
    best, ending = _stepwise(fitter, tuple(allowed), d + seasonal_d <= 1)

    found = ending.model
    fields = {
        name: getattr(found, name)[:order] for name, order in zip(POLYNOMIALS, best.orders, strict=True)
    }
    if best.constant and found.drift is not None:
        fields["drift"] = found.drift
    elif best.constant:
        fields |= {"drift": found.mean / first._drift_steps} if d + seasonal_d else {"mean": found.mean}
    model = ARIMA(
        **fields,
        scale=found.scale,
        coefficients=found.coefficients,
        differences=d,
        seasonal_differences=seasonal_d,
        period=period,
    )
    if np.isnan(series).any():  # differencing spreads the gaps, so the search may not have used them all
        return fit(model, y, inputs=inputs)
    _, panel, given = as_panel(model, y, inputs)
    job = Job(model, Series(panel), given, FreeEntries.of(free_masks(model, None)))
    result = job.result(_SETTINGS, ending._replace(model=model), Traits())
    labelled(result.model, reviewed_labels(model, y, inputs, None))
    return result


class _Fitter:
    """Fits candidates that are differenced as `first` is, and start from it."""

    def __init__(self, first: ARIMA, y: np.ndarray, u: np.ndarray | None) -> None:
        self.count = int((~np.isnan(y)).sum()) - first._diffuse_count
        self.largest = largest_orders(first.period)
        self.constant = "mean" if first.mean is not None else "drift" if first.drift is not None else None
        zeros = [np.zeros(size, first.scale.dtype) for size in self.largest]
        self.first = replace(first, **dict(zip(POLYNOMIALS, zeros, strict=True)))
        rows: Any = np.array([len(y)], np.int32)
        inputs = None if u is None else Inputs({"": np.nan_to_num(u)[None]}, rows=rows)
        job = Job(self.first, Series(y[None]), inputs, FreeEntries.of(free_masks(self.first, None)))  # type: ignore[arg-type]
        self.job = job.filled_out(padded_size(max(len(y), 3 * first.period + 16, _LEAST_SIZE)), None)

    @classmethod
    def of(cls, first: ARIMA, y: np.ndarray, u: np.ndarray | None) -> Self:
        """Of the differences, for one program whatever the differencing, unless gaps leave too few."""
        changes = differences(y, first._operator)
        if (~np.isnan(changes)).sum() < _LEAST_SHARE_KEPT * ((~np.isnan(y)).sum() - first._diffuse_count):
            return cls(first, y, u)
        mean = np.asarray(first._constant, y.dtype)
        plain = replace(first, mean=mean, drift=None, differences=0, seasonal_differences=0)
        return cls(plain, changes, None if u is None else differences(u, first._operator))

    def __call__(self, candidate: _Candidate) -> tuple[float, Ending | None]:
        """Its AICc, which is infinite if it is not to be used."""
        model = self.first
        parameters = sum(candidate.orders) + candidate.constant + 1 + model._input_count
        if self.count <= parameters + 1:
            return np.inf, None
        orders = zip(POLYNOMIALS, self.largest, candidate.orders, strict=True)
        marks = {name: np.arange(size) < order for name, size, order in orders}
        if self.constant:
            marks[self.constant] = np.array(candidate.constant)
        if self.constant and not candidate.constant:
            scale = np.asarray(np.hypot(model.scale, model._constant))
            model = replace(model, scale=scale, **{self.constant: np.zeros_like(scale)})
        masks = tuple(
            jax.tree.leaves(replace(jax.tree.map(lambda leaf: np.ones(leaf.shape, bool), model), **marks))
        )
        job = self.job._replace(model=model, free_entries=FreeEntries((None,) * len(masks), masks))
        (ending,) = jobs.endings(jobs.started(job, _SETTINGS))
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
