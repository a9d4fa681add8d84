"""The sets in which a parameter's entries constrain each other."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from filtrax.core import linalg
from filtrax.core.arrays import namespace, ratio, sqrt
from filtrax.core.constraints import Anchor, Constraint, require

# Under a transform only gross violations are refused, so finite differences can step off the set.
_SLACK = 1e-2
_SUM_TOLERANCE = 1e-6


class Stationary(Constraint):
    """The coefficients of a stable autoregression, along the last axis. A scalar is of order one.

    It moves by its partial autocorrelations (Barndorff-Nielsen and Schou, 1973). If any but trailing zeros
    are held those do not serve, so the rest move freely and a fit steps back from the edge.
    """

    entrywise = False
    sign = 1
    rule = "a stable autoregression's coefficients"

    def check(self, name: str, value: np.ndarray) -> None:
        super().check(name, value)
        with np.errstate(all="ignore"):
            stable = (np.abs(_partial_autocorrelations(self.sign * np.atleast_1d(value))) < 1).all()
        if not stable:
            raise ValueError(f"{name} is {value.tolist()}, but it must be {self.rule}")

    def admits(self, value: Float[Array, "..."]) -> Bool[Array, ""]:
        return (jnp.abs(_partial_autocorrelations(self.sign * jnp.atleast_1d(value))) < 1).all()

    def move(self, anchor: Anchor, step: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        value, free, steps = jnp.atleast_1d(self.sign * anchor.value, anchor.free, step)
        partial = jnp.tanh(jnp.arctanh(_partial_autocorrelations(value)) + steps)
        moved = partial[..., :0]
        for order in range(value.shape[-1]):
            last = partial[..., order, None]
            moved = jnp.concatenate([moved - last * moved[..., ::-1], last], -1)
        shortened = (free | (value == 0)).all(-1) & (free[..., :-1] | ~free[..., 1:]).all(-1)
        return self.sign * jnp.where(shortened[..., None], moved, value + 0.3 * steps).reshape(step.shape)


class Invertible(Stationary):
    """The coefficients of a moving average from which its shocks can be recovered."""

    sign = -1
    rule = "an invertible moving average's coefficients"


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

    def limits(self, index: tuple[int, ...]) -> tuple[float, float]:
        return 0, 1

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

    def limits(self, index: tuple[int, ...]) -> tuple[float, float]:
        return (0 if index[-1] == index[-2] else -np.inf), np.inf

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

    def limits(self, index: tuple[int, ...]) -> tuple[float, float]:
        return (-np.inf, 0) if index[-1] == index[-2] else (0, np.inf)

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
