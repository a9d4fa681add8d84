"""Choosing among structures, such as the number of states, by fitting each."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from filtrax.core.model import Model
from filtrax.fitting.fit import fit
from filtrax.fitting.result import FitResult

_CRITERIA = ("loglik", "aic", "bic")


class Selection(NamedTuple):
    label: Any
    """The winning candidate's."""
    fits: dict[Any, FitResult]

    @property
    def best(self) -> FitResult:
        return self.fits[self.label]

    def to_frame(self) -> Any:
        import pandas as pd

        columns = (*_CRITERIA, "parameters", "converged")
        return pd.DataFrame(
            {name: [getattr(one, name).item() for one in self.fits.values()] for name in columns},
            list(self.fits),
        )

    def __repr__(self) -> str:
        return f"{self.to_frame()}\n\nchosen: {self.label!r}"


def select(
    candidates: Mapping[Any, Model], y: Any, by: Literal["loglik", "aic", "bic"] = "bic", **options: Any
) -> Selection:
    """Fit each labelled candidate to `y`, passing `options` to `fit`, and pick the best. Eager only."""
    if by not in _CRITERIA:
        raise ValueError(f"by is {by!r}, but it must be one of {', '.join(_CRITERIA)}")
    if not isinstance(candidates, Mapping) or not candidates:
        raise ValueError(
            "candidates must be a dict of one or more models, such as {k: model_with(k) for k in (1, 2)}"
        )
    fits = {label: fit(model, y, **options) for label, model in candidates.items()}
    if len(counts := {int(one.observations) for one in fits.values()}) > 1:
        raise ValueError(
            f"the candidates explain different numbers of observations, {sorted(counts)}, so their "
            "likelihoods cannot be compared; give all the same lags, holding spare coefficients at zero"
        )
    scores = [-one.loglik if by == "loglik" else getattr(one, by) for one in fits.values()]
    return Selection(list(fits)[int(np.argmin(scores))], fits)
