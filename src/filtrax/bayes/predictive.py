"""Forecasts and smoothed states, averaged over a posterior's draws."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from filtrax.bayes.pooling import compact, pooled
from filtrax.core import verbs
from filtrax.core.arrays import cast, on_device
from filtrax.core.model import Method, Model, for_series
from filtrax.core.padding import trimmed
from filtrax.core.results import Forecast, SmoothResult
from filtrax.core.scan import Series
from filtrax.core.shell import Call, run_verb
from filtrax.core.status import Status


def forecast(call: Call, draws: Model, steps: int) -> Forecast:
    def keep(found: Forecast, series: Series, *place: int) -> Forecast:
        return Forecast(compact(found.state, *place), compact(found.observation, *place), found.status)

    each = run_verb(_over(draws, verbs._forecast, keep), call, steps, ahead=steps, time_axis=None)
    state, observation = pooled([one.state for one in each]), pooled([one.observation for one in each])
    return Forecast(state, observation, each[0].status)._labelled(call.labels(steps))


def smooth(call: Call, draws: Model) -> SmoothResult:
    def keep(found: SmoothResult, series: Series, *place: int) -> tuple[Any, ...]:
        length = len(series.y) if series.length is None else int(series.length)
        law, step_loglik = trimmed((found.smoothed, found.step_loglik), length)
        return compact(law, *place), found.loglik, step_loglik, found.truncation_error, found.status

    each = run_verb(_over(draws, verbs._smooth, keep), call, time_axis=None)
    laws, loglik, step_loglik, dropped, status = zip(*each, strict=True)
    numbers = on_device((np.mean(loglik), np.mean(step_loglik, 0), np.max(dropped)))
    result = SmoothResult(None, None, *numbers, status[0], pooled(laws))  # type: ignore[arg-type,call-arg]
    return result._labelled(call.labels())


def _over(draws: Model, body: Callable[..., Any], keep: Callable[..., Any]) -> Callable[..., Any]:
    """A verb's body for all the draws, so that they share its program, and a finer one if any needs that."""
    values, structure = jax.tree.flatten(draws)
    count = len(next(filter(eqx.is_array, values)))

    def for_all(model: Model, series: Series, method: Method | None, *arguments: Any) -> tuple[Any, Status]:
        kept = []
        for i in range(count):
            own = [on_device(np.array(leaf[i])) if eqx.is_array(leaf) else leaf for leaf in values]
            draw = cast(jax.tree.unflatten(structure, own), series.y.dtype)
            redrawn = None if method is None else method._redrawn(np.int32(i))  # type: ignore[arg-type]
            found, status = body(for_series(draw, model._series_inputs), series, redrawn, *arguments)
            if int(status.code):
                return found, status
            kept.append(keep(found, series, i, count))
        return kept, status

    return for_all
