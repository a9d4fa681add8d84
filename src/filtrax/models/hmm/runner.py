"""How the exact filter of a hidden chain is executed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core.arrays import take
from filtrax.core.control import shortcut_if
from filtrax.core.runner import Runner
from filtrax.core.scan import Series, step_data
from filtrax.models.hmm import across_series
from filtrax.models.hmm.forward_backward import LogRecursion, ScaledRecursion


class Scaled(Runner):
    """For a `LogRecursion`: probabilities in place of their logarithms, where underflow cannot matter."""

    def shortcut(self, recursion: LogRecursion, series: Series) -> tuple[Bool[Array, ""], ScaledRecursion]:
        least = _least_probability(series.y.dtype)
        # The initial law has no such bound, so the first step is checked on the data.
        first = Series(series.y[:1])
        densities, _ = recursion.prepare(take(step_data(recursion, first), 0))
        applies = (recursion.transition.min() >= least) & (
            (recursion.initial * jnp.exp(densities)).sum() >= least
        )
        return applies, recursion.as_kind(ScaledRecursion)

    @staticmethod
    def expects_shortcut(model: Any, y: np.ndarray, free: Any) -> bool:
        return np.min(np.asarray(getattr(model, "transition", 1))) >= _least_probability(y.dtype)

    def shared_logliks(
        self, recursion: Any, ys: Float[Array, "batch time ..."]
    ) -> Float[Array, " batch"] | None:
        # float32 has too little range for unscaled densities.
        if (
            len(ys) < across_series.LEAST_SERIES
            or recursion.schedule() is not None
            or ys.dtype != jnp.float64
        ):
            return None
        return shortcut_if(
            recursion.transition.min() > 0,
            lambda: across_series.logliks(recursion, ys),
            lambda: jnp.full(len(ys), jnp.nan),
        )


def _least_probability(dtype: Any) -> float:
    """A gradient divides by the square of a predicted probability, and that must not overflow either."""
    return float(jnp.finfo(dtype).tiny) ** (1 / 3)
