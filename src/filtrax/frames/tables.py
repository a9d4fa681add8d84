"""Named arrays with time leading, as one pandas frame."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from filtrax.frames.labels import Labels


def flattened(named: Mapping[str, Any], components: Sequence[str] | None = None) -> dict[str, np.ndarray]:
    """A column for each component of a vector, which ends in its name, or else its position."""
    columns = {}
    for name, values in named.items():
        table = np.atleast_1d(np.asarray(values))
        if table.ndim > 2:
            raise ValueError(
                "a table holds one series' results; pick it with jax.tree.map(lambda a: a[i], ...)"
            )
        if table.ndim == 1:
            columns[name] = table
            continue
        fits = components is not None and len(set(components)) == len(components) == table.shape[1]
        suffixes = components if components is not None and fits else range(table.shape[1])
        columns |= {f"{name}_{suffix}": column for suffix, column in zip(suffixes, table.T, strict=True)}
    return columns


def prefixed(prefix: str, named: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}_{name}": values for name, values in named.items()}


def frame_of(columns: Mapping[str, np.ndarray], index: Any, labels: Labels | None = None) -> Any:
    """With the rows that `labels` gives, unless there is an `index`."""
    import pandas as pd

    count = len(next(iter(columns.values())))
    if index is None and labels is not None:
        index = labels.rows(count)
    if index is not None and len(index) != count:
        raise ValueError(f"index has {len(index)} entries, but the result has {count} rows")
    frame = pd.DataFrame(columns, index=index)
    if labels is not None and labels.columns is not None and len(labels.columns) == 1:
        frame.columns.name = labels.columns[0]
    return frame
