"""What the commands share: get the data, fit the model, estimate the states, and write them out."""

import contextlib
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from pydantic import Field

import filtrax as fx
from filtrax.cli import choice, figures, many, models
from filtrax.cli.config import Config, Data, Output
from filtrax.cli.report import Report, stacked
from filtrax.cli.studies import read_study
from filtrax.core.binding import as_panel
from filtrax.core.model import Method, Model
from filtrax.core.numpy_or_jax import to_host
from filtrax.core.parameters import entries
from filtrax.io import bundled, specs, storage
from filtrax.io.dataset import Dataset, Series, transformed
from filtrax.io.schema import Section
from filtrax.io.tables import calendars, read_dataset

# The encoding and the sheet belong to one file. The other options say what a table means.
_LASTING_OPTIONS = {"inputs", "time", "series", "gaps", "dates", "decimal", "missing"}
_MOST_NAMED = 12


class Preparation(Section):
    """How a saved model's data was read, prepared and filtered, so that new data can be treated alike."""

    column: list[str] | None = None
    table: dict[str, Any] = Field(default_factory=dict)
    transform: list[str] = Field(default_factory=list)
    centres: list[list[list[float]] | None] = Field(default_factory=list)
    family: str | None = None
    method: dict[str, Any] | None = None


def run(config: Config, home: Path, report: Report) -> None:
    """Carry out `config`, whose paths are relative to `home`."""
    study = read_study(config.study) if config.study else None
    method = specs.build_method(config.method)
    name = models.family_name(config.model)
    if config.title:
        report.say(config.title)
    each = config.fit is not None and config.fit.each
    if config.data:
        dataset, preparation = load(models.as_read_for(name, config.data, each), home, report)
    else:
        dataset = simulated(config)
        preparation = Preparation()
    if name == choice.AUTOMATIC and len(dataset.series) > 1 and config.fit and len(dataset.columns) == 1:
        each = True
    if each:
        dataset = many.apart(dataset)
        return many.run(config, chosen(config, dataset, report, each), method, dataset, report)
    spec = chosen(config, dataset, report)
    name = spec["family"]
    _refuse_other_family(report.directory / "model.json", name)

    def before_fitting(model: Model) -> None:
        models.require_rows_ahead(model, dataset, config.output.forecast)
        if config.online:
            learn_online(config, model, method, dataset, report)

    model, fit = fitted(config, spec, method, dataset, config.output.forecast, before_fitting)
    if fit is not None:
        report.fit(fit)
    record = preparation.model_dump() | {"family": name, "method": config.method}
    before = path.read_bytes() if (path := report.path("model.json")).is_file() else None
    storage.write(model, path, record)
    if before not in (None, path.read_bytes()):
        warnings.warn(f"{path} held an earlier model, which has been replaced", stacklevel=2)
    estimate_states(model, method, dataset, config.title, config.output, report)
    if study:
        study.run(config, report)


def chosen(config: Config, dataset: Dataset, report: Report, each: bool = False) -> dict[str, Any]:
    """`config.model`, with what it leaves to the data filled in."""
    name = models.family_name(config.model)
    guess = config.model.get("guess", {} if name == choice.AUTOMATIC else None)
    if not isinstance(guess, dict):
        return config.model | {"family": name}
    name, guess = choice.resolved(name, guess, dataset, each, report)
    report.figures["model"] = name
    return config.model | {"family": name, "guess": guess}


def fitted(
    config: Config,
    spec: dict[str, Any],
    method: Method | None,
    dataset: Dataset,
    ahead: int,
    review: Callable[[Model], None] = lambda model: None,
) -> tuple[Model, fx.FitResult | None]:
    """The model and any fit of it. `review` is given the start, or a search's winner."""
    inputs = None if dataset.series[0].inputs is None else [one.inputs for one in dataset.series]
    if models.is_search(spec):
        found = models.searched(spec, dataset.values, inputs and inputs[0], config.fit)
        review(found.model)
        return found.model, found
    model = models.starting_model(models.with_times(spec, dataset, ahead), dataset.values, inputs)
    review(model)
    if config.fit is None:
        return model, None
    fit = models.fitted(model, dataset.values, config.fit, method, **models.beside_each(model, dataset))
    return fit.model, fit


