"""Declaring a module's parameters, and finding them again in a pytree."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from filtrax.core.arrays import as_float, is_concrete
from filtrax.core.constraints import (
    Constraint,
    Correlation,
    Interval,
    NonNegative,
    Positive,
    Real,
    Scale,
    Variance,
    entry_name,
)
from filtrax.core.joint_constraints import Covariance, Generator, Invertible, Probabilities, Stationary
from filtrax.core.promotion import StandardPromotion
from filtrax.core.showing import as_text, has_numbers, with_numbers
from filtrax.frames.views import Table, View

BY_NAME: dict[str, Constraint] = {
    "real": Real(),
    "positive": Positive(),
    "scale": Scale(),
    "correlation": Correlation(),
    "unit": Interval(0, 1),
    "stationary": Stationary(),
    "invertible": Invertible(),
    "variance": Variance(),
    "memory": Correlation(
        "; difference the data first, which lowers its memory by one (or sum it, to raise it)"
    ),
    "probabilities": Probabilities(),
    "covariance": Covariance(),
    "non_negative": NonNegative(),
    "generator": Generator(),
}


def parameter(
    constraint: str = "real",
    *,
    trainable: bool = True,
    default: Any = dataclasses.MISSING,
    bounds: tuple[float | None, float | None] | None = None,
) -> Any:
    """Declare a field of a model or emission: the set it lives in, and whether `fit` may move it.

    A float field with no declaration is real and trainable.

    Args:
        constraint: "real", "positive", "non_negative", "variance" (the same, for one whose estimate may be
            zero), "scale" (positive, and kept above the variance floor), "unit" (between 0 and 1),
            "correlation" (between -1 and 1), "stationary" (the coefficients of a stable autoregression),
            "invertible" (those of a moving average), "probabilities", "covariance" or "generator".
        trainable: False for a constant, or for data that the model holds.
        default: Its value if the constructor is given none.
        bounds: `(low, high)` in place of a constraint, for an open interval. Either may be `None`.

    Returns:
        The field, to assign in the class's body.

    Example:
        >>> class Decay(fx.Parametrised):
        ...     half_life: jax.Array = fx.parameter(bounds=(1, 100))
        ...     def build(self):
        ...         return fx.LinearGaussian(0.5 ** (1 / self.half_life), 1, 1, 1, stationary=True)
    """
    if constraint not in BY_NAME:
        raise ValueError(f"constraint is {constraint!r}, but it must be one of {', '.join(BY_NAME)}")
    if bounds is not None and constraint != "real":
        raise ValueError(f"bounds takes the place of a constraint, but constraint is {constraint!r}")
    chosen = BY_NAME[constraint] if bounds is None else Interval.of(bounds)
    return eqx.field(default=default, metadata={"constraint": chosen, "trainable": trainable})


def optional_parameter(constraint: str = "real") -> Any:
    """One that is absent by default and given only by name, so that a subclass may add required fields."""
    return eqx.field(
        default=None, kw_only=True, metadata={"constraint": BY_NAME[constraint], "trainable": True}
    )


class Parametric(StandardPromotion):
    """A module whose declared parameters become float arrays and are checked when it is built."""

    def __check_init__(self) -> None:
        declared = [
            field.name
            for field in dataclasses.fields(self)
            if "constraint" in field.metadata and getattr(self, field.name) is not None
        ]
        for name in declared:
            object.__setattr__(self, name, as_float(getattr(self, name), name))
        # Through the class, since Equinox takes 50 microseconds to bind a method.
        kind = type(self)
        kind.check_shapes(self)
        for name in declared:
            if is_concrete(value := getattr(self, name)) and value.size:
                kind.constraint_of(self, name).check(name, np.asarray(value))
        kind._check_together(self)

    def __repr__(self) -> str:
        return with_numbers(self)

    def _repr_html_(self) -> str:
        return View(type(self).__name__, [Table(("", ""), list(_described(self, "")), (0, 1))]).as_html()

    def check_shapes(self) -> None:
        """Raise `ValueError` if the fields' shapes do not fit together."""

    def _check_together(self) -> None:
        """Raise `ValueError` if fields that are known, and each in its set, do not make a model."""

    def constraint_of(self, name: str) -> Constraint:
        return self.__dataclass_fields__[name].metadata.get("constraint", BY_NAME["real"])

    def is_trainable(self, name: str) -> bool:
        return self.__dataclass_fields__[name].metadata.get("trainable", True)

    def inert_entries(self, name: str) -> np.ndarray | bool:
        """The entries of a trainable field that have no effect, and so are no parameters."""
        return False

    def compensated(self, anchor: Self, free: Any, level: Float[Array, "..."]) -> Self:
        """This module, just moved from `anchor`, with its free intercepts making up for its slopes.

        On data far from zero the two would otherwise be so collinear that an optimiser stalls.
        """
        return self

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        """A typical change in a real parameter, in its own units. Fitting measures steps by it."""
        return 1.0


