"""Filling the gaps of series that share a bank's covariance, from the data on both sides."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core import linalg
from filtrax.core.recursion import StepData
from filtrax.core.time_loops import scan_times
from filtrax.models.long_memory.bank import BankSystem


def interpolated(
    system: BankSystem, data: StepData, series: Float[Array, "time columns"]
) -> tuple[Float[Array, "time columns"], Float[Array, " time"], Float[Array, "time columns"]]:
    """Each column's mean where `data.y` is missing, and their variance, from a start of zero.

    Also gives the standardised one-step errors, which are zero there. This is de Jong's (1989) smoother.
    """
    loading = system.loading

    def advance(state: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple[Array, Array], Any]:
        means, cov = state
        values, observed = given
        gain, var, corrected = system.correct_cov(cov, observed)
        expected = system.forecast(means)
        errors = jnp.where(observed, values - expected, 0)
        following = system.advance(means + linalg.outer(errors, gain)), system.advance_cov(corrected)
        return following, (expected, errors, var, (cov * loading).sum(1), gain, observed)

    def step_back(state: tuple[Array, Array], record: Any) -> tuple[tuple[Array, Array], Any]:
        expected, errors, var, crossed, gain, observed = record
        scores = system.pull_back(state[0])
        information = system.pull_back(system.pull_back(state[1]).T)
        filled = (
            expected + (scores * crossed).sum(1),
            var - (information * linalg.outer(crossed, crossed)).sum(),
        )
        precision = jnp.where(observed, 1 / var, 0)
        scores += linalg.outer(precision * errors - (scores * gain).sum(1), loading)
        weighted = (information * gain).sum(1)
        half = loading * (precision + (weighted * gain).sum()) / 2 - weighted
        information += linalg.outer(half, loading) + linalg.outer(loading, half)
        return (scores, information), (*filled, errors * jnp.sqrt(precision))

    zeros = jnp.zeros((series.shape[1], len(loading)), loading.dtype)
    start = system.start_cov()
    observed = ~jnp.isnan(data.y)
    records = scan_times(data, advance, (zeros, start), (jnp.where(observed[:, None], series, 0), observed))[
        1
    ]
    return scan_times(data, step_back, (zeros, 0 * start), records, reverse=True)[1]
