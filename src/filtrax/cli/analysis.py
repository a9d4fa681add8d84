"""What the commands share: get the data, choose the model, fit it, and save it."""

import contextlib
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from pydantic import Field, model_validator

import filtrax as fx
from filtrax.cli import choice, figures, many, models
from filtrax.cli.config import Config, Data, Output
from filtrax.cli.estimates import estimate_states
from filtrax.cli.report import Report
from filtrax.cli.studies import read_study
from filtrax.core.model import Method, Model
from filtrax.core.parameters import entries
from filtrax.frames import calendars
from filtrax.frames.labels import Labels, labelled
from filtrax.io import bundled, specs, storage
from filtrax.io.dataset import Dataset, Series
from filtrax.io.schema import Section
from filtrax.io.tables import read_dataset
from filtrax.io.transforms import Transform, in_words, transformed

# The encoding and the sheet belong to one file. The other options say what a table means.
_LASTING_OPTIONS = {"inputs", "time", "series", "gaps", "dates", "decimal", "missing"}
_MOST_NAMED = 12


class Preparation(Section):
    """How a saved model's data was read, prepared and filtered, so that new data can be treated alike."""

    column: list[str] | None = None
    table: dict[str, Any] = Field(default_factory=dict)
    transform: list[Transform] = Field(default_factory=list)
    centres: list[list[list[float]] | None] = Field(default_factory=list)
    family: str | None = None
    method: dict[str, Any] | None = None
    seasons: dict[str, float] | None = None
    """The steps in each of the calendar's cycles, if the rows were dated and evenly spaced."""

    @model_validator(mode="after")
    def _has_every_mean(self) -> Self:
        subtracts = [name in ("demean", "anomaly") for name in self.transform]
        if subtracts != [one is not None for one in self.centres] and (self.centres or any(subtracts)):
            raise ValueError("its centres are not those of its transforms, so it is damaged")
        return self


def run(config: Config, home: Path, report: Report) -> None:
    """Carry out `config`, whose paths are relative to `home`."""
    study = read_study(config.study) if config.study else None
    method = specs.build_method(config.method)
    name = models.family_name(config.model)
    if config.title:
        report.say(config.title)
    each = config.fit is not None and config.fit.each
    report.require_writable(*files_of(config.output), *(["fits.csv"] if each else []), "model.json")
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
        models.require_output(model, method, dataset.series[0], config.output)
        if config.online:
            learn_online(config, model, method, dataset, report)

    model, fit = fitted(config, spec, method, dataset, config.output.forecast, before_fitting)
    if fit is not None:
        report.fit(fit, robust=config.fit is not None and config.fit.robust)
    record = preparation.model_dump() | {"family": name, "method": config.method}
    before = path.read_bytes() if (path := report.path("model.json")).is_file() else None
    storage.write(model, path, record)
    if before not in (None, path.read_bytes()):
        warnings.warn(f"{path} held an earlier model, which has been replaced", stacklevel=2)
    estimate_states(model, method, dataset, config.title, config.output, report)
    if study:
        study.run(config, report)


def files_of(output: Output) -> list[str]:
    tables = ["states", "forecast"] if output.forecast else ["states"]
    return [f"{name}.{kind}" for name in tables for kind in ("csv", "png")]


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
        return _named(found.model, config, dataset), found
    model = models.starting_model(models.with_times(spec, dataset, ahead), dataset.values, inputs)
    review(model)
    if config.fit is None:
        return model, None
    fit = models.fitted(model, dataset.values, config.fit, method, **models.beside_each(model, dataset))
    return _named(fit.model, config, dataset), fit


def _named(model: Model, config: Config, dataset: Dataset) -> Model:
    """So that the summary calls each coefficient by its column."""
    inputs = {"": tuple(config.data.inputs)} if config.data and config.data.inputs else None
    return labelled(model, Labels(columns=tuple(dataset.columns), inputs=inputs))


def _refuse_other_family(path: Path, family: str) -> None:
    earlier = None
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        earlier = json.loads(path.read_bytes())["data"]["family"]
    if earlier not in (None, family):
        raise ValueError(
            f"{path} holds a{'n' * (earlier == 'arima')} {earlier} model, which would be lost; "
            "give another --out, or delete it"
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
    if data.transform:
        name = repr(dataset.columns[0]) if len(dataset.columns) == 1 else "each column"
        report.say(f"Modelling {in_words(name, dataset.series[0])}.")
        report.figures["transform"] = list(data.transform)
    times = max((one.times for one in dataset.series), key=len)
    is_dated = isinstance(times, pd.DatetimeIndex) and len(times) > 1 and data.gaps == "fill"
    seasons = calendars.seasons(times) if is_dated else None
    table = data.model_dump(include=_LASTING_OPTIONS, exclude_unset=True, exclude_none=True)
    return dataset, Preparation(
        column=dataset.columns, table=table, transform=list(data.transform), centres=removed, seasons=seasons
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
    by = repr(times.name) if times.name else "the unnamed column"
    return f"Read {rows}, by {by} from {ends[0]} to {ends[-1]}."


def simulated(config: Config) -> Dataset:
    settings = config.simulation
    model = models.true_model(config)
    series = []
    for i, key in enumerate(jax.random.split(jax.random.key(settings.seed), settings.series)):
        states, y = map(np.asarray, fx.simulate(model, key, settings.steps))
        name = str(i + 1) if settings.series > 1 else None
        series.append(Series(y, pd.RangeIndex(settings.steps, name="t"), name, states))
    return Dataset(series, ["y"] if y.ndim == 1 else [f"y_{i}" for i in range(y.shape[1])])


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
