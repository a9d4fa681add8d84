"""The multiplicative filter's scale and weights along given observations, beside published ones."""

from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pydantic import Field, model_validator

import filtrax as fx
from filtrax.cli import figures, models
from filtrax.cli.config import Config
from filtrax.cli.report import Report
from filtrax.io import specs
from filtrax.io.schema import Section
from filtrax.plot import style

Rows = list[Annotated[list[float], Field(min_length=1)]]
_LAWS = ("filtered", "predicted")
# The first state's prediction is its prior, which says nothing of the filter.
_FIRST_TIME = {"filtered": 1, "predicted": 2}


class MixturePath(Section):
    observations: Annotated[list[Annotated[float, Field(ge=0)]], Field(min_length=1, max_length=200)]
    filtered: Annotated[Rows, Field(min_length=1)]
    """Published laws from time 1, each a scale and then the first weights."""
    predicted: Rows = Field(default_factory=list)
    """The same from time 2."""
    rounding: Annotated[float, Field(ge=0)] = 0.0
    """The most that a printed number is off: half a unit in its last place."""

    @model_validator(mode="after")
    def _rows_have_times(self) -> Self:
        for law in _LAWS:
            if (rows := len(getattr(self, law))) > (most := len(self.observations) + 1 - _FIRST_TIME[law]):
                raise ValueError(f"{law} has {rows} rows, but the observations give only {most}")
        return self

    def run(self, config: Config, report: Report) -> None:
        model = models.true_model(config)
        if not isinstance(model, fx.Multiplicative):
            raise ValueError("the mixture_path study needs the multiplicative family")
        table = self._compared(model, specs.build_method(config.method))
        report.table("mixtures", table)
        report.say("Each law's scale and weights, with the published ones in brackets:")
        report.say(_side_by_side(table))
        gaps = table.difference.abs()
        beyond = int((gaps > table.rounding_allows).sum())
        report.figures |= {"largest_difference": gaps.max(), "beyond_rounding": beyond}
        t, law, name = gaps.idxmax()
        report.say(
            f"The largest of {len(table)} differences is {gaps.max():.4f}, in the {law} {name} at t = {t}.\n"
            f"Rounding the observations and the published figures by {self.rounding:g} can account for "
            f"{f'all but {beyond}' if beyond else 'all'} of them."
        )
        report.figure("mixtures", _picture(table, config.title))

    def _compared(self, model: fx.Multiplicative, method: Any) -> pd.DataFrame:
        published = {
            (t, law, i): value
            for law in _LAWS
            for t, row in enumerate(getattr(self, law), _FIRST_TIME[law])
            for i, value in enumerate(row)
        }
        places = sorted(published, key=lambda place: (place[0], place[1] == "filtered", place[2]))

        def computed(y: np.ndarray) -> np.ndarray:
            result = fx.filter(model, y, method=method)
            laws = {name: getattr(result, name) for name in _LAWS}
            rows = {name: np.column_stack([law.scale, law.weights]) for name, law in laws.items()}
            # Components past the filter's capacity have no weight.
            return np.array([rows[law][t - 1, i : i + 1].sum() for t, law, i in places])

        y = np.array(self.observations)
        ours = computed(y)
        # To first order, the worst case is the sum of what each observation's rounding does alone.
        reach = sum(np.abs(computed(y + step) - ours) for step in self.rounding * np.eye(len(y)))
        names = [(t, law, f"weight {i - 1}" if i else "scale") for t, law, i in places]
        table = pd.DataFrame(
            {"ours": ours, "published": [published[place] for place in places]},
            pd.MultiIndex.from_tuples(names, names=["t", "law", "parameter"]),
        )
        return table.assign(difference=table.ours - table.published, rounding_allows=reach + self.rounding)


def _side_by_side(table: pd.DataFrame) -> str:
    cells = table.ours.map("{:.4f}".format) + table.published.map(" ({:.3f})".format)
    wide = cells.unstack().reindex(cells.index.droplevel("parameter").unique())
    shown = table.index[table[["ours", "published"]].max(axis=1) >= 5e-4].unique("parameter")
    return wide[[name for name in table.index.unique("parameter") if name in shown]].to_string(na_rep="")


def _picture(table: pd.DataFrame, title: str | None) -> Figure:
    figure, (scales, gaps) = figures.panels([2.6, 2.2], title)
    printed = table.xs("scale", level="parameter").reset_index()
    ring = {"color": style.DATA, "fillstyle": "none", "markersize": 9}
    scales.plot(printed.t, printed.published, "o", label="published", **ring)
    for i, (law, rows) in enumerate(table.groupby("law")):
        scale = printed[printed.law == law]
        scales.plot(scale.t, scale.ours, ".-", color=style.colour(i), linewidth=1.2, label=law)
        times = rows.index.get_level_values("t") + (0.08 if law == "filtered" else -0.08)
        gaps.vlines(times, -rows.rounding_allows, rows.rounding_allows, color="#dddddd", linewidth=7)
        gaps.plot(times, rows.difference, ".", color=style.colour(i))
    gaps.plot([], [], color="#dddddd", linewidth=7, label="the most that rounding allows")
    scales.set(ylabel="scale", ylim=(0, None))
    gaps.set(xlabel="t", ylabel="scale and weights,\nours less published")
    gaps.locator_params(axis="x", integer=True)
    style.legend(scales)
    style.legend(gaps)
    return figure
