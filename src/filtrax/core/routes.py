"""Compiling a fallback only once the data needs it."""

import enum
from collections.abc import Callable
from typing import TypeVar

import jax

from filtrax.core.status import Fault, Status

Out = TypeVar("Out")


@jax.tree_util.register_static
class Route(enum.Enum):
    """Which of a quick computation, and a general one that is always right, a program holds."""

    BOTH = enum.auto()
    """It chooses as it runs. Under a transform there is no other way."""
    QUICK = enum.auto()
    """Where that does not apply, the status is `Fault.DETOUR` and the results mean nothing."""
    GENERAL = enum.auto()
    GAPS = enum.auto()
    """As `QUICK`, for a likelihood that has another quick form for data with gaps."""

    @property
    def may_detour(self) -> bool:
        return self in (Route.QUICK, Route.GAPS)


def with_detour(run: Callable[[Route], tuple[Out, Status]], route: Route) -> tuple[Out, Status]:
    """`run(route)`, or the general route if the status asks for it."""
    result, status = run(route)
    if route.may_detour and int(status.code) == Fault.DETOUR:
        return run(Route.GENERAL)
    return result, status
