"""Warnings for a covariate that a user's model holds as a field, where it passes for a parameter."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

from filtrax.core.compiling import jit
from filtrax.core.markov import MarkovModel, move_law, seen_law, state_template
from filtrax.core.model import Model
from filtrax.core.parameters import leaves, replace
from filtrax.core.warning import warn_caller

# What an index may go through and still be the time, give or take a constant. `t % 12` is not.
_KEEP_TIME = {"add", "sub", "select_n", "convert_element_type", "broadcast_in_dim", "reshape", "concatenate"}
_TIME = -1

Sources = frozenset[int]
"""The leaves that a value is computed from, by position; and `_TIME`, if it is the time."""


def review_covariates(model: MarkovModel, length: int, free: Sequence[str]) -> None:
    if not any(
        eqx.is_array(leaf) and leaf.ndim for leaf in jax.tree.leaves(replace(model, _series_inputs=None))
    ):
        return
    for name, rows, reach in _indexed_by_time(model):
        warn_if_estimated(model, name, free)
        if reach < length:
            warn_caller(
                f"{name} is indexed by time and has {rows} rows, but {length} times are needed, so its last "
                "value is repeated; lengthen it, or pass it as inputs= to a law that takes u"
            )


def warn_if_estimated(model: Model, name: str, free: Sequence[str]) -> None:
    field = model.__dataclass_fields__.get(name)
    if name in free and field is not None and "constraint" not in field.metadata:
        warn_caller(
            f"{name} seems to be a covariate, but as a plain array field it is being estimated; pass it as "
            "inputs=, or declare it with fx.parameter(trainable=False). "
            "If it is a parameter, use fx.parameter()"
        )


@jit
def _indexed_by_time(model: MarkovModel) -> list[tuple[str, int, int]]:
    """Each such leaf's name, its rows, and how many times those serve. Only the trace is read."""
    found = [leaf for leaf in leaves(model) if eqx.is_array(leaf.value)]
    arrays, rest = eqx.partition(model, eqx.is_array)
    state = state_template(model)
    indexed = {}
    # No move leaves the last time, so a move's field may be one row shorter.
    for law_of, spare in ((move_law, 1), (seen_law, 0)):

        def draw(arrays: Any, t: jax.Array, law_of: Any = law_of) -> jax.Array:
            law = law_of(eqx.combine(arrays, rest), jnp.zeros(state.shape, state.dtype), t)
            return law.sample(jax.random.key(0))

        hits: set[tuple[int, int]] = set()
        sources = [frozenset([i]) for i in (*range(len(found)), _TIME)]
        _follow(jax.make_jaxpr(draw)(arrays, jnp.int32(0)).jaxpr, sources, hits)
        for i, rows in hits:
            if found[i].value.shape[:1] == (rows,) and found[i].field != "_series_inputs":
                indexed[i] = found[i].name, rows, rows + spare
    return list(indexed.values())


def _follow(jaxpr: Any, given: list[Sources], hits: set[tuple[int, int]]) -> list[Sources]:
    """The sources of each output. `hits` gains each leaf behind an array indexed by time, and its rows."""
    known = dict(zip(jaxpr.invars, given, strict=True))

    def sources(variables: Any) -> list[Sources]:
        return [frozenset() if isinstance(one, Literal) else known.get(one, frozenset()) for one in variables]

    for equation in jaxpr.eqns:
        inputs = sources(equation.invars)
        name = equation.primitive.name
        if name in ("jit", "pjit"):
            outputs = _follow(next(iter(jaxprs_in_params(equation.params))), inputs, hits)
        else:
            if name in ("gather", "dynamic_slice") and len(inputs) > 1 and _TIME in inputs[1]:
                hits |= {(i, equation.invars[0].aval.shape[0]) for i in inputs[0] - {_TIME}}
            # A choice is the time only if what it chooses among is.
            union = frozenset().union(*inputs[name == "select_n" :])
            outputs = [union if name in _KEEP_TIME else union - {_TIME}] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return sources(jaxpr.outvars)
