"""Expectation-maximisation."""

import functools
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core.arrays import select
from filtrax.core.inference import Outcome, Plan, infer, infer_final
from filtrax.core.model import ClosedFormEM, ForwardOnlyEM, Method, Model, Origin
from filtrax.core.scan import Series
from filtrax.fitting.optimiser import Goal, Optimiser, Stop, Trial, stop_for
from filtrax.fitting.problem import Problem

# A fall of more than this many roundings is no longer rounding.
_NOISE = 1e3


class _State(NamedTuple):
    current: Any
    proposed: Any
    loglik: Float[Array, ""]
    gain: Float[Array, ""]


class EM(Optimiser):
    """Expectation-maximisation with closed-form steps, for `fit(using=)`. For an HMM it is Baum-Welch.

    It suits hidden Markov, linear Gaussian, dynamic factor and fractional models. With an exact method it
    never lowers the likelihood. EM creeps, so a small step does not mean it is near the top: it stops when
    this step and all that would follow at the same rate add up to less than the tolerance.

    Args:
        statistics: "smoother" takes the E-step by a forward and a backward pass. "filter", for hidden Markov
            and fractional models, takes the same step in one forward pass, in memory that does not grow with
            the series, at more cost for many states.

    Example:
        >>> y = np.tile([1.5, 2.5, 7.5, 8.5], 25)
        >>> start = fx.HMM([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], fx.emissions.Gaussian([0.0, 10.0], 1.0))
        >>> fx.fit(start, y, using=fx.EM()).model.emission.mean.round(2)
        Array([2., 8.], dtype=float32)

    References:
        Dempster, Laird and Rubin (1977), Maximum likelihood from incomplete data via the EM algorithm,
        *Journal of the Royal Statistical Society B* 39, 1-38.
        Deng (2011), *Measure Change and Filtering*, PhD thesis, University of Calgary, chapter 2.
    """

    statistics: Literal["smoother", "filter"] = eqx.field(static=True, default="smoother")

    def __check_init__(self) -> None:
        if self.statistics not in ("smoother", "filter"):
            raise ValueError(f"statistics is {self.statistics!r}, but it must be 'smoother' or 'filter'")

    def check(self, model: Model) -> None:
        name = type(model).__name__
        if not isinstance(model, ClosedFormEM):
            raise ValueError(f"{name} has no closed-form EM; use LBFGS() or an optax optimiser")
        if self.statistics == "filter" and not isinstance(model, ForwardOnlyEM):
            raise ValueError(f"{name} has no forward-only E-step; use EM(statistics='smoother')")

    def cannot_move(self, model: Any, method: Method | None) -> tuple[str, ...]:
        return model.beyond_em(method)

    def begin(self, problem: Problem, start: Model) -> _State:
        if problem.method is not None and not problem.method.serves_em:
            raise ValueError(
                f"EM cannot work with {type(problem.method).__name__}; leave method out, or fit by gradient"
            )
        arrays = eqx.filter(start, eqx.is_array)
        lowest = problem.y.dtype.type(-np.inf)
        return _State(arrays, arrays, lowest, -lowest)

    def advance(self, problem: Problem, start: Any, state: _State, tolerance: Array) -> tuple[_State, Trial]:
        model = eqx.combine(state.proposed, start)
        origin = problem.origin(model)
        statistics, loglik, detour = problem.total(model, functools.partial(self._expect, origin))
        maximised = model.maximise(statistics, problem.free_entries.like(model), origin, problem.floor)
        proposed = eqx.filter(problem.free_entries.restore(model, maximised), eqx.is_array)

        gain = loglik - state.loglik
        resolution = Goal.of(problem, tolerance).resolution(loglik)
        if problem.traits.exact:
            sound = jnp.isfinite(loglik) & (gain > -_NOISE * resolution)
            remaining = gain / jnp.maximum(1 - gain / state.gain, 0)
            settled = (gain <= resolution) | (jnp.isfinite(state.gain) & (remaining < tolerance))
        else:
            sound = jnp.isfinite(loglik)
            settled = jnp.abs(gain) + jnp.abs(state.gain) < 2 * jnp.maximum(tolerance, resolution)
        settled &= tolerance > 0
        confined = settled & start.confines_em(problem.free_entries.like(start))
        stop = stop_for(
            (detour, Stop.DETOUR),
            (~sound, Stop.BROKE_DOWN),
            (confined, Stop.CONFINED),
            (settled, Stop.CONVERGED),
        )
        return select(sound, _State(state.proposed, proposed, loglik, gain), state), Trial(
            loglik, sound, stop
        )

    def estimate(self, problem: Problem, start: Model, state: _State) -> tuple[Model, Float[Array, ""]]:
        return eqx.combine(state.current, start), state.loglik

    def _expect(self, origin: Origin, plan: Plan, series: Series) -> Outcome:
        model: Any = plan.model
        # An approximate method defines its statistics by their filters; smoothing to the end adds nothing.
        if self.statistics == "filter" or (
            isinstance(model, ForwardOnlyEM) and not plan.recursion.traits.exact
        ):
            augment = functools.partial(model.statistics_filter, origin=origin)
            return infer_final(plan, series, lambda recursion, final: recursion.statistics(final), augment)
        return infer(plan, series, functools.partial(model.expect, origin=origin))
