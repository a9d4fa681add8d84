"""What the thesis's approximate filters lose against the exact ones, as the memory grows."""

import functools
from typing import Annotated

import jax
import pandas as pd
from jaxtyping import Array
from pydantic import Field

import filtrax as fx
from filtrax.cli import models
from filtrax.cli.config import Config, Runs
from filtrax.cli.report import Report
from filtrax.cli.studies.errors import squared_error
from filtrax.core.model import Method, Model
from filtrax.io import specs
from filtrax.io.schema import Section


class PlugInError(Section):
    runs: Runs
    memories: Annotated[list[float], Field(min_length=1)]

    def run(self, config: Config, report: Report) -> None:
        key = jax.random.key(config.simulation.seed)
        rows = {}
        for memory in self.memories:
            truth = models.true_model(config, memory=memory)
            model = specs.build_model(config.model | {"memory": memory})
            methods = {"exact": specs.build_method(config.method), "plug_in": fx.PlugIn()}
            if fx.MaxProduct.suits(model):
                methods["max_product"] = fx.MaxProduct()
            experiment = functools.partial(_errors, truth, model, methods, config.simulation.steps)
            rows[memory] = report.monte_carlo(experiment, key, self.runs).mean
        report.say(
            f"Squared error of the filtered mean, and log-likelihood lost a step, over {self.runs} runs:"
        )
        report.table("plug_in_error", pd.DataFrame(rows).T.rename_axis("memory"), show=True)


def _errors(
    truth: Model, model: Model, methods: dict[str, Method | None], steps: int, key: Array
) -> dict[str, Array]:
    x, y = fx.simulate(truth, key, steps)
    results = {name: fx.filter(model, y, method=method) for name, method in methods.items()}
    errors = {f"error_{name}": squared_error(result, x) for name, result in results.items()}
    exact = results.pop("exact")
    return errors | {f"lost_{name}": (exact.loglik - one.loglik) / steps for name, one in results.items()}
