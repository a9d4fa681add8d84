"""Reading `fixed`: which entries of a model a fit may move."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from filtrax.core.arrays import is_concrete
from filtrax.core.model import Model
from filtrax.core.parameters import Leaf, leaves

Mask = bool | np.ndarray | Array

_NAME = re.compile(r"\s*([\w.]+)\s*(?:\[([-\d\s,:]+)\])?\s*")


def free_masks(
    model: Model, fixed: Any, also: tuple[str, ...] = (), with_priors: Iterable[str] = ()
) -> list[Mask]:
    """For each leaf, its free entries: a Python bool where they are all alike."""
    # A prior tells apart what the data cannot.
    told = {name.partition("[")[0].strip() for name in with_priors}
    by_default = [name for name in model.confounded[:1] if name not in told]
    found = leaves(model)
    fixed = [fixed] if isinstance(fixed, str) else fixed
    if fixed is None:
        fixed = by_default
    by_name = isinstance(fixed, list | tuple | set) and all(isinstance(name, str) for name in fixed)
    if by_name and fixed and not any(name.partition("[")[0].strip() in model.confounded for name in fixed):
        fixed = [*fixed, *by_default]
    held = _from_names(found, fixed) if by_name else _from_tree(model, found, fixed)
    return [leaf.name not in also and _free(leaf, mask) for leaf, mask in zip(found, held, strict=True)]


def _free(leaf: Leaf, held: Any) -> Mask:
    if not leaf.trainable:
        return False
    xp: Any = np if is_concrete(held) else jnp
    free = ~(xp.broadcast_to(xp.asarray(held), leaf.value.shape) | leaf.owner.inert_entries(leaf.field))
    free = leaf.constraint.close(free)
    return bool(free.any()) if xp is np and free.all() == free.any() else free


def named_entries(argument: str, name: str, found: list[Leaf]) -> list[tuple[int, Any]]:
    """The position of each leaf that `name` stands for, and the index of the entries."""
    match = _NAME.fullmatch(name)
    path, index = match.groups() if match else (name, None)
    chosen = [i for i, leaf in enumerate(found) if f"{leaf.name}.".startswith(f"{path}.")]
    if not chosen and not _is_absent(found, path):
        known = [leaf.name for leaf in found if leaf.trainable]
        near = difflib.get_close_matches(path, known, 1, 0.4)
        hint = f"; did you mean {near[0]!r}?" if near else ""
        raise ValueError(
            f"{argument} names {name!r}, but the model's parameters are {', '.join(known)}{hint}"
        )
    for i in chosen:
        shape = np.shape(found[i].value)
        try:
            np.broadcast_to(False, shape)[_index(index)]
        except (IndexError, ValueError, TypeError):
            raise ValueError(f"{argument} names {name!r}, but {found[i].name} has shape {shape}") from None
    return [(i, _index(index)) for i in chosen]


def _from_names(found: list[Leaf], names: Any) -> list[np.ndarray]:
    held = [np.zeros(np.shape(leaf.value), bool) for leaf in found]
    for name in names:
        for i, index in named_entries("fixed", name, found):
            held[i][index] = True
    return held


def _is_absent(found: list[Leaf], path: str) -> bool:
    """Whether `path` is a field that is `None`, and so has nothing to hold."""
    owners = {leaf.name.rpartition(leaf.field)[0]: leaf.owner for leaf in found}
    return any(
        path.startswith(at) and getattr(owner, path[len(at) :], 0) is None for at, owner in owners.items()
    )


def _index(text: str | None) -> Any:
    if text is None:
        return ...
    return tuple(
        slice(*(int(end) if end.strip() else None for end in part.split(":"))) if ":" in part else int(part)
        for part in text.split(",")
    )


def _from_tree(model: Model, found: list[Leaf], fixed: Any) -> list[Any]:
    structure: Any = jax.tree.structure(model)
    try:
        masks = structure.flatten_up_to(fixed)
    except (ValueError, TypeError):
        raise ValueError(
            f"fixed is a {type(fixed).__name__}, but it must be a list of names, such as "
            '["emission.mean", "transition[0, 1]"], or a pytree of booleans shaped like the model'
        ) from None
    masks = [np.asarray(mask) if is_concrete(mask) else mask for mask in masks]
    for leaf, mask in zip(found, masks, strict=True):
        if mask.dtype != bool or mask.shape not in ((), np.shape(leaf.value)):
            raise ValueError(
                f"fixed has {mask.dtype} of shape {mask.shape} for {leaf.name}, "
                f"but it must be one boolean, or booleans of shape {np.shape(leaf.value)}"
            )
    return masks
