"""The dates and names that came with the data, kept beside the results.

They are no part of a result's pytree. As a static field they would make `jit` compile again for each index,
and `jax.tree.map` refuse results of differently dated series. A transform's results therefore have none.
"""

import functools
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

Result = TypeVar("Result")


class Labels(NamedTuple):
    times: Any = None
    """A pandas index, or an array that is to be one."""
    columns: tuple[str, ...] | None = None
    """The names of the observation's components."""
    inputs: Mapping[str, tuple[str, ...]] | None = None
    """The names of the covariates, by their key in a dict of inputs; that of a lone frame is empty."""
    forecasts: bool = False
    """Whether the rows follow `times`."""
    series: Mapping[Any, "Labels"] | None = None
    """For a batch, those of each series by its name."""

    @classmethod
    def of(cls, y: Any, inputs: Any = None, times: Any = None) -> "Labels":
        index = index_of(y)
        if index is None and times is not None:
            index = _as_column(times)[: len(y)]
        frames = inputs if isinstance(inputs, Mapping) else {"": inputs}
        named = {key: names for key, one in frames.items() if (names := _names(one))}
        return cls(index, _names(y), named or None)

    def ahead(self, length: int, steps: int, times: Any) -> "Labels":
        """For the `steps` after `length` observations. `times`, if given, covers them."""
        if times is None:
            return self._replace(forecasts=True)
        return self._replace(times=_as_column(times)[length : length + steps])

    def rows(self, count: int) -> Any:
        """The index of a table with `count` rows."""
        import pandas as pd

        from filtrax.frames.indexes import continued

        if self.series is not None:
            parts = [pd.Series(0, one.rows(count // len(self.series))) for one in self.series.values()]
            names = pd.Index(list(self.series), tupleize_cols=False)
            return pd.concat(parts, keys=names, names=["series"]).index
        if self.forecasts:
            return continued(self.times, count)
        return pd.RangeIndex(count, name="t") if self.times is None else pd.Index(self.times)

    def names_for(self, source: str | None) -> tuple[str, ...] | None:
        """Those of the inputs with this key or, for `None`, of the observation."""
        if source is None:
            return self.columns
        return None if self.inputs is None else self.inputs.get(source, self.inputs.get(""))


_attached: dict[int, Labels] = {}


def labelled(result: Result, labels: Labels) -> Result:
    # Not an attribute: Equinox gives a module with a spare one another tree structure.
    if any(part is not None and part is not False for part in labels):
        if id(result) not in _attached:
            weakref.finalize(result, _attached.pop, id(result), None)
        _attached[id(result)] = labels
    return result


def labels_of(result: Any) -> Labels:
    return _attached.get(id(result), Labels())


def index_of(value: Any) -> Any:
    """That of a pandas series or frame, or a frame's lone column of dates; else `None`."""
    if (library := _library(value)) not in ("pandas", "polars"):
        return None
    index = getattr(as_pandas(value), "index", None)
    return index if library == "pandas" or (index is not None and index.dtype.kind == "M") else None


def as_pandas(value: Any) -> Any:
    """A Polars series or frame as pandas', and anything else as it is; but a column of dates is the index."""
    library = _library(value)
    if library == "polars" and hasattr(value, "to_numpy"):
        value = _from_polars(value)
    elif library != "pandas":
        return value
    if getattr(value, "ndim", 0) != 2 or value.shape[1] < 2:
        return value
    dates = [name for name, dtype in value.dtypes.items() if dtype.kind == "M"]
    return value.set_index(dates[0]) if len(dates) == 1 else value


def _as_column(times: Any) -> Any:
    column = as_pandas(times)
    if _library(column) == "pandas" and column.ndim == 1:
        import pandas as pd

        return pd.Index(column)
    return np.array(column).ravel()


def _from_polars(value: Any) -> Any:
    """Through NumPy, since Polars' own conversion needs pyarrow."""
    import pandas as pd

    if hasattr(value, "columns"):
        return pd.DataFrame({name: _from_polars(value[name]) for name in value.columns})
    series = pd.Series(value.to_numpy(), name=value.name or None)
    zone = getattr(value.dtype, "time_zone", None)
    return series if zone is None else series.dt.tz_localize("UTC").dt.tz_convert(zone)


def _library(value: Any) -> str:
    return _library_of(type(value))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=64)  # every verb asks, of each of its arguments
def _library_of(kind: Any) -> str:
    """Told by name, so that neither library need be imported. A subclass counts as its base does."""
    names = [base.__module__.partition(".")[0] for base in kind.__mro__]
    return next((name for name in names if name in ("pandas", "polars")), names[0])


def _names(value: Any) -> tuple[str, ...] | None:
    if _library(value := as_pandas(value)) != "pandas":
        return None
    names = value.columns if value.ndim == 2 else [getattr(value, "name", None)]
    if all(name is None for name in names) or list(names) == list(range(len(names))):
        return None
    return tuple(" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in names)
