"""The likelihood of a complete scalar series whose differences are stationary, in `O(n)` a step.

From a stationary start the covariance changes by a matrix of rank one at each step, so only that change need
be carried. Rounding is then never corrected, and acts as it would in a Cholesky factorisation of the whole
series' covariance. Its effect is estimated beside the likelihood, by filtering a white noise too.

References:
    Morf, Sidhu and Kailath (1974), Some new algorithms for recursive estimation in constant, linear,
    discrete-time systems, *IEEE Transactions on Automatic Control* 19, 315-323.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core.arrays import epsilon, namespace, quick_log
from filtrax.core.linalg import outer
from filtrax.core.recursion import StepData
from filtrax.core.time_loops import scan_times
from filtrax.distributions.normal import LOG_2PI


class Differenced(NamedTuple):
    """The law of `sum(operator[j] * y[t - j])`: an autoregression's, from lag `r` on."""

    operator: Float[np.ndarray, " m+1"]
    autocovariances: Float[Array, " r+1"]
    ar: Float[Array, " r"] | None = None
    mean: Float[Array, ""] | float = 0.0
    log_jacobian: float = 0.0
    """Of the first `m` observations in the diffuse states."""


def most_error(like: Array) -> float:
    """What rounding may add to a log-likelihood: 2e-5 in float64, and 0.008 in float32."""
    return epsilon(like) ** 0.3


def is_unbroken(y: Float[Array, "... time"]) -> Bool[Array, ""]:
    """Whether only the last times, if any, are missing."""
    missing = namespace(y).isnan(y)
    return ~(missing[..., :-1] & ~missing[..., 1:]).any()


def differences(values: Float[Any, "time ..."], operator: Float[np.ndarray, " m+1"]) -> Float[Any, "..."]:
    """The first `m` times have none."""
    lags = len(operator) - 1
    length = max(len(values) - lags, 0)
    terms = [float(operator[j]) * values[lags - j :][:length] for j in np.flatnonzero(operator)]
    return sum(terms[1:], terms[0])


def loglik(
    law: Differenced, data: StepData, offset: Float[Array, "*time"]
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The log-likelihood of `data.y - offset`, and whether it holds."""
    y = data.y
    lags = len(law.operator) - 1
    changes = differences(y, law.operator)
    present = ~jnp.isnan(changes)
    # Differenced apart, so that a large level in either costs no digits.
    expected = differences(jnp.broadcast_to(offset, y.shape), law.operator) + law.mean
    noise = np.random.default_rng(0).standard_normal(len(changes)).astype(y.dtype)
    targets = jnp.stack([np.zeros_like(noise), jnp.where(present, changes - expected, 0), noise], 1)

    def step(state: tuple[Array, Array, Array], target: Array) -> tuple[tuple[Array, Array, Array], Array]:
        """`rows` holds the covariance's change, and the predictions of the data and of the noise."""
        rows, cross, var = state
        errors = target - rows[:, 0]
        last = jnp.zeros_like(target) if law.ar is None else (rows * law.ar[::-1]).sum(1)
        moved = jnp.concatenate([rows[:, 1:], last[:, None]], 1)
        weights = errors / var
        following = moved + outer(weights, cross), cross + weights[0] * moved[0], var - weights[0] * errors[0]
        return following, jnp.append(errors[1:], var)

    var, cross = law.autocovariances[0], law.autocovariances[1:]
    start = jnp.pad(cross[None], ((0, 2), (0, 0))), cross, var
    remaining = None if data.remaining is None else data.remaining[lags:]
    later = data._replace(y=changes, remaining=remaining)
    errors, probes, variances = scan_times(later, step, start, targets, for_gradient=True)[1].T
    variances = jnp.where(present, variances, 1)
    value = -jnp.where(present, quick_log(variances) + errors**2 / variances + LOG_2PI, 0).sum() / 2
    rounding = epsilon(y) * var * jnp.where(present, probes**2 / variances, 0).sum()
    holds = is_unbroken(y) & present[0] & (variances > 0).all() & (rounding < most_error(y))
    return value - law.log_jacobian, holds & jnp.isfinite(value)
