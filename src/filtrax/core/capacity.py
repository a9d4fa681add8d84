"""Representations of fixed capacity, and how an eager call finds one that is enough."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from filtrax.core.arrays import is_concrete, take
from filtrax.core.compiling import jit
from filtrax.core.inference import Plan, likelihood
from filtrax.core.inputs import Inputs
from filtrax.core.model import Method, Model, for_series, recursion_for
from filtrax.core.parameters import require_count, require_share, unwrapped
from filtrax.core.recursion import Recursion
from filtrax.core.scan import Series
from filtrax.core.status import Fault, Status

Out = TypeVar("Out")

# A filter needs more capacity if it would fail at this share of its tolerance.
_MARGIN = 0.1
_CRAMPED = Fault.CAPACITY, Fault.PRECISION


class Exact(Method):
    """The default filter of a `Multiplicative`, `Rational` or `FractionalHMM`, at a size that you choose.

    The exact laws of these models grow with every step, so the filter cuts them back, and reports the largest
    cut as `.truncation_error`. Pass this as `method=`.

    Args:
        capacity: The most components, the highest order, or the most paths. If it is not given, a call
            outside `jit` tries larger and larger ones until `tolerance` is met, and a traced call uses a
            generous default.
        tolerance: The status fails if one step's cut costs more than this. Each model has its own default.

    Example:
        >>> model = fx.Multiplicative(theta=0.5, sigma=1.0, dt=1.0, k=2)
        >>> result = fx.filter(model, [1.0], method=fx.Exact(capacity=8))
        >>> result.filtered.weights.shape, float(result.truncation_error)
        ((1, 8), 0.0)
    """

    capacity: int | None = eqx.field(static=True, default=None, converter=unwrapped)
    tolerance: float | None = eqx.field(static=True, default=None, converter=unwrapped)
    serves_em: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.capacity is not None:
            require_count("capacity", self.capacity)
        if self.tolerance is not None:
            require_share("tolerance", self.tolerance)

    @classmethod
    def suits(cls, model: Model) -> bool:
        return bool(model.capacities)

    def recursion(self, model: Any) -> Recursion:
        return model.recursion(self.capacity, self.tolerance)


def larger_capacities(model: Model, method: Method | None) -> list[Exact]:
    """The methods to try in turn; none if the capacity is given or there is no such thing."""
    method = Exact() if method is None else method
    if not isinstance(method, Exact) or method.capacity is not None:
        return []
    return [Exact(capacity, method.tolerance) for capacity in model.capacities]


def needs_more_capacity(
    model: Model, panel: Series, method: Any, candidate: Exact, inputs: Inputs | None = None
) -> bool:
    """Whether `method`, an `Exact` or none, has nearly used up its capacity, and `candidate` has more."""
    first = for_series(model, take(inputs, 0))
    current: Any = recursion_for(first, method)
    if _belief_size(recursion_for(first, candidate)) <= _belief_size(current):
        return False
    strict = Exact(None if method is None else method.capacity, _MARGIN * current.tolerance)
    return Fault.CAPACITY in np.asarray(_faults(model, panel, strict, inputs))


def finer_methods(model: Model, method: Method | None) -> Sequence[Method]:
    return model._finer_methods() if method is None else method._finer()


def is_cramped(model: Model, panel: Series, method: Method | None, inputs: Inputs | None) -> bool:
    """Whether the filter fails for want of room or of resolution."""
    return bool(np.isin(_faults(model, panel, method, inputs), _CRAMPED).any())


def _belief_size(recursion: Recursion) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda: recursion.start())))


@jit
def _faults(
    model: Model, panel: Series, method: Method | None, inputs: Inputs | None
) -> Int[Array, " series"]:
    def fault(series: tuple[Array, Inputs | None]) -> Int[Array, ""]:
        plan = Plan.of(for_series(model, series[1]), method)
        return likelihood(plan, panel._replace(y=series[0])).status.code

    return jax.lax.map(fault, (panel.y, inputs))


def with_enough_capacity(
    run: Callable[[Method | None], tuple[Out, Status]], model: Model, y: Any, method: Method | None
) -> tuple[Out, Status]:
    candidates = larger_capacities(model, method) if model.capacities and is_concrete((model, y)) else []
    for candidate in candidates:
        result, status = run(candidate)
        if not is_concrete(status):  # constants, but inside `jit`
            break
        if int(status.code) != Fault.CAPACITY or candidate is candidates[-1]:
            return result, status
    result, status = run(method)
    if is_concrete(status) and int(status.code) in _CRAMPED and is_concrete(result):
        for finer in finer_methods(model, method):
            result, status = run(finer)
            if int(status.code) not in _CRAMPED:
                break
    return result, status
