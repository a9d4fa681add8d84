"""What a model's states mean to those who use it, and what the command calls things."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float

import filtrax as fx
from filtrax.core.distribution import Distribution
from filtrax.core.model import Model
from filtrax.io.dataset import Dataset, Series

BAND = [0.5, 0.025, 0.975]
_TAKEN = re.compile(r"observation|state|predicted|filtered|smoothed|fitted|volatility")
_LEVELS = {2: ("low", "high"), 3: ("low", "middle", "high")}
_SPREADS = {2: ("calm", "volatile"), 3: ("calm", "moderate", "volatile")}
_DISTINCT_MEANS = 0.5
_DISTINCT_SPREADS = 1.3


def band(law: Distribution) -> Float[np.ndarray, "time components 3"]:
    """The median, and the ends of the central 95%."""
    quantiles = np.asarray(law.quantile(BAND))
    middle, low, high = quantiles.reshape(3, quantiles.shape[1], -1)
    return np.stack([np.where(np.isinf(high), np.nan, middle), low, high], -1)  # a flat law has no centre


def band_columns(name: str, values: Float[np.ndarray, "time 3"]) -> dict[str, np.ndarray]:
    return dict(zip((name, f"{name}_lower95", f"{name}_upper95"), values.T, strict=True))


def volatility(
    model: fx.StochasticVolatility, state: Distribution, levels: list[float]
) -> Float[np.ndarray, "levels time"]:
    """Quantiles of an observation's standard deviation; or of its scale, if the noise has no variance."""
    df = np.inf if model.df is None else float(model.df)
    spread = (1 - 2 / df) ** -0.5 if df > 2 else 1
    return spread * float(model.beta) * np.exp(np.asarray(state.quantile(levels)) / 2)


def state_names(model: Model, count: int) -> list[str]:
    """Of those worth drawing."""
    if isinstance(model, fx.DynamicFactor):
        return [f"factor {i + 1}" for i in range(model.loadings.shape[1])]
    if isinstance(model, fx.Multiplicative):
        return ["scale"]
    return ["state"] if count == 1 else [f"state {i}" for i in range(count)]


def regime_names(model: Model, probs: Float[np.ndarray, "time k"], dataset: Dataset) -> list[str]:
    """By how the data differs among them, which unlike their parameters means the same in every family."""
    y = np.concatenate(dataset.values).reshape(len(probs), -1)
    weights = np.nan_to_num(probs)[:, :, None] * ~np.isnan(y)[:, None]
    totals = weights.sum(0)
    seen = np.flatnonzero(totals.min(1) >= 0.5)
    names = [f"state {i} (not seen)" for i in range(probs.shape[1])]
    if not len(seen):
        return names
    weights = weights[:, seen] / totals[seen]
    y = np.nan_to_num(y)
    if isinstance(getattr(model, "emission", None), fx.emissions.Categorical):
        for i, weight in zip(seen, weights[..., 0].T, strict=True):
            shares = np.bincount(y[:, 0].astype(int), weight)
            names[i] = f"state {i} (symbol {shares.argmax()}, {shares.max():.0%} of the time)"
        return names
    means = (weights * y[:, None]).sum(0)
    spreads = np.sqrt((weights * (y[:, None] - means) ** 2).sum(0))
    with np.errstate(all="ignore"):
        apart = np.nan_to_num(np.ptp(means, 0) / spreads.mean(0))
        unlike = np.nan_to_num(spreads.max(0) / spreads.min(0))
    words = [f"state {i}" for i in seen]
    j = apart.argmax()
    if apart[j] > _DISTINCT_MEANS:
        words = _ranked(means[:, j], _LEVELS, "level")
    elif unlike.max() > _DISTINCT_SPREADS:
        words = _ranked(spreads[:, j := unlike.argmax()], _SPREADS, "volatility")
    column = f"{dataset.columns[j]}: " if y.shape[1] > 1 else ""
    for i, word, mean, spread in zip(seen, words, means[:, j], spreads[:, j], strict=True):
        names[i] = f"{word} ({column}mean {_rounded(mean, spread)}, sd {_rounded(spread, spread)})"
    return names


def _ranked(values: np.ndarray, words: dict[int, tuple[str, ...]], otherwise: str) -> list[str]:
    ranks = values.argsort().argsort()
    return [words[len(ranks)][rank] if len(ranks) in words else f"{otherwise} {rank + 1}" for rank in ranks]


def _rounded(value: float, spread: float) -> str:
    """To the second digit of the spread."""
    places = 1 - int(np.floor(np.log10(spread))) if spread > 0 else 6
    return f"{round(value, places) + 0.0:.10g}"


def prefix(column: str) -> str:
    """How the added columns about one of the data's begin, so that none has the name of a law's."""
    return f"data_{column}" if _TAKEN.fullmatch(column) else column


def transform_column(series: Series) -> dict[str, Any]:
    return {"transform": " then ".join(step.transform for step in series.steps)} if series.steps else {}


def titled(series: Series, column: str) -> str:
    return column if series.name is None else series.name if column == "y" else f"{series.name}: {column}"
