"""A start for fitting, which the filter must be able to take through the data.

The filter loses its accuracy when the state has to move far into the tail of its shock, at once or over a run
of steps. So light-tailed shocks start wide enough to follow the data unaided, and a fit narrows them.
"""

import math

from jaxtyping import Array, Float

from filtrax.core.arrays import namespace
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.series import typical_variance

# About the least tail probability that a step of the data may have as a shock.
_RAREST = 1e-6


@numpy_or_jit
def guess(y: Float[Array, " time"], process_df: int, observation_df: int) -> tuple[Array, ...]:
    """The data's centre and spread; the transition; and the scales of the two noises."""
    xp = namespace(y)
    centre = xp.nanmedian(y)
    step = xp.nanmedian(xp.abs(xp.diff(y)))
    step = xp.where(step > 0, step, xp.sqrt(typical_variance(y)))
    spread = xp.maximum(xp.nanmedian(xp.abs(y - centre)), step / 2)
    transition = xp.clip(1 - step / 4 / spread, 0.5, 0.99)

    # With the gaps closed up, a move across one counts too.
    seen = y[xp.argsort(xp.isnan(y), stable=True)] - centre
    shocks = xp.abs(seen[1:] - transition * seen[:-1])
    largest = xp.where(shocks > 0, shocks, 0).max(initial=0)
    # With lighter observation noise, an outlier takes a shock there and another back.
    df = min(max(process_df, observation_df), 2 * process_df + 1)
    narrowest = largest / math.sqrt(df * (_RAREST ** (-2 / df) - 1))
    usual = step / 4 if process_df == 1 else xp.fmax(step, xp.nanmedian(shocks))
    return centre, spread, transition, xp.maximum(usual, narrowest), xp.maximum(step / 3, narrowest)
