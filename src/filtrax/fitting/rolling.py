"""Forecasts from each of many origins, scored, in one pass of the filter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from filtrax.core import control
from filtrax.core.arrays import ratio, take
from filtrax.core.compiling import jit
from filtrax.core.distribution import Distribution
from filtrax.core.forecasting import laws_ahead
from filtrax.core.inference import Plan
from filtrax.core.model import Method, Model
from filtrax.core.recursion import Belief
from filtrax.core.runner import Likelihood, step_faults
from filtrax.core.scan import Cursor, Series, scan_forward, step_data
from filtrax.core.status import Fault, Status, first_of, flag
from filtrax.distributions.normal import MultivariateNormal, Normal

# The midpoints of equal angles, which crowd into the tails.
_ANGLES = (np.arange(128) + 0.5) * np.pi / 128


class Scores(NamedTuple):
    """Each is shaped `(origins, horizon, ...)`, and NaN where there was nothing to score."""

    errors: Float[Array, "..."]
    crps: Float[Array, "..."]
    covered: Float[Array, "..."]


def score(law: Distribution, y: Float[Array, "..."], level: Float[Array, ""]) -> Scores:
    """Of each component by itself."""
    ends = jnp.stack([(1 - level) / 2, jnp.full_like(level, 0.5), (1 + level) / 2])
    if isinstance(law, Normal | MultivariateNormal):
        low, median, high = law._quantiles(ends)
        std = jnp.sqrt(law.var)
        z = ratio(y - law.mean, std, jnp.inf)
        density = jax.scipy.stats.norm.pdf(z)
        crps = jnp.abs(y - law.mean) * jax.lax.erf(jnp.abs(z) / 2**0.5) + std * (2 * density - np.pi**-0.5)
        crps = jnp.where(jnp.isinf(std), jnp.inf, crps)
    else:
        # Twice the quantile loss, integrated over the levels.
        levels = (np.sin(_ANGLES / 2) ** 2).astype(y.dtype)
        quantiles = law._quantiles(jnp.concatenate([ends, levels]))
        low, median, high = quantiles[:3]
        misses = jnp.moveaxis(y - quantiles[3:], 0, -1)
        weights = (2 * np.sin(_ANGLES) / np.sin(_ANGLES).sum()).astype(y.dtype)
        crps = (weights * misses * jnp.where(misses < 0, levels - 1, levels)).sum(-1)
    covered = ((low <= y) & (y <= high)).astype(y.dtype)
    found = Scores(y - jnp.where(jnp.isfinite(law.mean), law.mean, median), crps, covered)
    return jax.tree.map(lambda values: jnp.where(jnp.isnan(y), jnp.nan, values), found)


@jit
def scores_from(
    model: Model,
    series: Series,
    method: Method | None,
    start: Int[Array, ""],
    level: Float[Array, ""],
    origins: int,
    horizon: int,
) -> tuple[Scores, Status]:
    """An origin is the number of observations seen. They run on from `start`."""
    plan = Plan.of(model, method)
    recursion = plan.recursion
    data = step_data(recursion, series)
    length = len(series.y) if series.length is None else series.length
    before = step_data(recursion, Series(jnp.where(data.time < start, series.y.T, jnp.nan).T, start))
    early = scan_forward(recursion, recursion.start(), before)

    def step(belief: Belief, origin: Array) -> tuple[Belief, tuple[Scores, Array]]:
        times = origin + jnp.arange(horizon, dtype=jnp.int32)
        rows = take(data, jnp.minimum(times, length - 1))
        now = take(rows, 0)._replace(remaining=None)
        ahead = Cursor(now.time, now.past).data(Series(jnp.full_like(rows.y, jnp.nan)), rows.coefficients)
        _, law, faults = laws_ahead(recursion, belief, ahead)
        # An autoregression has no forecast while one of its lags is missing.
        scored: Bool[Any, " horizon"] = (times < length) & ~jnp.isnan(now.past).any()
        y = jnp.where(scored, rows.y.T, jnp.nan).T
        found = score(law, y, level.astype(y.dtype))
        prepared = recursion.prepare(now)
        filtered, innovation = recursion.update(belief, prepared)
        fault = first_of(
            None if faults is None else Status.first_in(jnp.where(scored, faults, 0)).code,
            flag((jnp.isnan(found.crps) & ~jnp.isnan(y)).any(), Fault.NOT_FINITE),
            step_faults(recursion.evidence(innovation, prepared)),
        )
        return recursion.predict(filtered, now), (found, jnp.where(origin < length, fault, 0))

    found, faults = control.scan(step, early.final, start + jnp.arange(origins, dtype=jnp.int32))[1]
    status = plan.start_status().then(plan.data_status(series.y, length=series.length))
    return found, status.then(Likelihood.of(early).status).then(Status.first_in(faults, start))
