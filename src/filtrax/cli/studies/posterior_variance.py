"""How well one state can be known as more data comes in."""

from typing import Annotated

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array
from pydantic import Field

import filtrax as fx
from filtrax.cli import models
from filtrax.cli.config import Config, Runs
from filtrax.cli.report import Report
from filtrax.io import specs
from filtrax.io.schema import Section


class PosteriorVariance(Section):
    runs: Runs
    state: Annotated[int, Field(ge=1)]
    """Which state, counting from one."""
    observations: list[Annotated[int, Field(ge=0)]]

    def run(self, config: Config, report: Report) -> None:
        truth = models.true_model(config)
        method = specs.build_method(config.method)
        steps = config.simulation.steps
        if max(self.state, *self.observations) > steps:
            raise ValueError(f"the study looks past the {steps} steps that are simulated")

        def once(key: Array) -> Array:
            _, y = fx.simulate(truth, key, steps)

            def variance(seen: Array) -> Array:
                result = fx.smooth(
                    truth, jnp.where((jnp.arange(steps) < seen), y.T, jnp.nan).T, method=method
                )
                return result.status.settle(result.smoothed.var[self.state - 1].sum())

            return jax.lax.map(variance, jnp.array(self.observations))

        found = report.monte_carlo(once, jax.random.key(config.simulation.seed), self.runs)
        table = pd.DataFrame({"mean": found.mean, "margin95": 1.96 * found.stderr}, self.observations)
        report.say(f"Posterior variance of state {self.state}, over {self.runs} trajectories:")
        report.table("variances", table.rename_axis("observations"), show=True)
