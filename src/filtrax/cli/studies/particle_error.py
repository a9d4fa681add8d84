"""A particle filter's distance from an exact one, as its count grows."""

from typing import Annotated

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array
from pydantic import Field

import filtrax as fx
from filtrax.cli import figures, models
from filtrax.cli.config import Config, Runs
from filtrax.cli.report import Report
from filtrax.cli.studies.errors import squared_error
from filtrax.io.schema import Section
from filtrax.plot import style


class ParticleError(Section):
    runs: Runs
    counts: Annotated[list[Annotated[int, Field(ge=1, le=10**6)]], Field(min_length=2)]

    def run(self, config: Config, report: Report) -> None:
        truth = models.true_model(config)
        data_key, key = jax.random.split(jax.random.key(config.simulation.seed))
        _, y = fx.simulate(truth, data_key, config.simulation.steps)
        exact = fx.filter(truth, y).filtered.mean

        def once(key: Array) -> list[Array]:
            return [
                squared_error(fx.filter(truth, y, method=fx.Particle(count, key)), exact)
                for count in self.counts
            ]

        errors = np.sqrt(report.monte_carlo(once, key, self.runs).mean)
        table = pd.Series(errors, self.counts, name="rms_error").rename_axis("particles")
        report.table("particle_error", table.to_frame(), show=True)
        slope = np.polyfit(np.log(self.counts), np.log(errors), 1)[0]
        report.figures["slope"] = slope
        report.say(f"The error in the filtered mean falls as the count to the power {slope:.2f}.")

        figure, (ax,) = figures.panels([4], "Particle error against the exact filter")
        counts = np.array(self.counts)
        ax.loglog(
            counts,
            errors[-1] * np.sqrt(counts[-1] / counts),
            "--",
            color=style.DATA,
            linewidth=0.8,
            label="1 / √count",
        )
        ax.loglog(counts, errors, "o", color=style.colour(0), label="measured")
        ax.set(xlabel="particles", ylabel="root mean square error of the mean")
        style.legend(ax)
        report.figure("particle_error", figure)
