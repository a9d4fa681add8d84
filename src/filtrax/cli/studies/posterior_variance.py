"""How well one state can be known as more data comes in."""

from typing import Annotated, Self

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array
from pydantic import Field, model_validator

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
    published: list[Annotated[list[float], Field(min_length=2, max_length=2)]] | None = None
    """For each entry of `observations`, a paper's mean and its 95% margin."""

    @model_validator(mode="after")
    def _one_pair_each(self) -> Self:
        if self.published is not None and len(self.published) != len(self.observations):
            raise ValueError("published needs a mean and a margin for each entry of observations")
        return self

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
        if self.published:
            table[["published", "published_margin95"]] = self.published
            # Both are simulations, so their difference has the noise of both.
            joint = (table.margin95**2 + table.published_margin95**2) ** 0.5
            table["within_margins"] = (table["mean"] - table.published).abs() <= joint
        report.say(f"Posterior variance of state {self.state}, over {self.runs} trajectories:")
        report.table("variances", table.rename_axis("observations"), show=True)
