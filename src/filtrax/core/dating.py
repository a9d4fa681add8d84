"""What a verb makes of a pandas or Polars argument's dates and names, before it takes the numbers."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

from filtrax.core.model import Model
from filtrax.core.warning import warn_caller
from filtrax.frames.labels import Labels, index_of, labels_of

_reviewing = contextvars.ContextVar("reviewing", default=True)


@contextlib.contextmanager
def unreviewed_indexes() -> Iterator[None]:
    """For the inner calls of one that has reviewed them."""
    token = _reviewing.set(False)
    try:
        yield
    finally:
        _reviewing.reset(token)


def review_index(model: Any, y: Any, times: Any, name: str = "y") -> bool:
    """Warn if the rows of `y` are not the successive times that the model takes them for; say if so."""
    if times is not None or not _reviewing.get() or (index := index_of(y)) is None:
        return False
    from filtrax.frames.indexes import irregularity

    # A model whose coefficients vary in time may well hold the gaps itself.
    equal_steps = not isinstance(model, Model) or model._built_model.horizon is None
    if message := irregularity(index, name, equal_steps):
        warn_caller(message)
    return message is not None


def require_same_columns(model: Any, y: Any, inputs: Any) -> None:
    """Columns count by position, so a fitted model refuses those that it knows in another order."""
    _require_order(labels_of(model), y, inputs)


def _require_order(known: Labels, y: Any, inputs: Any) -> None:
    if known.columns is None and known.inputs is None:
        return
    given = Labels.of(y, inputs)
    for source in (None, *(given.inputs or ())):
        before, now = known.names_for(source), given.names_for(source)
        if (
            before
            and now
            and any(new != old and new in before for old, new in zip(before, now, strict=False))
        ):
            name = "y" if source is None else f"inputs[{source!r}]" if source else "inputs"
            raise ValueError(
                f"{name} has the columns {list(now)}, but the model knows them as {list(before)}; "
                "put them in that order"
            )


def reviewed_labels(model: Any, y: Any, inputs: Any, times: Any) -> Labels:
    """The columns' names, for a fit to one series or a list of them. It warns of one index at most."""
    several = isinstance(y, list | tuple) and len(y) > 0 and hasattr(y[0], "shape") and y[0].shape != ()
    many = list(y) if several else [y]
    each_inputs = inputs if several and isinstance(inputs, list | tuple) else [inputs] * len(many)
    first = Labels.of(many[0], each_inputs[0])._replace(times=None)
    warned = False
    for i, (one, u) in enumerate(zip(many, each_inputs, strict=False)):
        _require_order(labels_of(model), one, u)
        _require_order(first, one, u)
        warned = warned or review_index(model, one, times, f"y[{i}]" if several else "y")
    return first
