"""Long memory as a fixed bank of AR(1) states.

The weight at lag `k >= 1` is `sin(pi r) / pi` times the integral over `l > 0` of
`exp(-l (k + r)) (1 - exp(-l)) ** -r`: a mixture of geometric decays. The trapezoid rule in `log l` makes
it a finite one. The nodes below the slowest are lumped into one state with their mean rate, and a state
with no memory of its own makes lag one exact.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core import linalg
from filtrax.core.arrays import as_float, is_concrete
from filtrax.core.parameters import BY_NAME

_SPACING = 0.5
_RATES = np.exp(np.arange(-22, 3.1, _SPACING))


class Bank(NamedTuple):
    """What `memory_bank` returns. The weight at lag `k >= 1` is `(coefficients * poles ** (k - 1)).sum()`.

    Attributes:
        poles: `(53,)`: each autoregression's coefficient.
        coefficients: `(53,)`: its share in the sum.
    """

    poles: Float[Array, " bank"]
    coefficients: Float[Array, " bank"]


def memory_bank(memory: Any) -> Bank:
    """Long memory as a sum of 53 first-order autoregressions, which a filter can carry as states.

    Up to lag one million, each weight of `(1 - B) ** -memory` is right to 2e-7 in float64.

    Args:
        memory: Between -1 and 1.

    Returns:
        A `Bank` of `poles` and `coefficients`, differentiable in `memory`.

    Example:
        >>> poles, coefficients = fx.fractional.memory_bank(0.5)
        >>> round(float((coefficients * poles).sum()), 3)  # the weight at lag two, 0.5 * 1.5 / 2
        0.375
    """
    r = as_float(memory, "memory")
    if is_concrete(r):
        BY_NAME["memory"].check("memory", np.asarray(r))
    rates = _RATES.astype(r.dtype)
    front = _SPACING * jnp.sin(math.pi * r) / math.pi
    coefficients = front * jnp.exp(np.log(rates) - rates * (1 + r) - r * np.log(-np.expm1(-rates)))
    below = jnp.expm1((1 - r) * _SPACING)
    lump = front * rates[0] ** (1 - r) / below
    lump_rate = rates[0] * below / jnp.expm1((2 - r) * _SPACING)
    poles = jnp.concatenate([jnp.exp(-lump_rate)[None], np.exp(-rates), jnp.zeros(1, r.dtype)])
    return Bank(poles, jnp.concatenate([lump[None], coefficients, (r - lump - coefficients.sum())[None]]))


class BankSystem(NamedTuple):
    """Kalman's steps on the state `(x, w, bank)`, in `O(n ** 2)`.

    `x` is an autoregression, `w` this time's white noise, and the bank holds the noise's past.
    The covariance depends on which times are observed, not on their values, so many means can share it.
    """

    decay: Float[Array, " n"]
    shock_var: Float[Array, " n"]
    loading: Float[Array, " n"]

    @classmethod
    def of(
        cls, memory: Array, scale: Array, slope: Any = 0.0, shock: Any = 0.0, loading: Any = 0.0
    ) -> "BankSystem":
        poles, coefficients = memory_bank(memory)

        def joined(x: Any, w: Any, bank: Array) -> Array:
            return jnp.concatenate([jnp.array([x, w], memory.dtype), bank])

        return cls(
            joined(slope, 0, poles),
            joined(shock**2, 1, 0 * poles),
            joined(loading, scale, scale * coefficients),
        )

    @property
    def feeds(self) -> Float[Array, " n"]:
        """The states that the white noise moves into."""
        return jnp.asarray(np.arange(len(self.decay)) >= 2, self.decay.dtype)

    def start_cov(self) -> Float[Array, "n n"]:
        """With `x` known."""
        return jnp.diag(self.shock_var.at[0].set(0))

    def advance(self, states: Float[Array, "... n"]) -> Float[Array, "... n"]:
        return self.decay * states + self.feeds * states[..., 1:2]

    def pull_back(self, scores: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """The transpose of `advance`."""
        return self.decay * scores + jnp.where(
            jnp.arange(len(self.decay)) == 1, scores[..., 2:].sum(-1, keepdims=True), 0
        )

    def advance_cov(self, cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
        crossed = self.decay * cov[1] + cov[1, 1] / 2 * self.feeds
        fed = linalg.outer(crossed, self.feeds) + linalg.outer(self.feeds, crossed)
        return (
            cov * linalg.outer(self.decay, self.decay)
            + fed
            + jnp.eye(len(cov), dtype=cov.dtype) * self.shock_var
        )

    def correct_cov(self, cov: Float[Array, "n n"], observed: Bool[Array, ""]) -> tuple[Array, Array, Array]:
        """The gain (zero if not observed), the observation's variance, and the corrected covariance."""
        first = jnp.arange(len(cov)) == 0
        slope = self.loading[0]
        noise_loading = jnp.where(first, 0, self.loading)
        noise = (cov * noise_loading[:, None]).sum(0)
        column = slope * cov[0] + noise
        rest = (column * noise_loading).sum()
        var = slope * column[0] + rest
        root = jnp.where(observed, column / jnp.sqrt(var), 0)
        # The row of `x`, with the terms that would cancel when `x` is far wider than the noise left out.
        row = jnp.where(observed, cov[0] * (rest / var) - noise * (column[0] / var), cov[0])
        return root / jnp.sqrt(var), var, (cov - linalg.outer(root, root)).at[0].set(row).at[:, 0].set(row)

    def forecast(self, states: Float[Array, "... n"]) -> Float[Array, "..."]:
        return (states * self.loading).sum(-1)
