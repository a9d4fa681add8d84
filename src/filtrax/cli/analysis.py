"""A config's work: get the data, fit the model, estimate the states, and write them out."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import filtrax as fx
from filtrax.cli import figures, models
from filtrax.cli.config import Config, Data
from filtrax.cli.report import Report
from filtrax.cli.studies import read_study
from filtrax.core.model import Method, Model
from filtrax.core.parameters import entries
from filtrax.core.series import as_panel
from filtrax.io import bundled, specs, tables
from filtrax.io.dataset import Dataset, Series, transformed


def run(config: Config, home: Path, directory: Path) -> Report:
    """Carry out `config`, whose paths are relative to `home`."""
    report, study = Report(directory), read_study(config.study) if config.study else None
    dataset = load(config.data, home) if config.data else simulated(config)
    model, method = models.starting_model(config.model, dataset.values), specs.build_method(config.method)
    if config.title:
        report.say(config.title)
    if config.online:
        learn_online(config, model, method, dataset, report)
    if config.fit:
        fit = models.fitted(model, dataset.values, config.fit, method)
        model = fit.model
        report.say(str(fit))
    results = smooth_each(model, dataset, method)
    if not config.fit:
        report.say(f"log-likelihood {sum(float(result.loglik) for result in results):.4f}")
    report.table("states", state_table(dataset, results))
    report.figure("states", figures.overview(dataset, results, config.title, config.output))
    if study:
        study.run(config, report)
    return report


def load(data: Data, home: Path) -> Dataset:
    path = bundled.path(data.bundled) if data.bundled else home / Path(data.path or "").expanduser()
    dataset = tables.read_dataset(path, data.column, data.time, data.series)
    for transform in data.transform:
        dataset = dataset._replace(series=[transformed(one, transform) for one in dataset.series])
    return dataset


def simulated(config: Config) -> Dataset:
    settings, model, series = config.simulation, models.true_model(config), []
    for i, key in enumerate(jax.random.split(jax.random.key(settings.seed), settings.series)):
        states, y = map(np.asarray, fx.simulate(model, key, settings.steps))
        name = str(i + 1) if settings.series > 1 else None
        series.append(Series(y, pd.RangeIndex(settings.steps, name="t"), name, states))
    return Dataset(series, ["y"] if y.ndim == 1 else [f"y_{i}" for i in range(y.shape[1])])


def smooth_each(model: Model, dataset: Dataset, method: Method | None) -> list[Any]:
    """Padded to one length, the series share one compilation."""
    results = []
    for padded, y in zip(np.asarray(as_panel(model, dataset.values)), dataset.values, strict=True):
        result = jax.tree.map(np.asarray, fx.smooth(model, padded, method=method))
        results.append(jax.tree.map(lambda leaf, y=y: leaf[: len(y)] if leaf.ndim else leaf, result))
    return results


def learn_online(
    config: Config, model: Model, method: Method | None, dataset: Dataset, report: Report
) -> None:
    assert config.online is not None
    if len(dataset.series) > 1:
        raise ValueError(f"[online] learns from one stream, but the data has {len(dataset.series)} series")
    learner = fx.OnlineEM(**config.online.model_dump(exclude_none=True))
    state = learner.init(model, config.fit.fixed if config.fit else None, method=method)
    _, path = learner.update(state, dataset.series[0].y)
    paths = pd.DataFrame(entries(path.model, 1), dataset.series[0].index)
    truth = entries(models.true_model(config)) if config.simulate else {}
    report.say(
        f"Online EM, after the last observation:\n{paths.iloc[-1].to_string(float_format='{:.4g}'.format)}"
    )
    report.table("online", paths)
    report.figure("online", figures.parameter_paths(paths, truth, config.title))


def state_table(dataset: Dataset, results: list[Any]) -> pd.DataFrame:
    parts = []
    for one, result in zip(dataset.series, results, strict=True):
        data = pd.DataFrame(one.y, one.index, dataset.columns)
        if one.states is not None:
            truth = pd.DataFrame(one.states, one.index)
            data = data.join(
                truth.add_prefix("true_state_") if one.states.ndim > 1 else truth[0].rename("true_state")
            )
        if one.name is not None:
            data.insert(0, "series", one.name, allow_duplicates=True)
        parts.append(pd.concat([data, result.to_frame(one.index)], axis=1))
    return pd.concat(parts)
