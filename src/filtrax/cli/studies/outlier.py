"""The posterior's density around an outlier, beside a Kalman filter's."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

import filtrax as fx
from filtrax.cli import figures, models
from filtrax.cli.config import Config
from filtrax.cli.report import Report
from filtrax.io.schema import Section
from filtrax.plot import style

# A Gaussian's scale over half its interquartile range.
_SCALE_PER_QUARTILE = 1.4826


class Outlier(Section):
    observations: Annotated[list[float], Field(min_length=2, max_length=200)]
    show: Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=1, max_length=12)]
    """The times to draw."""

    def run(self, config: Config, report: Report) -> None:
        model = models.true_model(config)
        y = np.array(self.observations)
        if not isinstance(model, fx.Rational) or model.time_varying or max(self.show) >= len(y):
            raise ValueError(
                "the outlier study needs a constant rational model, and times within its observations"
            )
        states = y / float(model.observation)
        x = np.linspace(states.min() - np.ptp(states) / 3, states.max() + np.ptp(states) / 3, 400)
        filters = {
            "rational": fx.filter(model, y).filtered,
            "Kalman": fx.filter(_gaussian_twin(model), y).filtered,
        }
        densities = {
            name: np.exp(law[np.array(self.show)].log_prob(x[:, None])) for name, law in filters.items()
        }
        figure, axes = figures.panels([1.25] * len(self.show), config.title)
        for column, (t, ax) in enumerate(zip(self.show, axes, strict=True)):
            ax.fill_between(
                x,
                densities["rational"][:, column],
                color=style.colour(0),
                alpha=0.5,
                linewidth=0,
                label="rational filter",
            )
            ax.plot(
                x, densities["Kalman"][:, column], color=style.colour(1), linewidth=1.2, label="Kalman filter"
            )
            ax.axvline(states[t], color=style.DATA, linewidth=0.8, linestyle="--", label="observation")
            ax.set(ylabel=f"t = {t}", yticks=[], ylim=(0, None), xlim=(x[0], x[-1]))
        style.legend(axes[0])
        axes[-1].set_xlabel("state")
        report.figure("outlier", figure)
        report.table(
            "outlier",
            pd.DataFrame({"y": y} | {f"{name}_mean": law.mean for name, law in filters.items()}).rename_axis(
                "t"
            ),
            show=True,
        )


def _gaussian_twin(model: fx.Rational) -> fx.LinearGaussian:
    """The linear model whose Gaussian noises have the same quartiles."""
    centres = []
    variances = []
    for law in (model.initial, model.process_noise, model.observation_noise):
        low, centre, high = law.quantile([0.25, 0.5, 0.75])
        centres.append(centre)
        variances.append((_SCALE_PER_QUARTILE * (high - low) / 2) ** 2)
    offsets: dict[str, Any] = {"transition_offset": centres[1], "observation_offset": centres[2]}
    return fx.LinearGaussian(
        model.transition, variances[1], model.observation, variances[2], centres[0], variances[0], **offsets
    )
