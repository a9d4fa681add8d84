"""The mean squared error of learned switching filters, beside a particle filter and the model's own."""

import functools
from typing import Annotated, Any, Self

import jax
import pandas as pd
from jaxtyping import Array
from pydantic import Field, model_validator

import filtrax as fx
from filtrax.cli.config import Config, Runs
from filtrax.cli.report import Report
from filtrax.cli.studies.errors import squared_error
from filtrax.io import specs
from filtrax.io.schema import Section

Regimes = list[Annotated[int, Field(ge=1, le=64)]]


class FilterErrors(Section):
    runs: Runs
    regimes: Regimes
    refined: Regimes = Field(default_factory=list)
    refine: Annotated[int, Field(ge=1, le=10**6)] = 1000
    particles: Annotated[int, Field(ge=1, le=10**6)] = 1500
    cases: list[dict[str, Any]] = Field(default=[{}])
    """Changes to the model; each gives a row."""
    published: list[dict[str, float]] = Field(default_factory=list)
    """For each case, a paper's errors by the names of our columns."""

    @model_validator(mode="after")
    def _published_fits_the_table(self) -> Self:
        if self.published and len(self.published) != len(self.cases):
            raise ValueError("published needs one table for each of the cases; add to it, or leave it out")
        return self

    def run(self, config: Config, report: Report) -> None:
        learn_key, run_key = jax.random.split(jax.random.key(config.simulation.seed))
        rows = {}
        for i, case in enumerate(self.cases):
            truth = specs.build_model(config.model | case)
            learned = {f"K={k}": fx.Switching.approximate(truth, k, learn_key) for k in self.regimes}
            for k in self.refined:
                learned[f"K={k} refined"] = fx.Switching.approximate(truth, k, learn_key, refine=self.refine)
            experiment = functools.partial(_errors, truth, learned, self.particles, config.simulation.steps)
            found = report.monte_carlo(experiment, run_key, self.runs)
            name = _label(case, self.cases)
            for figure, values in (("error", found.mean), ("stderr", found.stderr)):
                rows[name, figure] = {method: values[method] for method in (*learned, "particle", "optimum")}
            if self.published:
                rows[name, "published"] = self.published[i]
        report.say(f"Mean squared error of the filtered mean, over {self.runs} fresh trajectories:")
        report.table("errors", pd.DataFrame(rows).T.rename_axis(["case", "figure"]), show=True)


def _label(case: dict[str, Any], cases: list[dict[str, Any]]) -> str:
    """Rounded, unless that would merge two cases."""

    def rounded(one: dict[str, Any]) -> str:
        return ", ".join(f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in one.items())

    if sum(rounded(other) == rounded(case) for other in cases) == 1:
        return rounded(case)
    return ", ".join(f"{key}={value}" for key, value in case.items())


def _errors(truth: Any, learned: dict[str, Any], particles: int, steps: int, key: Array) -> dict[str, Array]:
    data_key, particle_key = jax.random.split(key)
    x, y = fx.simulate(truth, data_key, steps)
    results = {name: fx.filter(model, y) for name, model in (learned | {"optimum": truth}).items()}
    results["particle"] = fx.filter(truth, y, method=fx.Particle(particles, particle_key))
    return {name: squared_error(result, x) for name, result in results.items()}
