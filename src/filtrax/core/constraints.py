"""The sets that parameters live in, and coordinates on them for an optimiser.

Coordinates are centred on a current value, the anchor, and have its shape. They have no units, so a
fit is the same whatever the data is measured in. Exact zeros in an anchor are structure: they stay.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from filtrax.core import linalg
from filtrax.core.arrays import namespace, ratio, sqrt
from filtrax.core.derivatives import with_value

# Under a transform only gross violations are refused, so finite differences can step off the set.
_SLACK = 1e-2
_SUM_TOLERANCE = 1e-6
_LINE = -np.inf, np.inf


class Anchor(NamedTuple):
    """A value to move from, the entries that may move, a typical step and the least variance."""

    value: Float[Array, "*shape"]
    free: Bool[Array, "*shape"]
    unit: Float[ArrayLike, "..."] = 1.0
    floor: Float[ArrayLike, "..."] = 0.0


def entry_name(name: str, index: tuple[int, ...]) -> str:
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


class Stationary(Constraint):
    """The coefficients of a stable autoregression, along the last axis. A scalar is of order one.

    It moves by its partial autocorrelations (Barndorff-Nielsen and Schou, 1973). With some coefficients held
    those do not serve, so the rest move freely and a fit steps back from the edge.
    """

    entrywise = False

    def check(self, name: str, value: np.ndarray) -> None:
        super().check(name, value)
        with np.errstate(all="ignore"):
            stable = (np.abs(_partial_autocorrelations(np.atleast_1d(value))) < 1).all()
        if not stable:
            raise ValueError(
                f"{name} is {value.tolist()}, but it must be a stable autoregression's coefficients"
            )

    def admits(self, value: Float[Array, "..."]) -> Bool[Array, ""]:
        return (jnp.abs(_partial_autocorrelations(jnp.atleast_1d(value))) < 1).all()

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        value, free, steps = jnp.atleast_1d(anchor.value, anchor.free, step)
        partial = jnp.tanh(jnp.arctanh(_partial_autocorrelations(value)) + steps)
        moved = partial[..., :0]
        for order in range(value.shape[-1]):
            last = partial[..., order, None]
            moved = jnp.concatenate([moved - last * moved[..., ::-1], last], -1)
        return jnp.where(free.all(-1, keepdims=True), moved, value + 0.3 * steps).reshape(step.shape)


def _partial_autocorrelations(coefficients: Any) -> Any:
    """The Durbin-Levinson recursion, run backwards."""
    found = [coefficients[..., :0]]
    while coefficients.shape[-1]:
        last = coefficients[..., -1:]
        found.insert(0, last)
        rest = coefficients[..., :-1]
        coefficients = (rest + last * rest[..., ::-1]) / (1 - last**2)
    return namespace(coefficients).concatenate(found, -1)


class Probabilities(Constraint):
    """Non-negative, and summing to one along the last axis."""

    keeps_zeros = True
    entrywise = False

    def check(self, name: str, value: np.ndarray) -> None:
        require(np.isfinite(value) & (value >= 0), name, value, "a probability must lie between 0 and 1")
        sums = np.asarray(value.sum(-1, dtype=np.float64))
        require(np.abs(sums - 1) <= _SUM_TOLERANCE, name, sums, "it must sum to 1", verb="sums to")

    def admits(self, value: Float[Array, "..."]) -> Bool[Array, ""]:
        return (value >= 0).all() & (jnp.abs(value.sum(-1) - 1) <= _SLACK).all()

    def close(self, free: Any) -> Any:
        return free & (free.sum(-1, keepdims=True) > 1)

    def active(self, anchor: Anchor) -> Bool[Array, "..."]:
        # The largest free entry of a row takes up what the others leave.
        movable = jnp.where(anchor.free, anchor.value, 0)
        return (movable > 0) & (jnp.arange(movable.shape[-1]) != movable.argmax(-1, keepdims=True))

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        top = jax.lax.stop_gradient(step.max(-1, keepdims=True))
        return share_out(anchor.value, anchor.free, anchor.value * jnp.exp(step - top))


def share_out(
    probs: Float[Array, "*shape"], free: Bool[ArrayLike, "..."], weights: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Share each row's free mass in proportion to `weights`. A row with no weight stays as it is."""
    weights = jnp.where(free, weights, 0)
    total = weights.sum(-1, keepdims=True)
    mass = jnp.maximum(1 - jnp.where(free, 0, probs).sum(-1, keepdims=True), 0)
    return jnp.where(free & (total > 0), mass * ratio(weights, total), probs)


