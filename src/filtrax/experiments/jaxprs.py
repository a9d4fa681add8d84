"""What can be read from an experiment's trace, before it is compiled."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

_TURNS_OF_A_WHILE = 8


def constants(node: Any) -> Iterator[Any]:
    """Those of a jaxpr, open or closed, and of every jaxpr inside it."""
    if isinstance(node, tuple | list):
        for part in node:
            yield from constants(part)
    elif hasattr(node, "eqns"):
        yield from getattr(node, "consts", ())
        for equation in node.eqns:
            yield from (var.val for var in equation.invars if isinstance(var, Literal))
            yield from constants(list(equation.params.values()))


def work(jaxpr: Any) -> int:
    """Roughly how many numbers it computes. Unlike a timing, this is the same on every call."""
    known: dict[int, int] = {}

    def of_jaxpr(jaxpr: Any) -> int:
        if id(jaxpr) not in known:
            known[id(jaxpr)] = sum(map(of_equation, jaxpr.eqns))
        return known[id(jaxpr)]

    def of_equation(equation: Any) -> int:
        inner = [of_jaxpr(one) for one in jaxprs_in_params(equation.params)]
        if not inner:
            return sum(math.prod(getattr(var.aval, "shape", ())) for var in equation.outvars)
        if equation.primitive.name == "while":
            return _TURNS_OF_A_WHILE * sum(inner)
        return equation.params.get("length", 1) * max(inner)

    return max(of_jaxpr(jaxpr), 1)
