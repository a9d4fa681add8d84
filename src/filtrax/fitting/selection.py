"""Choosing among structures, such as the number of states, by fitting each."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from filtrax.core.inputs import Needs
from filtrax.core.model import Model
from filtrax.core.series import require_model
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
    """Fit each labelled candidate to `y`, passing `options` to `fit`, and pick the best. Eager only.

    Each is given those of `inputs` that it has a use for, so that candidates may differ in their covariates.
    """
    if by not in _CRITERIA:
        raise ValueError(f"by is {by!r}, but it must be one of {', '.join(_CRITERIA)}")
    if not isinstance(candidates, Mapping) or not candidates:
        raise ValueError(
            "candidates must be a dict of one or more models, such as {k: model_with(k) for k in (1, 2)}"
        )
    for model in candidates.values():
        require_model(model)
    needs = {label: model._built_model._input_needs for label, model in candidates.items()}
    inputs = options.pop("inputs", None)
    fits = {
        label: fit(model, y, inputs=_share(inputs, needs[label], list(needs.values())), **options)
        for label, model in candidates.items()
    }
    if len(counts := {int(one.observations) for one in fits.values()}) > 1:
        raise ValueError(
            f"the candidates explain different numbers of observations, {sorted(counts)}, so their "
            "likelihoods cannot be compared; give all the same lags, holding spare coefficients at zero"
        )
    scores = [-one.loglik if by == "loglik" else getattr(one, by) for one in fits.values()]
    return Selection(list(fits)[int(np.argmin(scores))], fits)


def _share(inputs: Any, own: Needs, all_needs: list[Needs]) -> Any:
    """Without what only other candidates take. What none takes is left in, for `fit` to refuse."""
    theirs = {slot.name for needs in all_needs for slot in needs.slots} - {slot.name for slot in own.slots}
    if isinstance(inputs, list | tuple) and inputs and all(isinstance(one, Mapping) for one in inputs):
        shares = [_share(one, own, all_needs) for one in inputs]
        return None if all(one is None for one in shares) else shares
    if isinstance(inputs, Mapping) and "" not in theirs:
        return {key: value for key, value in inputs.items() if key not in theirs} or None
    return None if theirs and not own.slots else inputs
