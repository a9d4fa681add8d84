"""The numbers that a fit ends with."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.arrays import is_concrete, via_host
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
    loglik_error: Float[Array, ""] | float = 0.0
    """The Monte Carlo standard error of `loglik`; zero unless the method is random."""

    @property
    def converged(self) -> Bool[Array, ""]:
        return via_host(lambda xp, stop: stop == Stop.CONVERGED, self._stop)

    @property
    def observations(self) -> Int[Array, ""]:
        """The number of times that carry evidence."""
        return self._problem.observations

    @property
    def aic(self) -> Float[Array, ""]:
        return self._penalised(lambda xp, observations: 2)

    @property
    def bic(self) -> Float[Array, ""]:
        return self._penalised(lambda xp, observations: xp.log(observations))

    @property
    def stderr(self) -> Any:
        """Standard errors, shaped like the model: zero where held, NaN where the summary says there is none.

        They cost a Hessian, and are computed on first use.
        """
        return self._uncertainty().stderr

    def _penalised(self, per_parameter: Callable[[Any, Array], Any]) -> Float[Array, ""]:
        def criterion(xp: Any, loglik: Array, parameters: Array, observations: Array) -> Array:
            penalty = per_parameter(xp, observations.astype(loglik.dtype))
            return penalty * parameters.astype(loglik.dtype) - 2 * loglik

        return via_host(criterion, self.loglik, self.parameters, self.observations)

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
