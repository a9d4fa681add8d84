"""A stream's inputs: the row that comes with each observation, and the few rows that the stream keeps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from filtrax.core import intake
from filtrax.core.arrays import is_concrete
from filtrax.core.inputs import UNKNOWN, Inputs, Needs
from filtrax.core.model import Model
from filtrax.core.parameters import require_shape
from filtrax.core.screening import is_no_gap, is_no_label, rounding_of
from filtrax.core.status import Fault, Status, first_of, flag

Clock = Float[Array, "2"]
"""A time, and what rounding it dropped: in float32 one number cannot hold a timestamp."""


class Row(NamedTuple):
    u: dict[str, PyTree]
    clock: Clock | None = None
    label: Float[Array, ""] | None = None

    @classmethod
    def read(cls, model: Model, inputs: Any, time: Any, dtype: Any) -> "Row":
        needs = model._input_needs
        owner = type(model).__name__
        named = intake.sorted_out(owner, needs, inputs)
        intake.require_times(owner, needs, time, "time")
        u = {
            slot.name: intake.as_covariates(named[slot.name][1], named[slot.name][0], slot, dtype, 0)
            for slot in needs.slots
            if slot.name in named
        }
        label = None
        if "labels" in named:
            label = intake.as_numbers(named["labels"][1], named["labels"][0]).astype(dtype)
            require_shape(named["labels"][0], label, ())
        return cls(u, None if time is None else as_clock(intake.as_times(time, "time"), dtype), label)

    @classmethod
    def blank(cls, needs: Needs, dtype: Any) -> "Row":
        """Zeros in the shape of what the model cannot do without."""
        slots = needs.slots if needs.requires_inputs else ()
        u = {slot.name: np.zeros(slot.columns or 0, dtype) for slot in slots}
        return cls(u, np.zeros(2, dtype) if needs.requires_times else None)  # type: ignore[arg-type]

    def alone(self, dtype: Any) -> Inputs:
        """As the inputs of a series, with no label and a unit of time to go."""
        u = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], self.u)
        return Inputs(u, None if self.clock is None else jnp.ones(1, dtype))


def as_clock(time: Any, dtype: Any) -> Clock:
    require_shape("time", time, ())
    rounded = time.astype(dtype)
    xp: Any = np if is_concrete(time) else jnp
    if time.dtype == np.float32:  # a timestamp that came in float32 is past saving
        rounded = xp.where(rounding_of(time) > 2, np.nan, rounded)
    return xp.stack([rounded, (time - rounded.astype(time.dtype)).astype(dtype)])


class Recent(NamedTuple):
    """Time `t` is at place `t % size` of the ring."""

    ring: Inputs
    first: Inputs
    clock: Clock | None

    @classmethod
    def like(cls, row: Row, size: int, dtype: Any) -> "Recent":
        first = row.alone(dtype)
        return cls(first.mapped(lambda leaf: leaf.repeat(size, 0)), first, row.clock)

    def suits(self, row: Row) -> bool:
        def layout(u: PyTree, cut: int) -> Any:
            return jax.tree.map(lambda leaf: (leaf.shape[cut:], leaf.dtype.kind), u)

        return layout(self.ring.u, 1) == layout(row.u, 0) and (self.clock is None) == (row.clock is None)

    def taking(
        self, row: Row, time: Int[Array, ""], observes: Bool[Array, ""], needs: Needs, size: int
    ) -> tuple["Recent", Status]:
        """With the row of `time` in it. `observes` says whether that time carries evidence."""
        place = time % size
        codes = [jnp.int32(Fault.NONE)]
        for slot in needs.slots:
            for leaf in jax.tree.leaves(row.u.get(slot.name)):
                codes.append(flag(~jnp.isfinite(leaf).all() & (slot.moves | observes), Fault.INVALID_INPUTS))

        def put(ring: Array, new: Array) -> Array:
            new = jnp.where(jnp.isfinite(new), new, ring[(time - 1) % size])
            return jnp.where(time == 0, new, ring.at[place].set(new))

        u = jax.tree.map(put, self.ring.u, row.u)
        dt = self.ring.dt
        if dt is not None and row.clock is not None and self.clock is not None:
            gap = (row.clock - self.clock).sum()
            unsound = jnp.where(time > 0, is_no_gap(gap, needs.ties), ~jnp.isfinite(gap))
            codes.append(flag(unsound, Fault.INVALID_TIMES))
            # The gap after this time is not known yet, and nothing reads where it leads.
            dt = jnp.where((time > 0) & ~unsound, dt.at[jnp.stack([(time - 1) % size, place])].set(gap), dt)
        labels = self.ring.labels
        if row.label is not None:
            codes.append(flag(is_no_label(row.label, needs.labels), Fault.INVALID_INPUTS))
            labels = jnp.full(size, UNKNOWN, jnp.int32) if labels is None else labels
        if labels is not None:
            label = UNKNOWN if row.label is None else jnp.where(row.label >= 0, row.label, UNKNOWN)
            labels = labels.at[place].set(jnp.asarray(label).astype(jnp.int32))
        first = jax.tree.map(lambda ring, old: jnp.where(time == 0, ring[:1], old), u, self.first.u)
        following = Recent(Inputs(u, dt, labels), self.first._replace(u=first), row.clock)
        return following, Status.at(first_of(*codes), time)

    def inputs(self, horizon: int | None) -> Inputs:
        """For a model with a schedule of its own, the ring is laid out along that."""
        ring = self.ring
        if horizon is not None:
            ring = ring.at(jnp.arange(horizon, dtype=jnp.int32))
        return ring._replace(pilot=self.first)
