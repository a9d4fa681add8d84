"""What a fit is asked: the data, the entries that may move, and the likelihood."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from filtrax.core.arrays import on_device, take, via_host
from filtrax.core.binding import placed
from filtrax.core.compiling import can_steer, jit
from filtrax.core.constraints import Constraint, Real
from filtrax.core.eager import first_route, padded_series
from filtrax.core.inference import Outcome, Plan, likelihood
from filtrax.core.inputs import Inputs, Scales
from filtrax.core.model import Method, Model, Origin, for_series, recursion_for
from filtrax.core.numpy_or_jax import to_host
from filtrax.core.parameters import Leaf, Parametric, leaves
from filtrax.core.recursion import Traits
from filtrax.core.routes import Route
from filtrax.core.scan import Series
from filtrax.core.status import Fault
from filtrax.fitting.data_summary import summarise
from filtrax.fitting.held import Mask
from filtrax.fitting.priors import Priors

_MOST_UNSCALED_ENTRIES = 32


class FreeEntries(eqx.Module):
    """Which entries may move. Wholly free and wholly held leaves are known at compile time."""

    wholly: tuple[bool | None, ...] = eqx.field(static=True)
    partly: tuple[Bool[Array, "..."] | None, ...]

    @classmethod
    def of(cls, masks: list[Mask]) -> Self:
        wholly = tuple(mask if isinstance(mask, bool) else None for mask in masks)
        partly = tuple(None if isinstance(mask, bool) else mask for mask in masks)
        return cls(
            wholly,
            jax.tree.map(lambda mask: on_device(mask) if isinstance(mask, np.ndarray) else mask, partly),
        )

    def masks(self) -> list[Any]:
        return [
            part if whole is None else whole for whole, part in zip(self.wholly, self.partly, strict=True)
        ]

    def like(self, model: Model) -> Any:
        return jax.tree.unflatten(jax.tree.structure(model), self.masks())

    def like_built(self, model: Model) -> Any:
        """For what `model` stands for, any entry of which may move if that is another model."""
        built = model._built_model
        return self.like(model) if built is model else jax.tree.map(lambda _: True, built)

    def restore(self, original: Model, moved: Model) -> Any:
        """`moved`, with the held entries of `original` bit for bit."""

        def choose(free: Any, old: Any, new: Any) -> Any:
            return (new if free else old) if isinstance(free, bool) else jnp.where(free, new, old)

        return jax.tree.map(choose, self.like(original), original, moved)


class Problem(eqx.Module):
    panel: Series
    """Its `y` has the series leading."""
    free_entries: FreeEntries
    method: Method | None
    observations: Int[Array, ""]
    """The times that carry evidence."""
    level: Float[Array, "..."]
    """A typical observation."""
    floor: Float[Array, "..."]
    """The least variance of a mixture's component."""
    traits: Traits = eqx.field(static=True)
    inputs: Inputs | None = None
    """With the series leading."""
    scales: Scales | None = None
    unscaled: tuple[int, ...] = eqx.field(static=True, default=())
    """The coordinates whose size the model does not know."""
    units: Float[Array, " coordinates"] | None = None
    """If there are any, a factor for each coordinate."""
    priors: Priors | None = None
    """With them a fit climbs the log posterior, which its loop and trace take for the likelihood."""
    has_gradient: bool = eqx.field(static=True, default=True)
    """If not, the likelihood's curvature is found from its values."""

    @classmethod
    def of(
        cls,
        model: Model,
        y: Array,
        free_entries: FreeEntries,
        method: Method | None,
        variance_floor: Array,
        inputs: Inputs | None = None,
        traits: Traits | None = None,
        priors: Priors | None = None,
    ) -> Self:
        built = model._built_model
        scales = None
        if inputs is not None:
            scales = placed(Scales.of(built._input_needs, inputs), like=y)
            built = built._with_inputs(placed(take(inputs, 0), like=y))
            # Beside a longer series the padding is filtered too, so a grid must cover it.
            inputs = placed(inputs if len(y) == 1 else inputs._replace(rows=None), like=y)
        traits = traits or _traits(built, method)
        # A padded loop's gradient would be taken for each series apart, which is far slower than for all.
        pads = len(y) == 1 and can_steer((built, y, free_entries, method, variance_floor))
        panel = on_device(padded_series(built, y, method, axis=1), like=y) if pads else Series(y)
        summary = summarise(y, traits.lags, variance_floor)
        marks = _unscaled(model, free_entries) & (not traits.noisy)
        units = placed(np.ones(len(marks), y.dtype), like=y) if marks.any() else None
        places = tuple(np.flatnonzero(marks).tolist())
        return cls(panel, free_entries, method, *summary, traits, inputs, scales, places, units, priors)

    def in_units(self, units: Float[Array, " coordinates"] | None) -> Self:
        return self if units is None else dataclasses.replace(self, units=placed(units, like=self.y))

    @property
    def y(self) -> Float[Array, "series time ..."]:
        return self.panel.y

    def constraint_of(self, i: int, leaf: Leaf) -> Constraint:
        """That of the model's leaf at position `i`, within any prior's support."""
        return leaf.constraint if self.priors is None else self.priors.constraint_of(i, leaf)

    def log_prior(self, model: Model) -> Float[Array, ""] | float:
        return 0.0 if self.priors is None else self.priors.log_prob(model)

    def first_route(self, model: Model, differentiated: bool = True) -> Route:
        if not can_steer((self, model)):
            return Route.BOTH
        free = self.free_entries.like_built(model) if differentiated else None
        return first_route(model._built_model, self._unpadded(), self.method, free)

    def origin(self, model: Model) -> Origin:
        return Origin(model, self.level, None if self.scales is None else self.scales.centre)

    def on(self, route: Route) -> Self:
        return dataclasses.replace(self, panel=self.panel._replace(route=route))

    def without_floor(self) -> Self:
        return dataclasses.replace(self, floor=via_host(lambda xp, floor: xp.zeros_like(floor), self.floor))

    def each_series(self, model: Model) -> Iterator[tuple[Model, Float[np.ndarray, "time ..."]]]:
        """The arguments of an eager verb, for each series."""
        inputs = to_host(self.inputs)
        for i, y in enumerate(self._unpadded()):
            yield for_series(model, placed(take(inputs, i), like=self.y)), y

    def _unpadded(self) -> Float[np.ndarray, "series time ..."]:
        return np.asarray(self.y)[:, : None if self.panel.length is None else int(self.panel.length)]

    def without_data(self) -> Self:
        """For a program that can then serve every series."""
        return dataclasses.replace(self, panel=None, method=None, inputs=None)  # type: ignore[arg-type]

    def total(
        self, model: Model, of_series: Callable[[Plan, Series], Outcome]
    ) -> tuple[PyTree, Array, Array]:
        """The values and log-likelihoods added over the series, and whether any needs the general route."""
        model = model._built_model

        def one(y: Array, inputs: Inputs | None) -> tuple[PyTree, Array, Array]:
            plan = Plan.of(for_series(model, inputs), self.method)
            value, loglik, status = of_series(plan, self.panel._replace(y=y))
            return value, loglik, status.code == Fault.DETOUR

        if len(self.y) == 1:
            return one(*take((self.y, self.inputs), 0))
        return jax.tree.map(
            lambda parts: parts.any() if parts.dtype == bool else parts.sum(0),
            jax.vmap(one)(self.y, self.inputs),
        )

    def loglik(self, model: Model, draw: Any = None) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        if draw is None or self.method is None:
            return self.total(model, likelihood)[1:]
        method = self.method._redrawn(draw)

        def one(y: Array, inputs: Inputs | None, index: Any) -> Array:
            # Each series has its own random numbers, or the product of their estimates would be biased.
            plan = Plan.of(for_series(model, inputs), method._redrawn(index))
            return likelihood(plan, self.panel._replace(y=y)).loglik

        if len(self.y) == 1:
            return one(*take((self.y, self.inputs), 0), 0), jnp.zeros((), bool)
        return jax.vmap(one)(self.y, self.inputs, jnp.arange(len(self.y))).sum(), jnp.zeros((), bool)


def _unscaled(model: Model, free_entries: FreeEntries) -> Bool[np.ndarray, " coordinates"]:
    """The real fields of a user's own classes, but for large ones and those inside other modules."""

    def is_unscaled(leaf: Leaf) -> bool:
        kind = type(leaf.owner)
        own = kind.unit_of is Parametric.unit_of and not kind.__module__.startswith("filtrax.")
        direct = getattr(leaf.owner, leaf.field) is leaf.value and leaf.value.size <= _MOST_UNSCALED_ENTRIES
        return own and direct and isinstance(leaf.constraint, Real)

    moving = [
        leaf for leaf, free in zip(leaves(model), free_entries.wholly, strict=True) if free is not False
    ]
    return np.array([mark for leaf in moving for mark in [is_unscaled(leaf)] * leaf.value.size], bool)


@jit
def _traits(model: Model, method: Method | None) -> Traits:
    return recursion_for(model, method).traits