def _described(module: Parametric, prefix: str) -> Iterator[tuple[str, str]]:
    """Each field that is set, under its dotted name."""
    for name in (field.name for field in dataclasses.fields(module)):
        value = getattr(module, name)
        parts = (
            {f"{name}.{key}": one for key, one in value.items()} if isinstance(value, dict) else {name: value}
        )
        for place, part in parts.items():
            if isinstance(part, Parametric):
                yield prefix + place, type(part).__name__
                yield from _described(part, f"{prefix}{place}.")
            elif (
                part is not None and not place.startswith("_") and not (isinstance(part, tuple) and not part)
            ):
                yield prefix + place, as_text(part) if has_numbers(part) else with_numbers(part)


def replace(module: Any, **fields: Any) -> Any:
    """`module` with some fields changed, unchecked."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy


class Leaf(NamedTuple):
    """One leaf of a model, with the innermost `Parametric` field that holds it."""

    name: str
    value: Any
    owner: Parametric
    field: str
    trainable: bool

    @property
    def constraint(self) -> Constraint:
        return self.owner.constraint_of(self.field)


def leaves(module: Parametric) -> list[Leaf]:
    """Every leaf of `module` under its dotted name, in the order of `jax.tree.leaves`."""
    return list(_walk(module, "", True))


def _walk(module: Parametric, prefix: str, trainable: bool) -> Iterator[Leaf]:
    def is_inner(node: Any) -> bool:
        return node is not module and isinstance(node, Parametric)

    for path, value in jax.tree.flatten_with_path(module, is_leaf=is_inner)[0]:
        name = prefix + jax.tree_util.keystr(path, simple=True, separator=".")
        field = path[0].name
        movable = trainable and module.is_trainable(field)
        if isinstance(value, Parametric):
            yield from _walk(value, name + ".", movable)
        else:
            yield Leaf(name, value, module, field, movable and eqx.is_inexact_array(value))


def entries(module: Parametric, leading: int = 0) -> dict[str, np.ndarray]:
    """Each trainable entry by name. The first `leading` axes of every leaf, a batch, stay in the values."""
    sample = jax.tree.map(lambda leaf: leaf[(0,) * leading] if eqx.is_array(leaf) else leaf, module)
    return {
        entry_name(leaf.name, index): np.asarray(value)[(..., *index)]
        for leaf, value in zip(leaves(sample), jax.tree.leaves(module), strict=True)
        for index in (np.ndindex(leaf.value.shape) if leaf.trainable else ())
    }


def admissible(module: Parametric) -> Bool[Array, ""]:
    """Whether every parameter is in its set: the check that remains under a transform."""
    verdicts = [
        leaf.constraint.admits(jax.lax.stop_gradient(leaf.value))
        for leaf in leaves(module)
        if eqx.is_inexact_array(leaf.value)
    ]
    return jnp.array(verdicts, bool).all()


def check_values(module: Parametric) -> None:
    """Raise `ValueError` for the first concrete parameter outside its set."""
    for leaf in leaves(module):
        if eqx.is_inexact_array(leaf.value) and is_concrete(leaf.value):
            leaf.constraint.check(leaf.name, np.asarray(leaf.value))
    module._check_together()


def require_shape(name: str, value: Array, *allowed: tuple[int | str, ...], why: str = "") -> None:
    if value.shape not in allowed:
        options = " or ".join(map(str, dict.fromkeys(allowed)))
        raise ValueError(f"{name} has shape {value.shape}, but it must have shape {options}{why}")


def require_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as a Python integer that can size an array."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}, but it must be a whole number, at least {least}, not traced")
    return int(value)


def unwrapped(value: Any) -> Any:
    """A NumPy scalar as Python's, which a static field can hold."""
    return value.item() if isinstance(value, np.generic) else value


def require_share(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float | np.floating) or not 0 <= value <= 1:
        raise ValueError(f"{name} is {value!r}, but it must be a number from 0 to 1, not traced")


def require_level(level: Any) -> float:
    if isinstance(level, bool) or not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level is {level!r}, but it must be a probability between 0 and 1, such as 0.95")
    return float(level)


def require_names(argument: str, names: str | Sequence[str], allowed: tuple[str, ...]) -> tuple[str, ...]:
    given = [names] if isinstance(names, str) else names
    if not isinstance(given, list | tuple | set) or not set(given) <= set(allowed):
        raise ValueError(f"{argument} is {names!r}, but it must list names among {', '.join(allowed)}")
    return tuple(name for name in allowed if name in given)
