"""A config's work: get the data, fit the model, estimate the states, and write them out."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import filtrax as fx
from filtrax.cli import figures
from filtrax.cli.config import Config, Data, Fit, Simulate
from filtrax.core.model import Method, Model
from filtrax.io import bundled, specs, tables
from filtrax.io.dataset import Dataset, Series, transformed


def run(config: Config, home: Path, directory: Path) -> str:
    """Carry out `config`, whose paths are relative to `home`. Gives the report to print."""
    dataset = load(config.data, home) if config.data else simulated(config)
    model, method = starting_model(config.model, dataset), specs.build_method(config.method)
    lines = [config.title, ""] if config.title else []
    if config.fit:
        fit = fitted(model, dataset, config.fit, method)
        model = fit.model
        lines.append(str(fit))
    results = [fx.smooth(model, one.y, method=method) for one in dataset.series]
    if not config.fit:
        lines.append(f"log-likelihood {sum(float(result.loglik) for result in results):.4f}")

    directory.mkdir(parents=True, exist_ok=True)
    paths = directory / "states.csv", directory / "states.png"
    state_table(dataset, results).to_csv(paths[0])
    figures.overview(dataset, results, config.title, config.output).savefig(paths[1], dpi=130)
    return "\n".join([*lines, "", f"wrote {paths[0]} and {paths[1]}"])


def load(data: Data, home: Path) -> Dataset:
    path = bundled.path(data.bundled) if data.bundled else home / Path(data.path or "").expanduser()
    dataset = tables.read_dataset(path, data.column, data.time, data.series)
    for transform in data.transform:
        dataset = dataset._replace(series=[transformed(one, transform) for one in dataset.series])
    return dataset


def true_model(config: Config) -> Model:
    if config.simulate and config.simulate.model:
        return specs.build_model(config.simulate.model, "simulate.model")
    if "guess" in config.model:
        raise ValueError("a guessed model has no parameters to simulate from; give them in [simulate.model]")
    return specs.build_model(config.model)


def simulated(config: Config) -> Dataset:
    settings: Any = config.simulate
    assert isinstance(settings, Simulate)
    model, series = true_model(config), []
    for i, key in enumerate(jax.random.split(jax.random.key(settings.seed), settings.series)):
        states, y = map(np.asarray, fx.simulate(model, key, settings.steps))
        name = str(i + 1) if settings.series > 1 else None
        series.append(Series(y, pd.RangeIndex(settings.steps, name="t"), name, states))
    return Dataset(series, ["y"] if y.ndim == 1 else [f"y_{i}" for i in range(y.shape[1])])


def starting_model(spec: dict[str, Any], dataset: Dataset) -> Model:
    if "guess" not in spec:
        return specs.build_model(spec)
    if extra := set(spec) - {"family", "guess"}:
        raise ValueError(f"model has both guess and {', '.join(sorted(extra))}; give a guess or parameters")
    if not isinstance(spec["guess"], dict):
        raise ValueError(f"model.guess is {spec['guess']!r}, but it must be a table of options, or {{}}")
    return specs.guess_model(spec.get("family", ""), dataset.values, spec["guess"])


def fitted(model: Model, dataset: Dataset, settings: Fit, method: Method | None) -> fx.FitResult:
    return fx.fit(
        model,
        dataset.values,
        fx.EM() if settings.using == "em" else fx.LBFGS(),
        settings.fixed,
        settings.starts,
        jax.random.key(settings.seed),
        method=method,
        max_steps=settings.max_steps,
        tolerance=settings.tolerance,
    )


def state_table(dataset: Dataset, results: list[Any]) -> pd.DataFrame:
    parts = []
    for one, result in zip(dataset.series, results, strict=True):
        data = pd.DataFrame(one.y, one.index, dataset.columns)
        if one.states is not None:
            data = data.join(pd.DataFrame(one.states, one.index).add_prefix("true_state_"))
        if one.name is not None:
            data.insert(0, "series", one.name, allow_duplicates=True)
        parts.append(pd.concat([data, result.to_frame(one.index)], axis=1))
    return pd.concat(parts)
