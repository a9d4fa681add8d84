"""The interface that EM, L-BFGS and optax share: one evaluation of the likelihood at a time."""

import abc
import enum
from typing import Any, ClassVar, NamedTuple, NoReturn

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.arrays import epsilon
from filtrax.core.model import Method, Model
from filtrax.core.status import first_of, flag
from filtrax.fitting.objective import Evaluation, Objective
from filtrax.fitting.problem import Problem


class Stop(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    MAX_STEPS = 2
    STALLED = 3
    BROKE_DOWN = 4
    BAD_START = 5
    CONFINED = 6
    DETOUR = 7
    """A request for the general route, on which the run goes on."""
    WRONG_GRADIENT = 8
    BLOCKED = 9
    FLAT = 10
    NOISY = 11
    UNSETTLED = 12


class Goal(NamedTuple):
    """All that a step needs to know of its problem."""

    tolerance: Float[Array, ""]
    observations: Int[Array, ""]
    roughness: Float[Array, ""]

    @classmethod
    def of(cls, problem: Problem, tolerance: Float[Array, ""]) -> "Goal":
        return cls(tolerance, problem.observations, tolerance.dtype.type(problem.traits.roughness))

    def resolution(self, loglik: Float[Array, ""]) -> Float[Array, ""]:
        """The least change in the log-likelihood that is not rounding."""
        return self.roughness + epsilon(loglik) * (abs(loglik) + self.observations.astype(loglik.dtype))


class Trial(NamedTuple):
    """The outcome of one evaluation."""

    loglik: Float[Array, ""]
    accepted: Bool[Array, ""]
    """Whether the evaluated point is the next iterate. The first evaluation is of the start."""
    stop: Int[Array, ""]


def stop_for(*reasons: tuple[Bool[Array, ""], Stop]) -> Int[Array, ""]:
    """The first reason that holds."""
    return first_of(*(flag(holds, stop) for holds, stop in reasons))


class Optimiser(eqx.Module):
    _after_em: ClassVar[bool] = False
    """Whether it starts from where EM has all but stopped."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def check(self, model: Model) -> None:
        """Raise `ValueError` if this cannot fit the model."""

    def suited_to(self, problem: Problem) -> "Optimiser":
        """This optimiser, in the form that the problem's likelihood needs."""
        return self

    def cannot_move(self, model: Any, method: Method | None) -> tuple[str, ...]:
        return ()

    @abc.abstractmethod
    def begin(self, problem: Problem, start: Model) -> Any:
        """The state before any evaluation: a pytree of arrays."""

    @abc.abstractmethod
    def advance(self, problem: Problem, start: Model, state: Any, tolerance: Array) -> tuple[Any, Trial]: ...

    @abc.abstractmethod
    def estimate(self, problem: Problem, start: Model, state: Any) -> tuple[Model, Float[Array, ""]]:
        """The best iterate so far, and its log-likelihood."""


class ByGradient(Optimiser):
    """Its state has the point to evaluate next, `proposed`, and its step needs only that evaluation."""

    _on_numpy: ClassVar[bool] = False
    """Whether its step also runs on NumPy. If not it is compiled, and may try points of its own."""

    def _draw(self, state: Any) -> Int[Array, ""] | None:
        """Which random numbers the next evaluation is to use, if not the method's own."""
        return None

    @abc.abstractmethod
    def _step(self, given: Any, state: Any, evaluation: Evaluation, goal: Goal) -> tuple[Any, Trial]:
        """`given` is the objective's, for `loss_at`."""

    def advance(self, problem: Problem, start: Model, state: Any, tolerance: Array) -> tuple[Any, Trial]:
        objective = Objective(problem, start, problem.panel.route)
        evaluation = objective(state.proposed, self._draw(state))
        return self._step(objective.given, state, evaluation, Goal.of(problem, tolerance))


class Found(NamedTuple):
    model: Model
    loglik: Any
    loglik_error: Any
    trace: list[float]
    stop: Stop


class WithoutGradient(Optimiser):
    """It needs only the likelihood's values, and its whole search is steered from Python."""

    @abc.abstractmethod
    def _method_for(self, method: Method | None, y: Float[Array, "series time ..."]) -> Method:
        """What computes the likelihood, given the fit's own `method`."""

    @abc.abstractmethod
    def _search(
        self, problem: Problem, start: Model, checks: bool, max_steps: int, show: bool | None, cores: int
    ) -> Found:
        """It `checks` for a maximum, unless the tolerance is zero."""

    def _refuse_tracing(self, *_: Any) -> NoReturn:
        raise ValueError(
            f"{type(self).__name__} cannot run under jit, vmap or fit_each, since its search is steered from "
            "Python; call fit in a plain loop"
        )

    begin = advance = estimate = _refuse_tracing  # type: ignore[assignment]
