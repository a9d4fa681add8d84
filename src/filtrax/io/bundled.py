"""The series that come with the package."""

from pathlib import Path

import pandas as pd

NAMES = ("elnino", "nile")


def path(name: str) -> Path:
    if name not in NAMES:
        raise ValueError(f"no series called {name!r} is bundled; there are {', '.join(NAMES)}")
    return Path(__file__).parent.parent / "data" / f"{name}.csv"


def config(name: str) -> Path:
    """A wheel carries the example's config beside its data; a checkout keeps it in `configs`."""
    packaged = path(name).with_suffix(".toml")
    return packaged if packaged.exists() else Path(__file__).parents[3] / "configs" / packaged.name


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(path(name))
