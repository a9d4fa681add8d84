"""Reading series from a comma-separated table."""

from pathlib import Path

import numpy as np
import pandas as pd

from filtrax.io.dataset import Dataset, Series
from filtrax.io.specs import suggestion


def read_dataset(
    path: Path, columns: list[str], time: str | None = None, series: str | None = None
) -> Dataset:
    table = pd.read_csv(path, dtype=str, skip_blank_lines=False)
    for name in filter(None, [*columns, time, series]):
        if name not in table:
            raise ValueError(f"{path.name} has no column {name!r}; {suggestion(name, table.columns)}")
    values = table[columns].apply(pd.to_numeric, errors="coerce")
    for row, column in np.argwhere((values.isna() & table[columns].notna()).to_numpy()):
        raise ValueError(
            f"{path.name}, row {row + 2}: {table[columns[column]][row]!r} in {columns[column]} is no number"
        )
    groups = table.groupby(series, sort=False) if series else [(None, table)]
    parts = [(name, values.loc[rows.index].to_numpy(float), _times(rows, time)) for name, rows in groups]
    return Dataset(
        [Series(y[:, 0] if len(columns) == 1 else y, index, name) for name, y, index in parts], columns
    )


def _times(rows: pd.DataFrame, time: str | None) -> pd.Index:
    if time is None:
        return pd.RangeIndex(len(rows), name="t")
    numbers = pd.to_numeric(rows[time], errors="coerce")
    index = pd.Index(
        numbers if numbers.notna().all() else pd.to_datetime(rows[time], format="ISO8601"), name=time
    )
    if not (index.is_monotonic_increasing and index.is_unique):
        raise ValueError(f"the times in {time} must increase from row to row")
    return index
