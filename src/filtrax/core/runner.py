"""How a recursion is executed. Every runner gives the plain scan's answers, under every transform."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.distribution import Distribution
from filtrax.core.protocols import Checked
from filtrax.core.recursion import Belief, Evidence, Forward, Recursion, StepData
from filtrax.core.routes import Route
from filtrax.core.scan import Series, scan_blocks, scan_forward, step_data
from filtrax.core.status import Fault, Status, first_of, flag

_MOST_ALWAYS_SEARCHED = 512

QuickLikelihood = Callable[[], tuple[Float[Array, ""], Bool[Array, ""]]]
"""It gives a log-likelihood, and whether that holds for this series and these parameters."""


def step_faults(evidence: Evidence) -> Int[Array, "..."]:
    """Each step's own fault, or else what is wrong with its log-likelihood."""
    impossible = flag(jnp.isneginf(evidence.loglik), Fault.IMPOSSIBLE)
    return first_of(evidence.fault, impossible, flag(~jnp.isfinite(evidence.loglik), Fault.NOT_FINITE))


class Likelihood(NamedTuple):
    """The steps' log-likelihoods added up, and the first of their faults."""

    value: Float[Array, ""]
    status: Status

    @classmethod
    def empty(cls, dtype: Any) -> "Likelihood":
        return cls(jnp.zeros((), dtype), Status.at(jnp.int32(Fault.NONE), 0))

    @classmethod
    def of(cls, forward: Forward) -> "Likelihood":
        loglik, fault, _ = forward.evidence
        total = loglik.sum()

        def codes() -> Array:
            return step_faults(forward.evidence)

        # A short eager call would rather compile less than skip the search.
        if forward.data.remaining is not None and len(loglik) <= _MOST_ALWAYS_SEARCHED:
            return cls(total, Status.first_in(codes(), forward.data.time[0]))
        failed = ~jnp.isfinite(total) | (fault is not None and (fault != 0).any())
        return cls(total, Status.of_steps(codes, failed, forward.data.time[0]))

    def then(self, later: "Likelihood") -> "Likelihood":
        return Likelihood(self.value + later.value, self.status.then(later.status))


class Runner(eqx.Module):
    """The plain scan. Another runner, made for one kind of recursion, overrides what it does quicker."""

    def shortcut(self, recursion: Any, series: Series) -> tuple[Bool[Array, ""], Recursion] | None:
        """Any cheaper recursion, and whether it has the same laws on this series."""
        return None

    @staticmethod
    def expects_shortcut(model: Any, y: np.ndarray, free: Any) -> bool:
        """A guess, which decides what an eager call compiles first. `free` marks what is differentiated."""
        return True

    def first_route(self, model: Any, y: np.ndarray, free: Any) -> Route:
        return Route.QUICK if self.expects_shortcut(model, y, free) else Route.GENERAL

    def quick_likelihoods(self, recursion: Any, series: Series) -> list[QuickLikelihood]:
        """Ways to the log-likelihood alone, to try in turn before `fold`."""
        return []

    def forward(self, recursion: Any, series: Series) -> Forward:
        return scan_forward(recursion, recursion.start(), step_data(recursion, series))

    def smooth(self, recursion: Any, forward: Forward) -> Distribution | Checked:
        return recursion.smooth(forward)

    def fold(self, recursion: Any, series: Series) -> tuple[Belief, Likelihood]:
        """The final belief and the likelihood, in memory that does not grow with the series."""

        def filter_block(carry: tuple[Belief, Likelihood], data: StepData) -> tuple[Any, None]:
            belief, likelihood = carry
            forward = scan_forward(recursion, belief, data, for_gradient=True)
            return (forward.final, likelihood.then(Likelihood.of(forward))), None

        start = recursion.start(), Likelihood.empty(series.y.dtype)
        return scan_blocks(filter_block, start, series, recursion.traits.lags, recursion.schedule())[0]

    def shared_logliks(self, recursion: Recursion, ys: Float[Array, "batch time ..."]) -> Array | None:
        """The log-likelihoods of series that share one recursion, if they are quicker together.

        If any is not finite, the series are taken one by one instead.
        """
        return None
