"""The models that a config describes, and fitting them as it says."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np

import filtrax as fx
from filtrax.cli.choice import AUTOMATIC
from filtrax.cli.config import Config, Data, Fit, Output
from filtrax.core.intake import as_times
from filtrax.core.model import Method, Model
from filtrax.core.parameters import replace
from filtrax.io import specs
from filtrax.io.dataset import Dataset, Series

_CONTINUOUS = fx.ContinuousTimeHMM, fx.ContinuousLinear
_FEWEST_FOR_FACTORS = 3


def true_model(config: Config, **changes: Any) -> Model:
    if config.simulation.model:
        return specs.build_model(config.simulation.model | changes, "simulate.model")
    if "guess" in config.model:
        raise ValueError("a guessed model has no parameters to simulate from; give them in [simulate.model]")
    return specs.build_model(config.model | changes)


def starting_model(spec: dict[str, Any], y: Any, inputs: Any = None) -> Model:
    if "guess" not in spec:
        return specs.build_model(spec)
    if extra := set(spec) - {"family", "guess"}:
        raise ValueError(f"model has both guess and {', '.join(sorted(extra))}; give a guess or parameters")
    if not isinstance(spec["guess"], dict):
        raise ValueError(f"model.guess is {spec['guess']!r}, but it must be a table of options, or {{}}")
    return specs.guess_model(spec.get("family", ""), y, spec["guess"], inputs=inputs)


def family_name(spec: dict[str, Any]) -> str:
    names = {name: name for name in (*specs.FAMILIES, AUTOMATIC)}
    return specs.lookup(names, spec.get("family"), "model.family")


def is_continuous(family: str) -> bool:
    return specs.FAMILIES.get(family) in _CONTINUOUS


def is_search(spec: dict[str, Any]) -> bool:
    guess = spec.get("guess")
    return spec["family"] == "arima" and isinstance(guess, dict) and not {"order", "seasonal"} & set(guess)


def searched(spec: dict[str, Any], ys: list[Any], inputs: Any, settings: Fit | None) -> fx.FitResult:
    if len(ys) > 1:
        raise ValueError(f"ARIMA's orders are sought for one series, not {len(ys)}; give each, or an order")
    if settings is not None and (given := sorted(settings.model_fields_set - {"each", "robust"})):
        raise ValueError(f"{given[0]} does not apply to a search for ARIMA's orders; give an order")
    return specs.call(fx.ARIMA.search, {**spec["guess"], "y": ys[0], "inputs": inputs}, "model.guess")


def season_of(model: Model) -> int:
    """The shortest season that it has, or 1."""
    parts = model.components.values() if isinstance(model, fx.Structural) else ()
    periods = [round(one.period) for one in parts if isinstance(one, fx.components.Seasonal)]
    return model.period if isinstance(model, fx.ARIMA) else min(periods, default=1)


def fit_options(settings: Fit) -> dict[str, Any]:
    using = {None: None, "lbfgs": fx.LBFGS(), "em": fx.EM(settings.statistics)}[settings.using]
    return {"using": using} | settings.model_dump(include={"fixed", "max_steps", "tolerance"})


def fitted(model: Model, y: Any, settings: Fit, method: Method | None, **given: Any) -> fx.FitResult:
    key = jax.random.key(settings.seed) if settings.starts > 1 else None
    return fx.fit(model, y, starts=settings.starts, key=key, method=method, **fit_options(settings), **given)


def as_read_for(family: str, data: Data, each: bool = False) -> Data:
    """Unless told otherwise, continuous time takes rows as they come, and many series take every column."""
    usual: dict[str, Any] = {"gaps": "close"} if is_continuous(family) else {}
    if each or family in ("dynamic_factor", AUTOMATIC):
        usual["all_columns_from"] = 2 if each or family != AUTOMATIC else _FEWEST_FOR_FACTORS
    return data.model_copy(
        update={name: value for name, value in usual.items() if name not in data.model_fields_set}
    )


def require_rows_ahead(model: Model, dataset: Dataset, ahead: int) -> None:
    if ahead and model.horizon is not None and max(map(len, dataset.values)) + ahead > model.horizon:
        raise ValueError(
            f"this model holds intervals or parameters for only {model.horizon} times, "
            "so it cannot forecast past them; leave out the forecast"
        )
    for one in dataset.series:
        if ahead and (given := beside(model, one)):
            require_rows(one, ahead, " and ".join(given))


def require_output(model: Model, method: Method | None, series: Series, output: Output) -> None:
    """Refuse now what could only fail after the fit. Tracing the verb tells, and compiles nothing."""
    if method is None and output.states is None:
        return
    verb: Any = functools.partial(
        fx.smooth if output.smooth else fx.filter, method=method, **beside(model, series)
    )
    try:
        law = eqx.filter_eval_shape(lambda model: verb(model, series.y).filtered, model)
    except NotImplementedError as error:
        raise ValueError(f"{str(error).partition(';')[0]}; set output.smooth to false") from None
    except ValueError:  # an eager call can do more, and will raise what is really wrong
        return
    if output.states and hasattr(law, "probs") and len(output.states) != law.probs.shape[-1]:
        raise ValueError(
            f"output.states has {len(output.states)} names, but there are {law.probs.shape[-1]} states"
        )


def require_rows(series: Series, ahead: int, wanted: str) -> None:
    if len(series.y) < known_length(series) + ahead:
        raise ValueError(
            f"this model cannot forecast without its {wanted} ahead; end "
            f"{'the table' if series.name is None else f'series {series.name!r}'} with {ahead} "
            "rows that give them and leave the value blank"
        )


def known_length(series: Series) -> int:
    """Up to the last observation."""
    return int(np.flatnonzero(~np.isnan(series.y).reshape(len(series.y), -1).all(1)).max(initial=0)) + 1


def beside(model: Model, series: Series) -> dict[str, Any]:
    """A verb's `inputs` and `times` for this series."""
    needs = model._input_needs
    if series.inputs is None and needs.requires_inputs:
        raise ValueError("this model needs inputs; name their columns with the inputs option")
    if series.inputs is not None and len(needs.slots) > 1:
        raise ValueError(
            "this model takes two sets of inputs, and a table gives only one; use it from Python"
        )
    given = {"inputs": series.inputs, "times": series.times if needs.requires_times else None}
    return {name: value for name, value in given.items() if value is not None}


def beside_each(model: Model, dataset: Dataset) -> dict[str, list[Any]]:
    rows = [beside(model, one) for one in dataset.series]
    return {name: [row[name] for row in rows] for name in rows[0]}


def with_times(spec: dict[str, Any], dataset: Dataset, ahead: int) -> dict[str, Any]:
    """A guess at a model in continuous time reads its times from the data."""
    family = specs.lookup(specs.FAMILIES, spec.get("family"), "model.family")
    if family not in _CONTINUOUS or not isinstance(spec.get("guess"), dict) or "intervals" in spec["guess"]:
        return spec
    if family is fx.ContinuousTimeHMM and len(dataset.series) == 1 and not ahead:
        # The saved chain can then be used on the same series without its times.
        return spec | {
            "guess": spec["guess"] | {"intervals": np.diff(as_times(dataset.series[0].times, "times"))}
        }
    return spec | {"guess": spec["guess"] | {"times": [one.times for one in dataset.series]}}


def without_intervals(model: Model) -> Model:
    return replace(model, intervals=None) if isinstance(model, fx.ContinuousTimeHMM) else model
