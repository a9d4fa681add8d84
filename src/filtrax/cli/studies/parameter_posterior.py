"""The posterior of a deterministic map's parameter, as the data comes in."""

from typing import Annotated

import jax
import pandas as pd
from pydantic import Field

import filtrax as fx
from filtrax import plot
from filtrax.cli import figures, models
from filtrax.cli.config import Config
from filtrax.cli.report import Report
from filtrax.io import specs
from filtrax.io.schema import Section


class ParameterPosterior(Section):
    memories: Annotated[list[float], Field(min_length=1, max_length=8)]

    def run(self, config: Config, report: Report) -> None:
        figure, axes = figures.panels([2.4] * len(self.memories), config.title)
        rows = {}
        for memory, ax in zip(self.memories, axes, strict=True):
            model = specs.build_model(config.model | {"memory": memory})
            if not isinstance(model, fx.Deterministic):
                raise ValueError("the parameter_posterior study needs the deterministic family")
            _, y = fx.simulate(
                models.true_model(config, memory=memory),
                jax.random.key(config.simulation.seed),
                config.simulation.steps,
            )
            refined, rounds, collapsed = model.refine(y)
            theta = fx.filter(refined, y).filtered.theta  # type: ignore[attr-defined]
            rows[memory] = {
                "theta": float(theta.mean[-1]),
                "std": float(theta.std[-1]),
                "refinements": rounds,
                "collapsed": collapsed,
            }
            plot.states(theta, label="theta", ax=ax).set(
                ylabel=f"memory {memory:g}", xscale="symlog", xlim=(0, len(y))
            )
        axes[-1].set_xlabel("t")
        report.table("theta", pd.DataFrame.from_dict(rows, orient="index").rename_axis("memory"), show=True)
        report.figure("theta", figure)
