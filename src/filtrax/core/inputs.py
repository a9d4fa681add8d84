"""What is known of a series besides `y`: its covariates, its times, and any known states.

A model says what it takes by `Needs`. A verb checks what it was given, and hands the model an `Inputs`.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from filtrax.core.arrays import namespace
from filtrax.core.status import Status

UNKNOWN = -1
"""The label of a state that is not known."""


class Slot(NamedTuple):
    """One place where covariates enter a model."""

    name: str
    """Its key in a dict of inputs. A slot with no name takes them all."""
    columns: int | None
    """`None` for a user's own function, which is handed them as they are."""
    observes: bool
    """Whether row `t` acts on `y[t]`."""
    moves: bool
    """Whether row `t` acts on the move from `t` to `t + 1`."""


class Needs(NamedTuple):
    slots: tuple[Slot, ...] = ()
    timed: bool = False
    optional: tuple[str, ...] = ()
    """Which of "inputs" and "times" it can do without."""
    labels: int = 0
    """How many states there are, if some may be known."""
    lags: int = 0
    """How many complete rows must precede an observation for its inputs to act."""
    memory: int = 0
    """How many earlier rows of inputs a step reads."""
    ties: bool = True
    """Whether two observations may have the same time."""

    @property
    def requires_inputs(self) -> bool:
        return bool(self.slots) and "inputs" not in self.optional

    @property
    def requires_times(self) -> bool:
        return self.timed and "times" not in self.optional

    @property
    def hides_shapes(self) -> bool:
        """Whether the model cannot be evaluated at all until it has seen a row of inputs."""
        return self.requires_inputs and self.slots[0].columns is None


class Inputs(NamedTuple):
    """The first three have time leading, and no NaN. A stream keeps only a few rows, as a ring."""

    u: dict[str, PyTree]
    """By the name of each slot."""
    dt: Float[Array, " time"] | None = None
    """The time to the next observation. The last leads nowhere."""
    labels: Int[Array, " time"] | None = None
    rows: Int[Array, ""] | None = None
    """How many rows are not padding."""
    status: Status | None = None
    """Of checks that could not be made on the host."""
    pilot: "Inputs | None" = None
    """In a stream, one row that does not change, for what must not: the range of a grid."""

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self[:3])[0])

    def mapped(self, function: Callable[[Array], Array]) -> "Inputs":
        """`function` of each array that has a time axis, and nothing else."""
        return Inputs(*jax.tree.map(function, self[:3]))

    def at(self, t: Int[Array, "..."] | int) -> "Inputs":
        return self.mapped(lambda leaf: leaf[t % len(leaf)])

    def filled_out(self, size: int) -> "Inputs":
        """With the last row repeated, and no state known in the padding."""
        if size == self.size:
            return self
        times = np.arange(size)
        u, dt, labels, *_ = self.mapped(lambda leaf: leaf[np.minimum(times, len(leaf) - 1)])
        if labels is not None:
            labels = namespace(labels).where(times < self.size, labels, np.int32(UNKNOWN))
        return self._replace(u=u, dt=dt, labels=labels)


class Scales(NamedTuple):
    """The sizes of a fit's inputs, by which it takes steps that do not depend on their units."""

    centre: dict[str, Float[Array, " columns"]]
    spread: dict[str, Float[Array, " columns"]]
    interval: Float[Array, ""] | None

    @classmethod
    def of(cls, needs: Needs, panel: Inputs) -> "Scales":
        """`panel` has the series leading. NumPy's for NumPy's."""
        xp = namespace(*jax.tree.leaves(panel[:3]))
        assert panel.rows is not None
        times = np.arange(jax.tree.leaves(panel[:3])[0].shape[1], dtype=np.int32)

        def mean(values: Array, rows: Array) -> Array:
            real = (times < rows[:, None]).reshape(values.shape[:2] + (1,) * (values.ndim - 2))
            return xp.where(real, values, 0).sum((0, 1)) / xp.maximum(rows.sum(), 1).astype(values.dtype)

        centre = {}
        spread = {}
        for slot in needs.slots:
            if slot.columns is not None and (u := panel.u.get(slot.name)) is not None:
                level = centre[slot.name] = mean(u, panel.rows)
                std = xp.sqrt(mean((u - level) ** 2, panel.rows))
                spread[slot.name] = xp.where(
                    std > 1e-6 * abs(level), std, xp.where(level == 0, 1, abs(level))
                )
        if panel.dt is None:
            return cls(centre, spread, None)
        interval = mean(panel.dt, panel.rows - 1)
        return cls(centre, spread, xp.where(interval > 0, interval, 1))


def parameters_of(function: Callable[..., Any]) -> dict[str, bool]:
    """Each parameter that can be given by name, `self` too, and whether it must be given."""
    return _parameters_of(getattr(function, "__func__", function))


@functools.lru_cache(maxsize=256)
def _parameters_of(function: Callable[..., Any]) -> dict[str, bool]:
    found = inspect.signature(function).parameters.values()
    named = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    return {one.name: one.default is one.empty for one in found if one.kind in named}
