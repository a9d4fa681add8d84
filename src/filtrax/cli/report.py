"""What a run says and writes."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from filtrax.experiments.monte_carlo import MonteCarloResult, monte_carlo


class Report:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.paragraphs: list[str] = []
        self.written: list[Path] = []

    def say(self, text: str) -> None:
        self.paragraphs.append(text)

    def table(self, name: str, frame: pd.DataFrame, show: bool = False) -> None:
        frame.to_csv(self._path(f"{name}.csv"))
        if show:
            self.say(frame.to_string(float_format="{:.5g}".format, na_rep="-"))

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self._path(f"{name}.png"), dpi=130)

    def monte_carlo(self, experiment: Any, key: Any, runs: int, keep: bool = False) -> MonteCarloResult:
        found = monte_carlo(experiment, key, runs, keep=keep)
        if found.failed:
            self.say(f"{found.failed} of {runs} runs failed, and are left out.")
        return found

    def __str__(self) -> str:
        return "\n\n".join([*self.paragraphs, f"wrote {', '.join(map(str, self.written))}"])

    def _path(self, name: str) -> Path:
        self.directory.mkdir(parents=True, exist_ok=True)
        self.written.append(self.directory / name)
        return self.written[-1]
