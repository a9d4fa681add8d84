"""Failure as data: under a transform nothing can be raised, so each trajectory carries a status."""

import enum
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from filtrax.core.arrays import namespace, select
from filtrax.core.control import shortcut_on_cpu
from filtrax.core.showing import has_numbers, with_numbers


class Fault(enum.IntEnum):
    NONE = 0
    INVALID_PARAMETERS = 1
    INVALID_DATA = 2
    IMPOSSIBLE = 3
    NOT_FINITE = 4
    PRECISION = 5
    PAST_HORIZON = 6
    MISSING_LAGS = 7
    CAPACITY = 8
    DETOUR = 9
    """A request for the general route, which an eager call grants. No result carries it."""
    INVALID_INPUTS = 10
    INVALID_TIMES = 11
    NOT_JOINED = 12


_CAUSES = {
    Fault.INVALID_PARAMETERS: "the model's parameters are not valid",
    Fault.INVALID_DATA: "the observation is not one this model takes",
    Fault.IMPOSSIBLE: "the observation has probability zero under the model",
    Fault.NOT_FINITE: "the recursion overflowed or met a NaN",
    Fault.PRECISION: "the result has lost its accuracy",
    Fault.CAPACITY: "the filter had to drop more mass than its tolerance allows",
    Fault.PAST_HORIZON: "the model's time-varying fields have run out",
    Fault.MISSING_LAGS: "a forecast needs the last observations, its lags, and one is missing",
    Fault.INVALID_INPUTS: "an input that the result depends on is not finite, or a label is no state",
    Fault.INVALID_TIMES: "the time is out of order, not finite, or too large for float32 to hold",
    Fault.NOT_JOINED: "the parallel scan has lost accuracy that the default may keep; leave method out",
}

Advice = tuple[tuple[Fault, str], ...]


def flag(condition: Bool[Array, "*shape"], fault: int) -> Int[Array, "*shape"]:
    """The code of `fault` where `condition` holds, else zero."""
    return namespace(condition).where(condition, np.int32(fault), np.int32(0))


def first_of(*codes: Int[Array, "..."] | None) -> Int[Array, "..."]:
    """Entry by entry, the first code that is a fault."""
    given = [code for code in codes if code is not None]
    xp = namespace(*given)
    return functools.reduce(lambda first, code: xp.where(first != 0, first, code), given)


class Status(eqx.Module):
    """The first thing that went wrong in a trajectory. An eager call raises it; a transformed one returns it.

    Attributes:
        code: Which fault it was, or zero for none.
        step: The time at which it arose, or -1.
        advice: The remedy that `message` gives with each fault.

    Example:
        >>> model = fx.LinearGaussian.local_level(1.0, 1.0)
        >>> status = jax.jit(fx.filter)(model, jnp.array([1.0, jnp.inf, 3.0])).status
        >>> print(status.ok, status.step)
        False 1
    """

    code: Int[Array, "*batch"]
    step: Int[Array, "*batch"]
    advice: Advice = eqx.field(static=True, default=(), repr=False)

    @classmethod
    def at(cls, code: Int[Array, ""], step: Int[Array, ""] | int, advice: Advice = ()) -> "Status":
        return cls(code, jnp.where(code != 0, step, -1).astype(jnp.int32), advice)

    @classmethod
    def of_steps(
        cls, codes: Callable[[], Int[Array, " time"]], failed: Array, start: Array | int = 0
    ) -> "Status":
        """The first fault in `codes()`, which a CPU looks for only if `failed`."""
        return shortcut_on_cpu(
            ~failed, lambda: cls.at(jnp.int32(Fault.NONE), 0), lambda: cls.first_in(codes(), start)
        )

    @classmethod
    def first_in(cls, codes: Int[Array, " time"], start: Array | int = 0) -> "Status":
        step = (codes != 0).argmax()
        return cls.at(codes[step], start + step.astype(jnp.int32))

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether nothing went wrong."""
        return self.code == 0

    @property
    def message(self) -> str:
        """The cause in words. For a batch, the number of failures and the first one's cause."""
        codes = np.asarray(self.code)
        steps = np.asarray(self.step)
        failed = np.argwhere(codes != 0)
        if len(failed) == 0:
            return "ok"
        first = tuple(failed[0].tolist())
        fault = Fault(codes[first])
        text = f"at step {steps[first]}, {_CAUSES[fault]}"
        if remedy := dict(self.advice).get(fault):
            text += f": {remedy}"
        if codes.ndim:
            text = f"{len(failed)} of {codes.size} trajectories failed; in {list(first)}, {text}"
        return text

    def __repr__(self) -> str:
        known = all(has_numbers(leaf) and leaf.dtype.kind == "i" for leaf in (self.code, self.step))
        return f"Status({self.message})" if known else with_numbers(self)

    def then(self, later: "Status") -> "Status":
        """This status if it is a failure, else `later`. Bad data outranks data that is merely impossible."""
        yields = self.ok | ((self.code == Fault.IMPOSSIBLE) & (later.code == Fault.INVALID_DATA))
        code, step = select(yields, (later.code, later.step), (self.code, self.step))
        return Status(code, step, self.advice or later.advice)

    def settle(self, loglik: Float[Array, ""]) -> Float[Array, ""]:
        """`loglik` if it can be trusted, `-inf` for impossible data, NaN after any other failure."""
        # Multiplying spoils the gradient too; a `where` would leave it a plausible zero.
        spoilt = loglik * jnp.where(self.ok, 1, jnp.nan).astype(loglik.dtype)
        return jnp.where(self.code == Fault.IMPOSSIBLE, -jnp.inf, spoilt)


class FilterError(ValueError):
    """Raised by an eager call whose status is a failure.

    Args:
        message: The cause, and any remedy.
        status: The failure's code and step.
        result: What was computed all the same.

    Example:
        >>> try:
        ...     fx.filter(fx.LinearGaussian.local_level(1.0, 1.0), [1.0, np.inf, 3.0])
        ... except fx.FilterError as error:
        ...     print(error.status.step)
        1
    """

    def __init__(self, message: str, status: Status | None = None, result: Any = None) -> None:
        super().__init__(message)
        self.status = status
        self.result = result
