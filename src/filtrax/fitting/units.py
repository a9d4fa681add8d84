"""Units for a user's real parameters, which unlike a built-in model's come with no hint of their size.

A unit that is too long shows as a steep gradient, and the audit mends it. One that is too short hides: every
step gains next to nothing, as at a maximum. So each is stretched until the likelihood feels it.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core.arrays import epsilon
from filtrax.core.model import Model
from filtrax.core.numpy_or_jax import while_loop
from filtrax.core.routes import Route
from filtrax.fitting.objective import Objective
from filtrax.fitting.problem import Problem

# What a tenth of a standard error costs at a maximum.
_FELT = 5e-3
_STRETCH = 30.0
_LONGEST = 1e17


def stretched(xp: Any, problem: Problem, model: Model, loglik: Any) -> Float[Array, " coordinates"]:
    """`problem.units`, lengthened where one does not move the log-likelihood at `model` from `loglik`."""
    assert problem.units is not None
    objective = Objective(problem, model, problem.first_route(model) if xp is np else Route.BOTH)
    units = xp.asarray(problem.units)
    coordinates = np.arange(len(units), dtype=np.int32)
    places = xp.asarray(problem.unscaled, np.int32)
    least = xp.maximum(max(_FELT, 30 * problem.traits.roughness), 100 * epsilon(units) * abs(loglik))
    one = xp.ones((), units.dtype)

    def probe(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, length, units = state
        this: Bool[Any, " coordinates"] = coordinates == places[done]
        change = abs(objective.loss(xp.where(this, length, 0)) + loglik)
        longer = (change < least) & (length < _LONGEST)
        felt = (change >= least) & xp.isfinite(change)
        return (
            done + ~longer,
            xp.where(longer, _STRETCH * length, one),
            xp.where(this & felt, length * units, units),
        )

    return while_loop(lambda state: state[0] < len(places), probe, (xp.int32(0), one, units))[2]
