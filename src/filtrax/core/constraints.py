"""The sets that parameters live in, and coordinates on them for an optimiser.

Coordinates are centred on a current value, the anchor, and have its shape. They have no units, so a
fit is the same whatever the data is measured in. Exact zeros in an anchor are structure: they stay.
"""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from filtrax.core.derivatives import with_value

_LINE = -np.inf, np.inf
# No round number, since a step that landed on zero exactly would find no slope there.
_FROM_ZERO = 0.73


class Anchor(NamedTuple):
    """A value to move from, the entries that may move, a typical step and the least variance."""

    value: Float[Array, "*shape"]
    free: Bool[Array, "*shape"]
    unit: Float[ArrayLike, "..."] = 1.0
    floor: Float[ArrayLike, "..."] = 0.0


def entry_name(name: str, index: tuple[int | str, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def require(holds: np.ndarray, name: str, value: np.ndarray, rule: str, verb: str = "is") -> None:
    """Raise for the first entry where `holds` is false, naming it, its value and the rule."""
    if not np.all(holds):
        index = tuple(np.argwhere(~holds)[0].tolist())
        raise ValueError(f"{entry_name(name, index)} {verb} {value[index]:.8g}, but {rule}")


class Constraint(abc.ABC):
    keeps_zeros = False
    """Whether an entry that reaches zero can never leave it."""
    entrywise = True
    """Whether each entry is constrained on its own."""

    def check(self, name: str, value: np.ndarray) -> None:
        """Raise `ValueError` unless the concrete `value` is in the set."""
        require(np.isfinite(value), name, value, "it must be finite")

    def admits(self, value: Float[Array, "..."]) -> Bool[Array, ""]:
        """The traceable, more lenient form of `check`."""
        return jnp.isfinite(value).all()

    def limits(self, index: tuple[int, ...]) -> tuple[float, float]:
        """Between which one entry lies, whatever the others are."""
        return _LINE

    def close(self, free: Any) -> Any:
        """`free`, a NumPy or JAX mask, less the entries that the held ones determine."""
        return free

    def active(self, anchor: Anchor) -> Bool[Array, "..."]:
        """The coordinates that move the value: one for each degree of freedom."""
        return anchor.free

    def bounded(self, anchor: Anchor) -> Bool[Array, "..."]:
        """The coordinates that reach an edge of the set at infinity."""
        return jnp.ones_like(anchor.free)

    def on_floor(self, anchor: Anchor) -> Bool[Array, "..."]:
        """The entries that the variance floor holds up."""
        return jnp.zeros_like(anchor.free)

    @abc.abstractmethod
    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The value at coordinates `step`, which is zero where not active. Held entries are overwritten."""


class Real(Constraint):
    def bounded(self, anchor: Anchor) -> Bool[Array, "..."]:
        return jnp.zeros_like(anchor.free)

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return anchor.value + anchor.unit * step


class Positive(Constraint):
    def check(self, name: str, value: np.ndarray) -> None:
        require(np.isfinite(value) & (value > 0), name, value, "it must be positive and finite")

    def limits(self, index: tuple[int, ...]) -> tuple[float, float]:
        return 0, np.inf

    def admits(self, value: Float[Array, "..."]) -> Bool[Array, ""]:
        return (jnp.isfinite(value) & (value > 0)).all()

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return anchor.value * jnp.exp(step)


class FlooredVariance(Positive):
    """The variance of a mixture's component, which a fit keeps above the variance floor."""

    power = 1.0

    def _least(self, anchor: Anchor) -> Float[ArrayLike, "..."]:
        return anchor.floor

    def on_floor(self, anchor: Anchor) -> Bool[Array, "..."]:
        return anchor.free & (anchor.value <= 1.1**self.power * self._least(anchor))

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        least = jnp.minimum(self._least(anchor), 0.999 * anchor.value)
        return least + (anchor.value - least) * jnp.exp(step)


class Scale(FlooredVariance):
    """The same, as a standard deviation."""

    power = 0.5

    def _least(self, anchor: Anchor) -> Float[ArrayLike, "..."]:
        # A scale's axes need not be the observation's, so the least of the components' floors serves.
        return jnp.min(anchor.floor) ** self.power


class Correlation(Constraint):
    def __init__(self, remedy: str = "") -> None:
        self.remedy = remedy

    def check(self, name: str, value: np.ndarray) -> None:
        require(np.abs(value) < 1, name, value, f"it must lie strictly between -1 and 1{self.remedy}")

    def limits(self, index: tuple[int, ...]) -> tuple[float, float]:
        return -1, 1

    def admits(self, value: Float[Array, "..."]) -> Bool[Array, ""]:
        return (jnp.abs(value) < 1).all()

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.tanh(jnp.arctanh(anchor.value) + step)


class Interval(Constraint):
    """Strictly between two bounds, of which one may be infinite."""

    def __init__(self, low: float, high: float) -> None:
        self.low = low
        self.high = high

    @classmethod
    def of(cls, bounds: Any) -> Constraint:
        try:
            low, high = (float(far if end is None else end) for end, far in zip(bounds, _LINE, strict=True))
        except (TypeError, ValueError):
            low, high = _LINE[::-1]
        if not low < high:
            raise ValueError(f"bounds is {bounds!r}, but it must be two numbers, the lower first")
        return Real() if (low, high) == _LINE else cls(low, high)

    def check(self, name: str, value: np.ndarray) -> None:
        rule = f"it must lie strictly between {self.low:g} and {self.high:g}"
        require((value > self.low) & (value < self.high), name, value, rule)

    def limits(self, index: tuple[int, ...]) -> tuple[float, float]:
        return self.low, self.high

    def admits(self, value: Float[Array, "..."]) -> Bool[Array, ""]:
        return ((value > self.low) & (value < self.high)).all()

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        if np.isinf(self.low) or np.isinf(self.high):
            edge = self.high if np.isinf(self.low) else self.low
            moved = edge + (anchor.value - edge) * jnp.exp(step)
        else:
            odds = jnp.log(anchor.value - self.low) - jnp.log(self.high - anchor.value) + step
            width = self.high - self.low
            below = self.low + width * jax.nn.sigmoid(odds)
            moved = jnp.where(odds < 0, below, self.high - width * jax.nn.sigmoid(-odds))
        return with_value(moved, _inside(jax.lax.stop_gradient(moved), self.low, self.high))


def _inside(value: Float[Array, "*shape"], low: float, high: float) -> Float[Array, "*shape"]:
    """A fit that runs to a bound must not round onto it."""
    limits = np.finfo(value.dtype)
    inset = (max(abs(end) * limits.eps, limits.tiny) if np.isfinite(end) else 0 for end in (low, high))
    return jnp.clip(value, low + float(next(inset)), high - float(next(inset)))


@dataclasses.dataclass(frozen=True)
class Box(Constraint):
    """An interval for each entry, listed in the order of the flattened value."""

    lows: tuple[float, ...]
    highs: tuple[float, ...]
    shape: tuple[int, ...]

    def limits(self, index: tuple[int, ...]) -> tuple[float, float]:
        return np.reshape(self.lows, self.shape)[index], np.reshape(self.highs, self.shape)[index]

    def bounded(self, anchor: Anchor) -> Bool[Array, "..."]:
        return jnp.asarray(np.isfinite(self._ends(anchor.value)).any(0))

    def entered(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """`value` where it is inside; else the middle, or its reflection in the only bound."""
        low, high = self._ends(value)
        has_low, has_high = np.isfinite(low), np.isfinite(high)
        first, last = np.where(has_low, low, 0), np.where(has_high, high, 0)
        depth = jnp.abs(value - first - last)
        reflected = first + last + jnp.where(has_low, 1, -1) * jnp.where(depth > 0, depth, 1)
        entry = jnp.where(has_low & has_high, first / 2 + last / 2, reflected)
        return jnp.where((value > low) & (value < high), value, entry).astype(value.dtype)

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        low, high = self._ends(anchor.value)
        moved = value = self.entered(anchor.value)
        for ends in sorted(set(zip(self.lows, self.highs, strict=True))):
            here = (low == value.dtype.type(ends[0])) & (high == value.dtype.type(ends[1]))
            # Another entry's value might lie outside these ends, and its NaN would reach the gradient.
            own = anchor._replace(value=jnp.where(here, value, value.ravel()[here.argmax()]))
            moved = jnp.where(here, Interval.of(ends).move(own, jnp.where(here, step, 0)), moved)
        return moved

    def _ends(self, value: Array) -> Float[np.ndarray, "2 ..."]:
        return np.array([self.lows, self.highs], value.dtype).reshape(2, *self.shape)


class NonNegative(Constraint):
    keeps_zeros = True

    def check(self, name: str, value: np.ndarray) -> None:
        require(np.isfinite(value) & (value >= 0), name, value, "it must be finite and not negative")

    def limits(self, index: tuple[int, ...]) -> tuple[float, float]:
        return 0, np.inf

    def admits(self, value: Float[Array, "..."]) -> Bool[Array, ""]:
        return (jnp.isfinite(value) & (value >= 0)).all()

    def active(self, anchor: Anchor) -> Bool[Array, "..."]:
        return anchor.free & (anchor.value > 0)

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return anchor.value * jnp.exp(step)


class Variance(NonNegative):
    """One that may well be zero. Small, it moves as a square, so that zero is a maximum like any other and is
    reached as quickly; large, it moves as an exponential."""

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return anchor.value * (jnp.sinh(_FROM_ZERO + step / 2) / math.sinh(_FROM_ZERO)) ** 2