def _refuse_other_family(path: Path, family: str) -> None:
    earlier = None
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        earlier = json.loads(path.read_bytes())["data"]["family"]
    if earlier not in (None, family):
        raise ValueError(
            f"{path} holds a {earlier} model, which would be lost; give another --out, or delete it"
        )


def load(
    data: Data, home: Path, report: Report, centres: list[Any] | None = None
) -> tuple[Dataset, Preparation]:
    path = bundled.path(data.bundled) if data.bundled else home / Path(data.path or "").expanduser()
    dataset = read_dataset(path, data)
    removed = []
    report.say(_summary(dataset))
    for i, transform in enumerate(data.transform):
        dataset, means = transformed(dataset, transform, centres[i] if centres else None)
        removed.append(means)
    table = data.model_dump(include=_LASTING_OPTIONS, exclude_unset=True, exclude_none=True)
    return dataset, Preparation(
        column=dataset.columns, table=table, transform=list(data.transform), centres=removed
    )


def _summary(dataset: Dataset) -> str:
    y = np.concatenate(dataset.values)
    times = dataset.series[0].times
    count = len(dataset.series)
    names = list(map(repr, dataset.columns))
    rows = f"{len(y)} rows of {', '.join(names) if len(names) <= _MOST_NAMED else f'{len(names)} columns'}"
    rows += f" ({absent} missing)" if (absent := np.isnan(y).sum()) else ""
    rows += f" in {count} series" if count > 1 else ""
    if isinstance(times, pd.RangeIndex):
        return f"Read {rows}, in the order given."
    ends = times[:0].append([one.times[[0, -1]] for one in dataset.series]).sort_values().astype(str)
    return f"Read {rows}, by {times.name or 'the unnamed column'!r} from {ends[0]} to {ends[-1]}."


def simulated(config: Config) -> Dataset:
    settings = config.simulation
    model = models.true_model(config)
    series = []
    for i, key in enumerate(jax.random.split(jax.random.key(settings.seed), settings.series)):
        states, y = map(np.asarray, fx.simulate(model, key, settings.steps))
        name = str(i + 1) if settings.series > 1 else None
        series.append(Series(y, pd.RangeIndex(settings.steps, name="t"), name, states))
    return Dataset(series, ["y"] if y.ndim == 1 else [f"y_{i}" for i in range(y.shape[1])])


def estimate_states(
    model: Model, method: Method | None, dataset: Dataset, title: str | None, output: Output, report: Report
) -> None:
    is_in_terms = isinstance(model, fx.ARIMA) or (isinstance(model, fx.Structural) and output.smooth)
    (_write_terms if is_in_terms else _write_states)(model, method, dataset, title, output, report)
    if not output.forecast and (stale := report.directory / "forecast.csv").exists():
        warnings.warn(f"{stale} is from an earlier run, and does not belong to these states", stacklevel=2)
    if output.forecast:
        dataset, aheads, indices = _forecasts(model, method, dataset, output.forecast)
        table = stacked(
            dataset, [ahead.to_frame(index) for ahead, index in zip(aheads, indices, strict=True)]
        )
        report.table("forecast", table)
        report.show("forecast", table.filter(regex="^series$|^observation"))
        report.figure("forecast", figures.fans(dataset, aheads, indices, title, output))


