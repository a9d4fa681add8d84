"""The public surface as plain data. To pin a release: `python -m tests.release.surface COMMIT`."""

import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

import jax
import numpy as np
import typer

import filtrax as fx
from filtrax.cli import config, studies
from filtrax.cli.app import app
from filtrax.io import specs

MODULES = ["emissions", "distributions", "fractional", "datasets", "plot"]
# Classes that calls return, though no module exports them.
RETURNED = [
    "core.streaming.StreamState",
    "experiments.monte_carlo.MonteCarloResult",
    "fitting.online.OnlinePath",
    "fitting.online.OnlineState",
    "fitting.selection.Selection",
    "models.hmm.running.RunningStatistics",
    "models.long_memory.bank.Bank",
    "models.long_memory.deterministic.Refinement",
    "models.long_memory.orbits.Orbits",
    "models.switching.recursion.RegimeMixture",
]
# These hand the engine's own objects about, and no page of the manual names them.
ENGINE_HOOKS = {"expect", "tally", "statistics_filter", "runner"}
SECTIONS = [config.Config, config.Data, config.Simulate, config.Fit, config.Online, config.Output]
REQUIRED = "required"


def _default(value):
    if value is inspect.Parameter.empty:
        return REQUIRED
    return repr(value) if isinstance(value, int | float | str | tuple | None) else "an object"


def _parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, _default(one.default)] for one in found]


def _members(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    foreign = {
        name for base in cls.__mro__ if not base.__module__.startswith("filtrax") for name in dir(base)
    }
    for name in sorted({*fields, *dir(cls)} - foreign - ENGINE_HOOKS):
        if not name.startswith("_"):
            member = getattr(cls, name, None)
            yield name, _parameters(member) if inspect.isroutine(member) else []


def _described(path, value):
    if not inspect.isclass(value):
        return {path: _parameters(value) if callable(value) else []}
    members = {f"{path}.{name}": parameters for name, parameters in _members(value)}
    return {path: [] if issubclass(value, Warning) else _parameters(value.__init__), **members}


def names():
    """Each public name, with its parameters if it has any."""
    found = {}
    for module in [fx, *(getattr(fx, name) for name in MODULES)]:
        for name in module.__all__:
            found |= _described(f"{module.__name__}.{name}", getattr(module, name))
    for path in RETURNED:
        module, name = path.rsplit(".", 1)
        cls = getattr(importlib.import_module(f"filtrax.{module}"), name)
        found |= {f"{name}.{member}": parameters for member, parameters in _members(cls)}
    return found


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(flag for one in command.params for flag in one.opts + one.secondary_opts)
        for name, command in commands.items()
    }


def config_keys():
    keys = {section.__name__: sorted(section.model_fields) for section in SECTIONS}
    keys |= {f"study {kind}": sorted(study.model_fields) for kind, study in studies.KINDS.items()}
    return keys | {name: sorted(getattr(specs, name)) for name in ("FAMILIES", "METHODS", "EMISSIONS")}


def columns():
    walk = fx.LinearGaussian(1, 1, 1, 1, 0, 1)
    chain = fx.HMM(None, [[0.9, 0.1], [0.2, 0.8]], fx.emissions.Gaussian([0, 1], [1, 1]))
    y = np.array([0.0, 1.0])
    results = {
        "numbers": fx.smooth(walk, y),
        "labels": fx.smooth(chain, y),
        "forecast": fx.forecast(walk, y, 2),
    }
    return {name: sorted(result.to_frame()) for name, result in results.items()}


LISTS = {"flags": flags, "config keys": config_keys, "columns": columns}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part: read() for part, read in {"names": names, **LISTS}.items()}
    lines = [json.dumps([part, name, value]) for part, rows in parts.items() for name, value in rows.items()]
    Path(__file__).with_name(f"{sys.argv[1]}.jsonl").write_text("\n".join(lines) + "\n")
