"""What a command says and writes."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from filtrax.experiments.monte_carlo import MonteCarloResult, monte_carlo
from filtrax.fitting.result import FitResult
from filtrax.host.files import replacing
from filtrax.io.dataset import Dataset

_MOST_SHOWN_ROWS = 60


class Report:
    """`inputs` are the files that it must not overwrite."""

    def __init__(self, directory: Path, *inputs: Path) -> None:
        self.directory = directory
        self.inputs = {path.resolve() for path in inputs}
        self.paragraphs: list[str] = []
        self.figures: dict[str, Any] = {}
        self.written: list[Path] = []

    def say(self, text: str) -> None:
        self.paragraphs.append(text)

    def show(self, name: str, frame: pd.DataFrame, rows: int = _MOST_SHOWN_ROWS) -> None:
        self.figures[name] = _records(frame)
        self.say(frame.to_string(float_format="{:.5g}".format, na_rep="-", max_rows=rows))

    def fit(self, fit: FitResult) -> None:
        self.say(str(fit))
        self.figures |= {
            name: getattr(fit, name).item() for name in ("loglik", "aic", "bic", "converged", "observations")
        }
        self.figures |= {"message": fit.message, "parameters": _records(fit.to_frame())}

    def table(self, name: str, frame: pd.DataFrame, show: bool = False) -> None:
        flat = frame.reset_index(allow_duplicates=True).rename(columns=_inert)
        for i, dtype in enumerate(flat.dtypes):
            if dtype.kind not in "biufM":
                flat.isetitem(i, flat.iloc[:, i].map(_inert))
        with replacing(self.path(f"{name}.csv")) as file:
            file.write(flat.to_csv(index=False, lineterminator="\n").encode())
        if show:
            self.show(name, frame)

    def figure(self, name: str, figure: Figure) -> None:
        with replacing(self.path(f"{name}.png")) as file:
            figure.savefig(file, format="png", dpi=130)

    def monte_carlo(self, experiment: Any, key: Any, runs: int, keep: bool = False) -> MonteCarloResult:
        found = monte_carlo(experiment, key, runs, keep=keep)
        self.figures["failed_runs"] = self.figures.get("failed_runs", 0) + found.failed
        if found.failed:
            self.say(f"{found.failed} of {runs} runs failed, and are left out.")
        return found

    def path(self, name: str) -> Path:
        if (path := self.directory / name).resolve() in self.inputs:
            raise ValueError(f"{path} is an input, and would be overwritten; give another --out")
        self.written.append(path)
        return path

    def as_text(self) -> str:
        return "\n\n".join([*self.paragraphs, f"wrote {', '.join(map(str, self.written))}"])

    def as_json(self) -> str:
        return json.dumps(self.figures | {"files": list(map(str, self.written))}, indent=1)


def warn_if_unbounded(forecasts: pd.DataFrame) -> None:
    if count := int(np.isinf(forecasts.filter(regex="^observation_std")).any(axis=1).sum()):
        warnings.warn(
            f"the data does not determine {count} of the forecasts, as when a step of the season is never "
            "observed; their spreads are infinite, and their means mean nothing",
            stacklevel=2,
        )


def stacked(dataset: Dataset, frames: list[pd.DataFrame]) -> pd.DataFrame:
    for one, frame in zip(dataset.series, frames, strict=True):
        if one.name is not None:
            frame.insert(0, "series", one.name, allow_duplicates=True)
    return pd.concat(frames)


def _records(frame: pd.DataFrame) -> Any:
    return json.loads(frame.reset_index().to_json(orient="records", date_format="iso", double_precision=15))


def _inert(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    if not isinstance(cell, str):
        return cell
    # A spreadsheet set to another delimiter would start a new cell after one of these.
    parts = cell.replace("\t", " ").replace("\r", " ").replace("\n", " ").split(";")
    return ";".join(f"'{part}" if part.lstrip(' "')[:1] in ("=", "+", "-", "@") else part for part in parts)