def _write_terms(
    model: Model, method: Method | None, dataset: Dataset, title: str | None, output: Output, report: Report
) -> None:
    """These models' states are only bookkeeping, so their components or one-step forecasts stand for them."""
    found = []
    frames = []
    for one in dataset.series:
        given = {"method": method, **models.beside(model, one)}
        laws = (
            fx.decompose(model, one.y, **given)
            if isinstance(model, fx.Structural)
            else {"fitted": fx.fitted(model, one.y, **given)}
        )
        columns = {
            f"{name}_{role}": np.asarray(values)
            for name, law in laws.items()
            for role, values in law.columns().items()
        }
        found.append(laws)
        frames.append(_beside_data(one, dataset.columns, pd.DataFrame(columns, one.times)))
    if "loglik" not in report.figures:
        _say_loglik(
            [fx.loglik(model, one.y, method=method, **models.beside(model, one)) for one in dataset.series],
            report,
        )
    report.table("states", stacked(dataset, frames))
    report.figure("states", figures.terms(dataset, found, title, output))


def _say_loglik(logliks: list[Any], report: Report) -> None:
    report.figures["loglik"] = sum(map(float, logliks))
    report.say(f"log-likelihood {report.figures['loglik']:.4f}")


def _write_states(
    model: Model, method: Method | None, dataset: Dataset, title: str | None, output: Output, report: Report
) -> None:
    verb = fx.smooth if output.smooth else fx.filter
    if models.beside_each(model, dataset):
        results = [
            to_host(verb(model, one.y, method=method, **models.beside(model, one))) for one in dataset.series
        ]
    else:  # padded to one length, the series share one compilation
        panel = np.asarray(as_panel(model, dataset.values)[1])
        results = [
            _cut(verb(model, padded, method=method), len(one.y))
            for padded, one in zip(panel, dataset.series, strict=True)
        ]
    if "loglik" not in report.figures:
        _say_loglik([result.loglik for result in results], report)
    if np.any([getattr(result.filtered, "collapsed", [False])[-1] for result in results]):
        report.say(
            "The posterior has collapsed onto a few points of the grid, so its spread is not to be trusted."
        )
    frames = [
        _beside_data(one, dataset.columns, result.to_frame(one.times))
        for one, result in zip(dataset.series, results, strict=True)
    ]
    report.table("states", stacked(dataset, frames))
    report.figure("states", figures.overview(dataset, results, title, output))


def _cut(result: Any, length: int) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:length] if leaf.ndim else leaf, result)


def _forecasts(
    model: Model, method: Method | None, dataset: Dataset, steps: int
) -> tuple[Dataset, list[fx.Forecast], list[pd.Index]]:
    """The data that they start from, the forecasts, and their times."""
    known = []
    aheads = []
    indices = []
    for one in dataset.series:
        given = models.beside(model, one)
        end = models.known_length(one) if given else len(one.y)
        known.append(one._replace(y=one.y[:end], times=one.times[:end]))
        aheads.append(fx.forecast(model, one.y[:end], steps, method=method, **given))
        indices.append(one.times[end : end + steps] if given else calendars.following(one.times, steps))
    return dataset._replace(series=known), aheads, indices


def learn_online(
    config: Config, model: Model, method: Method | None, dataset: Dataset, report: Report
) -> None:
    assert config.online is not None
    if len(dataset.series) > 1:
        raise ValueError(f"[online] learns from one stream, but the data has {len(dataset.series)} series")
    learner = fx.OnlineEM(**config.online.model_dump(exclude_none=True))
    state = learner.init(model, config.fit.fixed if config.fit else None, method=method)
    _, path = learner.update(state, dataset.series[0].y, **models.beside(model, dataset.series[0]))
    paths = pd.DataFrame(entries(path.model, 1), dataset.series[0].times)
    truth = entries(models.true_model(config)) if config.simulate else {}
    report.show("online", paths.iloc[-1].to_frame("online EM, at the end"))
    report.table("online", paths)
    report.figure("online", figures.parameter_paths(paths, truth, config.title))


def _beside_data(series: Series, columns: list[str], frame: pd.DataFrame) -> pd.DataFrame:
    parts = [pd.DataFrame(series.y, series.times, columns)]
    if series.states is not None:
        names = (
            ["true_state"]
            if series.states.ndim == 1
            else [f"true_state_{i}" for i in range(series.states.shape[1])]
        )
        parts.append(pd.DataFrame(series.states, series.times, names))
    return pd.concat([*parts, frame], axis=1)
