"""A pass over a model's data, with the status that says whether to trust it."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.batching import is_sharded, map_rows
from filtrax.core.control import shortcut_if
from filtrax.core.derivatives import with_no_derivative
from filtrax.core.model import Method, Model, recursion_for
from filtrax.core.parameters import admissible
from filtrax.core.protocols import Adjoint, Marginalising
from filtrax.core.recursion import Belief, Forward, Recursion
from filtrax.core.routes import Route
from filtrax.core.rules import with_rules
from filtrax.core.runner import Likelihood, QuickLikelihood, Runner
from filtrax.core.scan import Series, step_data
from filtrax.core.status import Fault, Status, first_of, flag

Out = TypeVar("Out")
Augment = Callable[[Any], Recursion]


class Plan(NamedTuple):
    """A model, the recursion that filters it, and the runner that executes that."""

    model: Model
    recursion: Recursion
    runner: Runner

    @classmethod
    def of(cls, model: Model, method: Method | None) -> Self:
        model = model._built_model
        recursion = recursion_for(model, method)
        return cls(model, recursion, model.runner() if method is None else method.runner(model))

    def start_status(self) -> Status:
        invalid = flag(~admissible(self.model), Fault.INVALID_PARAMETERS)
        advice = (*self.recursion.traits.advice, (Fault.INVALID_DATA, f"it must be {self.model.support}"))
        status = Status.at(first_of(invalid, self.recursion.start_fault()), 0, advice)
        inputs = self.model._series_inputs
        return status if inputs is None or inputs.status is None else status.then(inputs.status)

    def data_status(self, y: Float[Array, "time ..."], start: Array | int = 0, length: Any = None) -> Status:
        """The first observation that the model does not take, among the first `length`."""
        # One fused reduction: a flag for each time would be stored.
        first = self.model.rejects(y).argmax() // y[0].size
        rejected = self.model.rejects(y[first]).any() & (length is None or first < length)
        return Status.at(flag(rejected, Fault.INVALID_DATA), start + first.astype(jnp.int32))


class Outcome(NamedTuple, Generic[Out]):
    value: Out
    loglik: Float[Array, ""]
    status: Status


def infer(
    plan: Plan, series: Series, read: Callable[[Any, Forward], Out], augment: Augment | None = None
) -> Outcome[Out]:
    """Filter the series, and give `read(recursion, forward pass)`.

    `augment` wraps the recursion in one that carries more, which the plain scan then runs.
    """
    return _concluded(plan, series, *_execute(_forward, (plan.recursion, plan.runner, series), read, augment))


def infer_final(
    plan: Plan, series: Series, read: Callable[[Any, Any], Out], augment: Augment | None = None
) -> Outcome[Out]:
    """As `infer`, in memory that does not grow with the series: `read` is given only the final belief."""
    return _concluded(plan, series, *_execute(_fold, (plan.recursion, plan.runner, series), read, augment))


def likelihood(plan: Plan, series: Series) -> Outcome[None]:
    """The log-likelihood alone, by the quickest route to it, to its gradient and through a batch."""
    found = with_rules(
        _loglik,
        (plan.recursion, plan.runner, series),
        derivative=_by_adjoint if isinstance(plan.recursion, Adjoint) else None,
        batch=_batch_loglik,
    )
    return _concluded(plan, series, None, found)


def _execute(
    how: Callable[[Recursion, Runner, Series], tuple[Any, Likelihood]],
    arguments: tuple[Recursion, Runner, Series],
    read: Callable[[Any, Any], Out],
    augment: Augment | None = None,
) -> tuple[Out, Likelihood]:
    """Run `how` on the recursion that the runner picks, and `read` what it gives."""
    recursion, runner, series = arguments

    def work(chosen: Recursion) -> tuple[Out, Likelihood]:
        chosen = augment(chosen) if augment else chosen
        result, found = how(chosen, Runner() if augment else runner, series)
        return read(chosen, result), found

    shortcut = None if series.route is Route.GENERAL else runner.shortcut(recursion, series)
    if shortcut is None:
        return work(recursion)
    applies, cheaper = shortcut
    if series.route is Route.BOTH:
        return shortcut_if(applies, lambda: work(cheaper), lambda: work(recursion))
    value, found = work(cheaper)
    return value, found._replace(status=Status.at(flag(~applies, Fault.DETOUR), 0).then(found.status))


def _forward(recursion: Recursion, runner: Runner, series: Series) -> tuple[Forward, Likelihood]:
    forward = runner.forward(recursion, series)._replace(route=series.route)
    return forward, _with_remainder(Likelihood.of(forward), recursion, forward.final, series)


def _fold(recursion: Recursion, runner: Runner, series: Series) -> tuple[Belief, Likelihood]:
    final, found = runner.fold(recursion, series)
    return final, _with_remainder(found, recursion, final, series)


def _with_remainder(found: Likelihood, recursion: Recursion, final: Belief, series: Series) -> Likelihood:
    if not isinstance(recursion, Marginalising):
        return found
    value, fault, _ = recursion.remainder(final)
    last = (len(series.y) if series.length is None else series.length) - 1
    fault = first_of(fault, flag(~jnp.isfinite(value), Fault.NOT_FINITE))
    return found.then(Likelihood(value, Status.at(fault, last)))


def _loglik(arguments: tuple[Recursion, Runner, Series]) -> Likelihood:
    recursion, runner, series = arguments
    forms = runner.quick_likelihoods(recursion, series)
    if forms and series.route.may_detour:
        value, holds = forms[0]()
        return Likelihood(value, Status.at(flag(~holds, Fault.DETOUR), 0))

    def first_that_holds(forms: list[QuickLikelihood]) -> Likelihood:
        if not forms:
            return _execute(_fold, arguments, lambda recursion, final: None)[1]
        # Computed again in its branch, or a NaN where it does not hold would reach the gradient.
        return shortcut_if(
            forms[0]()[1],
            lambda: Likelihood.empty(series.y.dtype)._replace(value=forms[0]()[0]),
            lambda: first_that_holds(forms[1:]),
        )

    return first_that_holds(forms)


def _by_adjoint(arguments: tuple[Any, Runner, Series], jvp: Callable[..., Any]) -> tuple[Likelihood, Any]:
    if not arguments[0].traits.has_hessian:
        arguments = with_no_derivative(arguments, None, "this likelihood has only a first derivative")
    messages, found = _execute(_forward, arguments, lambda recursion, forward: recursion.messages(forward))

    def surrogate(arguments: tuple[Any, Runner, Series]) -> Likelihood:
        recursion, _, series = arguments
        return found._replace(value=recursion.surrogate(messages, step_data(recursion, series)))

    return found, jvp(surrogate)[1]


def _batch_loglik(
    of_series: Callable[[Any], Likelihood],
    rows: tuple[Any, Runner, Series],
    shared: tuple[Any, Runner, Series],
) -> Likelihood:
    recursion, runner, series = shared
    ys = rows[2].y
    only_y_differs = ys is not None and len(jax.tree.leaves((rows, series))) == 1
    values = runner.shared_logliks(recursion, ys) if only_y_differs and not is_sharded(ys) else None
    if values is None:
        return map_rows(of_series, rows, shared)
    together = Likelihood(values, Status.at(jnp.zeros(len(values), jnp.int32), 0))
    return shortcut_if(
        jnp.isfinite(values).all(), lambda: together, lambda: map_rows(of_series, rows, shared)
    )


def _concluded(plan: Plan, series: Series, value: Out, found: Likelihood) -> Outcome[Out]:
    status = plan.start_status().then(plan.data_status(series.y, length=series.length)).then(found.status)
    return Outcome(value, status.settle(found.value), status)
