"""The models that a config describes, and fitting them as it says."""

from typing import Any

import jax

import filtrax as fx
from filtrax.cli.config import Config, Fit
from filtrax.core.model import Method, Model
from filtrax.io import specs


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
        jax.random.key(settings.seed),
        method=method,
        max_steps=settings.max_steps,
        tolerance=settings.tolerance,
    )
