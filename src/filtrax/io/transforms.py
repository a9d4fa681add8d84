"""What is done to a table before it is modelled, and the way back to its own units."""

import warnings
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from filtrax.io.dataset import Dataset, Series, Step

Transform = Literal["demean", "anomaly", "log", "log_return"]
Values = Float[np.ndarray, "... time columns"]

_IN_WORDS = {
    "demean": "{}, less the mean",
    "anomaly": "{}, less each month's mean",
    "log": "log of {}",
    "log_return": "log return of {}",
}


def transformed(dataset: Dataset, transform: Transform, centres: Any = None) -> tuple[Dataset, Any]:
    """The transformed data, and the means it lost. Giving those back treats new data as the old was."""
    table = None
    if transform in ("demean", "anomaly"):
        centres = _centres(dataset, transform, centres)
        table = np.array(centres, float)
    series = []
    for one in dataset.series:
        step = Step(transform, pd.DataFrame(one.y, one.times), table)
        if table is not None:
            one = one._replace(y=one.y - table[_groups(one.times, transform)].reshape(one.y.shape))
        else:
            one = _logs(one) if transform == "log" else _changes(_logs(one))
        series.append(one._replace(steps=(*one.steps, step)))
    return dataset._replace(series=series), None if table is None else centres


def in_words(name: str, series: Series) -> str:
    """What is modelled, if the data is called `name`."""
    for step in series.steps:
        name = _IN_WORDS[step.transform].format(name)
    return name


def original(series: Series) -> Float[np.ndarray, "time columns"]:
    """The data as it was read."""
    if not series.steps:
        return series.y.reshape(len(series.y), -1)
    return series.steps[0].before.reindex(series.times).to_numpy()


def only_shifts(series: Series) -> bool:
    """Whether a mean is restored as a quantile is."""
    return all(step.centres is not None for step in series.steps)


def accumulates(series: Series) -> bool:
    """Whether a value ahead depends on those before it, so that only whole paths can be restored."""
    return any(step.transform == "log_return" for step in series.steps)


def restored(values: Values, series: Series, times: pd.Index, ahead: bool = False) -> Values:
    """In the data's own units: values that each follow the data before their time; or if `ahead`, paths that
    follow its last value."""
    for step in reversed(series.steps):
        if step.centres is not None:
            values = values + step.centres[_groups(times, step.transform)]
            continue
        with np.errstate(over="ignore"):
            if step.transform == "log":
                values = np.exp(values)
            elif ahead:
                values = step.before.dropna(how="all").to_numpy()[-1] * np.exp(values.cumsum(-2))
            else:
                values = step.before.ffill().shift().reindex(times).to_numpy() * np.exp(values)
    return values


def _groups(times: Any, transform: str) -> np.ndarray:
    if transform != "anomaly":
        return np.zeros(len(times), int)
    if not hasattr(times, "month"):
        raise ValueError(
            "the anomaly option subtracts each calendar month's mean, so it needs dates, "
            "and regular ones to forecast"
        )
    return np.asarray(times.month - 1)


def _centres(dataset: Dataset, transform: str, saved: Any) -> list[list[float]]:
    count = 12 if transform == "anomaly" else 1
    if saved is None:
        groups = np.concatenate([_groups(one.times, transform) for one in dataset.series])
        means = pd.DataFrame(np.concatenate(dataset.values)).groupby(groups).mean()
        return means.reindex(range(count)).fillna(means.mean()).fillna(0).to_numpy().tolist()
    if len(saved) != count or any(len(row) != len(dataset.columns) for row in saved):
        raise ValueError(f"the saved means do not fit the {len(dataset.columns)} columns of this data")
    return saved


def _logs(series: Series) -> Series:
    if (bad := np.argwhere(series.y <= 0)).size:
        where = series.times.astype(str)[bad[0, 0]]
        raise ValueError(f"logarithms need positive values, but at {where} there is {series.y[*bad[0]]:g}")
    return series._replace(y=np.log(series.y))


def _changes(series: Series) -> Series:
    """Each is from the last value known, so that the move across a holiday is not lost."""
    logs = series.y
    returns = logs[1:] - pd.DataFrame(logs).ffill().to_numpy().reshape(logs.shape)[:-1]
    if spanning := int((np.isnan(logs[:-1]) & ~np.isnan(returns)).sum()):
        warnings.warn(f"{spanning} log returns span missing values, and count as one step each", stacklevel=2)
    return series._replace(
        y=returns, times=series.times[1:], inputs=None if series.inputs is None else series.inputs[1:]
    )
