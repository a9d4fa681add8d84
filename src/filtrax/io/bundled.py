"""The series that come with the package."""

from pathlib import Path

import pandas as pd

NAMES = ("elnino", "nile")


def path(name: str) -> Path:
    if name not in NAMES:
        raise ValueError(f"no series called {name!r} is bundled; there are {', '.join(NAMES)}")
    return Path(__file__).parent.parent / "data" / f"{name}.csv"


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(path(name))
