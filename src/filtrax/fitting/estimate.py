"""The numbers that a fit ends with."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.arrays import is_concrete
from filtrax.fitting.information import Uncertainty, uncertainty
from filtrax.fitting.optimiser import Stop
from filtrax.fitting.problem import Problem


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    model: Any
    loglik: Float[Array, ""]
    trace: Float[Array, " steps+1"]
    """The log-likelihood at the start and after each step. Under a transform it is padded with NaN."""
    steps: Int[Array, ""]
    start_logliks: Float[Array, " starts"]
    """Where each start ended."""
    parameters: Int[Array, ""]
    """The number of free parameters."""
    _stop: Int[Array, ""]
    _problem: Problem
    _optimiser: str = dataclasses.field(metadata={"static": True})

    @property
    def converged(self) -> Bool[Array, ""]:
        return self._stop == Stop.CONVERGED

    @property
    def observations(self) -> Int[Array, ""]:
        """The number of times that carry evidence."""
        return self._problem.observations

    @property
    def aic(self) -> Float[Array, ""]:
        return 2 * self.parameters.astype(self.loglik.dtype) - 2 * self.loglik

    @property
    def bic(self) -> Float[Array, ""]:
        dtype = self.loglik.dtype
        return jnp.log(self.observations.astype(dtype)) * self.parameters.astype(dtype) - 2 * self.loglik

    @property
    def stderr(self) -> Any:
        """Standard errors, shaped like the model: zero where held, NaN where the summary says there is none.

        They cost a Hessian, and are computed on first use.
        """
        return self._uncertainty().stderr

    def _uncertainty(self) -> Uncertainty:
        if "_known" in self.__dict__:
            return self.__dict__["_known"]
        compute = uncertainty
        for _ in range(self.loglik.ndim):
            compute = eqx.filter_vmap(compute)
        found = compute(self.model, self._problem)
        if is_concrete(found):
            self.__dict__["_known"] = found
        return found
