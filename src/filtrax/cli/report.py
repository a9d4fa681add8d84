"""What a command says and writes."""

import contextlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from filtrax.cli import wording
from filtrax.experiments.monte_carlo import MonteCarloResult, monte_carlo
from filtrax.fitting.result import FitResult
from filtrax.frames.views import number
from filtrax.host.files import replacing
from filtrax.io.dataset import Dataset

_MOST_SHOWN_ROWS = 60
_MOST_SHOWN_COLUMNS = 16


class Report:
    """`inputs` are the files that it must not overwrite."""

    def __init__(
        self, directory: Path, *inputs: Path, worded: Callable[[str], str] = wording.for_flags
    ) -> None:
        self.worded = worded
        self.directory = directory
        self.inputs = {path.resolve() for path in inputs}
        self.paragraphs: list[str] = []
        self.figures: dict[str, Any] = {}
        self.written: list[Path] = []

    def say(self, text: str) -> None:
        self.paragraphs.append(text)

    def show(self, name: str, frame: pd.DataFrame, rows: int = _MOST_SHOWN_ROWS) -> None:
        self.record(name, frame)
        self.say(
            frame.to_string(
                float_format=lambda value: number(value, 5),
                na_rep="-",
                max_rows=rows,
                max_cols=_MOST_SHOWN_COLUMNS,
            )
        )

    def record(self, name: str, frame: pd.DataFrame) -> None:
        self.figures[name] = _records(frame)

    def fit(self, fit: FitResult, robust: bool = False) -> None:
        self.say(self.worded(str(fit.summary(robust=robust))))
        self.figures |= {
            name: getattr(fit, name).item() for name in ("loglik", "aic", "bic", "converged", "observations")
        }
        table = fit.to_frame()
        intervals = fit.to_pandas(robust=robust).set_axis(table.index)
        table = table.assign(lower95=intervals["lower"], upper95=intervals["upper"])
        self.record("parameters", table.assign(robust_stderr=intervals["stderr"]) if robust else table)
        self.figures["message"] = self.worded(fit.message)
        with contextlib.suppress(ValueError, NotImplementedError):  # the summary has said why
            self.record("diagnostics", fit.diagnostics())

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
        self.require_writable(name)
        self.written.append(self.directory / name)
        return self.written[-1]

    def require_writable(self, *names: str) -> None:
        """So that a long fit is not lost for want of a place to put it."""
        folder = next(one for one in (self.directory, *self.directory.absolute().parents) if one.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise ValueError(f"{folder} is not a folder that can be written in; give another --out")
        for path in (self.directory / name for name in names):
            if path.resolve() in self.inputs:
                raise ValueError(f"{path} is an input, and would be overwritten; give another --out")
            if path.is_dir():
                raise ValueError(f"{path} is a folder, so it cannot be written; give another --out")

    def as_text(self) -> str:
        return "\n\n".join([*self.paragraphs, f"wrote {', '.join(map(str, self.written))}"])

    def as_json(self) -> str:
        return json.dumps(self.figures | {"files": list(map(str, self.written))}, indent=1)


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