class Covariance(Constraint):
    """Symmetric and positive semi-definite in the last two axes. A fit keeps the anchor's rank."""

    entrywise = False

    def check(self, name: str, value: np.ndarray) -> None:
        super().check(name, value)
        variances = np.diagonal(value, axis1=-2, axis2=-1)
        on_diagonal = np.eye(value.shape[-1], dtype=bool)
        require(~on_diagonal | (value >= 0), name, value, "a variance cannot be negative")
        bound = np.sqrt(variances[..., :, None]) * np.sqrt(variances[..., None, :])
        rounding = 1e3 * np.finfo(value.dtype).eps
        mirrored = np.abs(value - value.mT) <= np.sqrt(rounding) * bound
        require(mirrored | (value == value.mT), name, value, "a covariance must be symmetric")
        require(np.abs(value) <= (1 + rounding) * bound, name, value, "that is a correlation beyond 1")
        least = np.asarray(np.linalg.eigvalsh(value / np.where(bound > 0, bound, 1))[..., 0])
        rule = "a covariance must be positive semi-definite"
        require(least >= -rounding, name, least, rule, verb="has a correlation matrix with eigenvalue")

    def admits(self, value: Float[Array, "..."]) -> Bool[Array, ""]:
        value = linalg.symmetric(value)
        variances = linalg.diagonal(value)
        # Widened a little, a valid matrix has a positive pivot for each positive variance.
        widened = jnp.where(jnp.eye(value.shape[-1], dtype=bool), value * (1 + _SLACK / 100), value)
        pivots = jnp.vectorize(lambda cov: linalg.ldl(cov)[1], signature="(n,n)->(n)")(widened)
        return jnp.isfinite(value).all() & ((pivots > 0) | (variances == 0)).all()

    def close(self, free: Any) -> Any:
        return free & free.mT

    def active(self, anchor: Anchor) -> Bool[Array, "..."]:
        has_column = linalg.diagonal(linalg.cholesky(anchor.value)) > 0
        varies = linalg.diagonal(anchor.value) > 0
        return jnp.tril(anchor.free & varies[..., :, None] & has_column[..., None, :])

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        on_diagonal = jnp.eye(step.shape[-1], dtype=bool)
        variances = linalg.diagonal(anchor.value)[..., None]
        factor = linalg.cholesky(anchor.value)
        stretched = factor * jnp.exp(linalg.diagonal(step)[..., None] / 2)
        factor = jnp.where(on_diagonal, stretched, factor + jnp.sqrt(variances) * step)
        # A row whose variance is held may only turn.
        rescale = sqrt(ratio(variances, (factor**2).sum(-1, keepdims=True)))
        factor *= jnp.where((anchor.free & on_diagonal).any(-1, keepdims=True), 1, rescale)
        return linalg.symmetric(jnp.matmul(factor, factor.mT, precision="highest"))


class FlooredCovariance(Covariance):
    """The positive definite covariance of a mixture's component, which a fit keeps above the floor."""

    def check(self, name: str, value: np.ndarray) -> None:
        super().check(name, value)
        variances = np.diagonal(value, axis1=-2, axis2=-1)
        std = np.sqrt(np.where(variances > 0, variances, 1))
        least = np.asarray(np.linalg.eigvalsh(value / std[..., None] / std[..., None, :])[..., 0])
        rule = "it must be positive definite"
        verb = "has a correlation matrix with eigenvalue"
        require(least > 4 * value.shape[-1] * np.finfo(value.dtype).eps, name, least, rule, verb)

    def on_floor(self, anchor: Anchor) -> Bool[Array, "..."]:
        return anchor.free & (least_multiple(anchor.value, anchor.floor) <= 1.1)[..., None, None]

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        share = jnp.minimum(0.999 * least_multiple(anchor.value, anchor.floor), 1)
        least = share[..., None, None] * jnp.diag(jnp.asarray(anchor.floor))
        return least + super().move(anchor._replace(value=anchor.value - least), step)


