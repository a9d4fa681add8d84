"""The interface that EM, L-BFGS and optax share: one evaluation of the likelihood at a time."""

import abc
import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.model import Method, Model
from filtrax.fitting.problem import Problem


class Stop(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    MAX_STEPS = 2
    STALLED = 3
    BROKE_DOWN = 4
    BAD_START = 5
    CONFINED = 6


class Trial(NamedTuple):
    """The outcome of one evaluation."""

    loglik: Float[Array, ""]
    accepted: Bool[Array, ""]
    """Whether the evaluated point is the next iterate. The first evaluation is of the start."""
    stop: Int[Array, ""]


def stop_for(*reasons: tuple[Bool[Array, ""], Stop]) -> Int[Array, ""]:
    """The first reason that holds."""
    return jnp.select([holds for holds, _ in reasons], [jnp.int32(stop) for _, stop in reasons], jnp.int32(0))


class Optimiser(eqx.Module):
    @property
    def name(self) -> str:
        return type(self).__name__

    def check(self, model: Model) -> None:
        """Raise `ValueError` if this cannot fit the model."""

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
