"""The models that a config describes, and fitting them as it says."""

from typing import Any

import jax
import numpy as np

import filtrax as fx
from filtrax.cli.config import Config, Data, Fit
from filtrax.core.model import Method, Model
from filtrax.io import specs
from filtrax.io.dataset import Dataset


def true_model(config: Config, **changes: Any) -> Model:
    if config.simulation.model:
        return specs.build_model(config.simulation.model | changes, "simulate.model")
    if "guess" in config.model:
        raise ValueError("a guessed model has no parameters to simulate from; give them in [simulate.model]")
    return specs.build_model(config.model | changes)


def starting_model(spec: dict[str, Any], y: Any) -> Model:
    if "guess" not in spec:
        return specs.build_model(spec)
    if extra := set(spec) - {"family", "guess"}:
        raise ValueError(f"model has both guess and {', '.join(sorted(extra))}; give a guess or parameters")
    if not isinstance(spec["guess"], dict):
        raise ValueError(f"model.guess is {spec['guess']!r}, but it must be a table of options, or {{}}")
    return specs.guess_model(spec.get("family", ""), y, spec["guess"])


def fitted(model: Model, y: Any, settings: Fit, method: Method | None) -> fx.FitResult:
    return fx.fit(
        model,
        y,
        fx.EM(settings.statistics) if settings.using == "em" else fx.LBFGS(),
        settings.fixed,
        settings.starts,
        jax.random.key(settings.seed) if settings.starts > 1 else None,
        method=method,
        max_steps=settings.max_steps,
        tolerance=settings.tolerance,
    )


def with_gaps_for(family: Any, data: Data) -> Data:
    """A chain in continuous time takes its rows as they come, unless told otherwise."""
    if family is fx.ContinuousTimeHMM and "gaps" not in data.model_fields_set:
        return data.model_copy(update={"gaps": "close"})
    return data


def require_horizon(model: Model, dataset: Dataset, ahead: int) -> None:
    if ahead and model.horizon is not None and max(map(len, dataset.values)) + ahead > model.horizon:
        raise ValueError(
            f"this model holds intervals or parameters for only {model.horizon} times, "
            "so it cannot forecast past them; leave out the forecast"
        )


def with_intervals(spec: dict[str, Any], dataset: Dataset) -> dict[str, Any]:
    """A guess at a chain in continuous time reads its intervals from the data."""
    if specs.lookup(
        specs.FAMILIES, spec.get("family"), "model.family"
    ) is not fx.ContinuousTimeHMM or not isinstance(spec.get("guess"), dict):
        return spec
    return spec | {"guess": {"intervals": _intervals(dataset)} | spec["guess"]}


def at_times_of(model: Model, dataset: Dataset) -> Model:
    if not isinstance(model, fx.ContinuousTimeHMM):
        return model
    return fx.ContinuousTimeHMM(model.initial, model.generator, model.emission, _intervals(dataset))


def _intervals(dataset: Dataset) -> np.ndarray:
    """In days, if the times are dates."""
    if len(dataset.series) > 1:
        raise ValueError(
            "a chain in continuous time holds one series' intervals, so it takes only one series"
        )
    steps = np.diff(np.asarray(dataset.series[0].times))
    return steps / np.timedelta64(1, "D") if steps.dtype.kind == "m" else steps
