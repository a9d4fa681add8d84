"""The numbers that a fit ends with."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from filtrax.core import verbs
from filtrax.core.arrays import is_concrete, via_host
from filtrax.fitting import diagnostics
from filtrax.fitting.information import Uncertainty, uncertainty
from filtrax.fitting.optimiser import Stop
from filtrax.fitting.problem import Problem
from filtrax.fitting.sandwich import robust_stderr

_FIRST_SEED = 0x5C07E6


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    model: Any
    loglik: Float[Array, ""]
    trace: Float[Array, " steps+1"]
    steps: Int[Array, ""]
    start_logliks: Float[Array, " starts"]
    parameters: Int[Array, ""]
    _stop: Int[Array, ""]
    _problem: Problem
    _optimiser: str = dataclasses.field(metadata={"static": True})
    loglik_error: Float[Array, ""] | float = 0.0

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the fit reached a maximum. That says nothing of whether the model suits the data."""
        return via_host(lambda xp, stop: stop == Stop.CONVERGED, self._stop)

    @property
    def observations(self) -> Int[Array, ""]:
        """The number of times that carry evidence."""
        return self._problem.observations

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's information criterion. Lower is better."""
        return self._penalised(lambda xp, observations: 2)

    @property
    def bic(self) -> Float[Array, ""]:
        """Schwarz's Bayesian information criterion. Lower is better."""
        return self._penalised(lambda xp, observations: xp.log(observations))

    @property
    def stderr(self) -> Any:
        """Standard errors, shaped like the model: zero where held, NaN where the summary says there is none.

        They cost a Hessian, and are computed on first use.
        """
        return self._uncertainty().stderr

    @property
    def robust_stderr(self) -> Any:
        """Huber and White's standard errors, shaped as `stderr` is. Eager only.

        They hold if the noise has the wrong shape or a changing variance, but not if the dynamics are wrong.
        They cost two passes of the filter for each parameter.

        References:
            White (1982), Maximum likelihood estimation of misspecified models, *Econometrica* 50, 1-25.
        """
        self._require_one()
        return self._once("_robust", lambda: robust_stderr(self.model, self._problem, self._uncertainty()))

    def _tests(self) -> list[diagnostics.Test]:
        def compute() -> list[diagnostics.Test]:
            each = self._problem.each_series(self.model)
            # Each series has its own key, or the randomised residuals of discrete ones would be alike.
            keys = itertools.chain([None], map(jax.random.key, itertools.count(_FIRST_SEED)))
            return diagnostics.tests(
                [
                    np.asarray(verbs.residuals(model, y, key=key, method=self._problem.method))
                    for (model, y), key in zip(each, keys, strict=False)
                ]
            )

        self._require_one()
        # A step with no forecast has NaN for its residual, by design.
        with jax.debug_nans(False), jax.debug_infs(False):
            return self._once("_tested", compute)

    def _require_one(self) -> None:
        if not is_concrete(self):
            raise ValueError("this fit is traced; ask for that outside jit and vmap")
        if self.loglik.ndim:
            raise ValueError("this is a batch of fits; pick one with jax.tree.map(lambda a: a[i], fits)")

    def _penalised(self, per_parameter: Callable[[Any, Array], Any]) -> Float[Array, ""]:
        def criterion(xp: Any, loglik: Array, parameters: Array, observations: Array) -> Array:
            penalty = per_parameter(xp, observations.astype(loglik.dtype))
            return penalty * parameters.astype(loglik.dtype) - 2 * loglik

        return via_host(criterion, self.loglik, self.parameters, self.observations)

    def _uncertainty(self) -> Uncertainty:
        compute = uncertainty
        for _ in range(self.loglik.ndim):
            compute = eqx.filter_vmap(compute)
        return self._once("_known", lambda: compute(self.model, self._problem))

    def _once(self, name: str, compute: Callable[[], Any]) -> Any:
        found = vars(self)[name] if name in vars(self) else compute()
        if is_concrete(found):
            vars(self)[name] = found
        return found