def least_multiple(cov: Float[Array, "... n n"], floor: Float[ArrayLike, " n"]) -> Float[Array, "..."]:
    """The least variance of `cov` in any direction, as a multiple of the floor's there."""
    inverse = jnp.sqrt(jnp.asarray(floor)) / jnp.sqrt(linalg.diagonal(cov))
    scale = jax.lax.rsqrt(linalg.diagonal(cov))
    values, vectors = jnp.linalg.eigh(cov * linalg.outer(scale, scale))
    whitened = inverse[..., None] * vectors * jax.lax.rsqrt(jnp.abs(values))[..., None, :]
    return 1 / jnp.linalg.eigvalsh(jnp.matmul(whitened, whitened.mT, precision="highest"))[..., -1]


class Generator(Constraint):
    """The rates of a continuous-time chain: not negative off the diagonal, with rows that sum to zero."""

    entrywise = False

    def check(self, name: str, value: np.ndarray) -> None:
        super().check(name, value)
        require(np.eye(len(value), dtype=bool) | (value >= 0), name, value, "a rate cannot be negative")
        sums = value.sum(-1, dtype=np.float64)
        require(
            np.abs(sums) <= _SUM_TOLERANCE * np.abs(value).sum(-1), name, sums, "it must sum to 0", "sums to"
        )

    def admits(self, value: Float[Array, "..."]) -> Bool[Array, ""]:
        rates = jnp.eye(len(value), dtype=bool) | (value >= 0)
        return rates.all() & (jnp.abs(value.sum(-1)) <= _SLACK * jnp.abs(value).sum(-1)).all()

    def close(self, free: Any) -> Any:
        return free & (free.sum(-1, keepdims=True) > 1)

    def active(self, anchor: Anchor) -> Bool[Array, "..."]:
        # A row whose total rate is held is like a row of probabilities.
        shared = Probabilities().active(anchor)
        return jnp.where(jnp.diag(anchor.free)[:, None], anchor.free & (anchor.value > 0), shared)

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        on_diagonal = jnp.eye(len(step), dtype=bool)
        before = jnp.where(anchor.free & ~on_diagonal, anchor.value, 0)
        after = before * jnp.exp(step)
        after *= jnp.where(jnp.diag(anchor.free), 1, ratio(before.sum(1), after.sum(1)))[:, None]
        rates = jnp.where(on_diagonal, 0, jnp.where(anchor.free, after, anchor.value))
        return rates - jnp.diag(rates.sum(1))


class NonNegative(Constraint):
    keeps_zeros = True

    def check(self, name: str, value: np.ndarray) -> None:
        require(np.isfinite(value) & (value >= 0), name, value, "it must be finite and not negative")

    def admits(self, value: Float[Array, "..."]) -> Bool[Array, ""]:
        return (jnp.isfinite(value) & (value >= 0)).all()

    def active(self, anchor: Anchor) -> Bool[Array, "..."]:
        return anchor.free & (anchor.value > 0)

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return anchor.value * jnp.exp(step)


BY_NAME: dict[str, Constraint] = {
    "real": Real(),
    "positive": Positive(),
    "scale": Scale(),
    "correlation": Correlation(),
    "unit": Interval(0, 1),
    "stationary": Stationary(),
    "memory": Correlation(
        "; difference the data first, which lowers its memory by one (or sum it, to raise it)"
    ),
    "probabilities": Probabilities(),
    "covariance": Covariance(),
    "non_negative": NonNegative(),
    "generator": Generator(),
}
