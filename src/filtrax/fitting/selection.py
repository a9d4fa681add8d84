"""Choosing among structures, such as the number of states, by fitting each."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from filtrax.core.inputs import Needs
from filtrax.core.model import Model
from filtrax.core.series import require_model
from filtrax.fitting.fit import fit
from filtrax.fitting.result import FitResult
from filtrax.frames.views import Table, View

_CRITERIA = ("loglik", "aic", "bic")


class Selection(NamedTuple):
    """What `select` returns.

    Attributes:
        label: The winning candidate's.
        fits: Every candidate's fit, by its label.
    """

    label: Any
    fits: dict[Any, FitResult]

    @property
    def best(self) -> FitResult:
        """The winning fit."""
        return self.fits[self.label]

    def to_frame(self) -> Any:
        """A row for each candidate, with its criteria."""
        import pandas as pd

        columns = (*_CRITERIA, "parameters", "converged")
        return pd.DataFrame(
            {name: [getattr(one, name).item() for one in self.fits.values()] for name in columns},
            list(self.fits),
        )

    def to_pandas(self) -> Any:
        """The same as `to_frame`."""
        return self.to_frame()

    def __repr__(self) -> str:
        return self._view().as_text()

    def _repr_html_(self) -> str:
        return self._view().as_html()

    def _view(self) -> View:
        return View(f"chosen: {self.label!r}", [Table.of(self.to_frame(), 60, digits=7)])


def select(
    candidates: Mapping[Any, Model], y: Any, by: Literal["loglik", "aic", "bic"] = "bic", **options: Any
) -> Selection:
    """Fit each of several models to the same data, and pick the best. Eager only.

    Args:
        candidates: The models to start from, by any labels.
        y: As for `fit`.
        by: "bic", "aic" or "loglik".
        **options: For `fit`. Each candidate is given those of `inputs` that it has a use for, so that they
            may differ in their covariates.

    Returns:
        The winner's `label`, its fit as `best`, and all the `fits`. Print it for a table.

    Example:
        >>> walk, level = (fx.LinearGaussian.local_level(var, 1e4) for var in (1e3, 0.0))
        >>> fx.select({"wandering": walk, "constant": level}, fx.datasets.nile()).label
        'wandering'

    References:
        Schwarz (1978), Estimating the dimension of a model, *Annals of Statistics* 6, 461-464.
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
