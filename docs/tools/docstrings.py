"""Griffe extension: show each class as its users meet it, without the members that only the engine calls."""

import importlib
import inspect
import re
from collections.abc import Iterator
from textwrap import dedent
from typing import Any

import griffe

# Whatever these classes define is the engine's, wherever it is overridden.
_ENGINE = {"MarkovModel", "ForwardOnlyEM", "Method", "Optimiser", "HiddenChain", "BuiltIn"}
_OTHER_HOOKS = {"line", "plug_in", "of", "realisation", "score_tails"}
_OTHER_HOOKS |= {"at", "of_steps", "first_in", "then", "settle", "tree_flatten_with_keys", "tree_unflatten"}
_FOR_USERS = {"from_data", "states", "lags"}
# Hooks that users write in a subclass, and methods that only share a hook's name.
_SHOWN_ON = {
    "StateSpace": {"initial_law", "transition_law", "observation_law"},
    "Emission": {"law", "log_prob", "sample"},
    "Distribution": {"log_prob", "sample"},
    "RationalDensity": {"log_prob", "sample"},
    "Fits": {"forecast"},
}
_KINDS = {kind.name.lower(): kind for kind in griffe.ParameterKind}


class ForUsers(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        found = list(_walk(pkg))
        classes = [one for one in found if one.is_class and one.parent.is_module]
        hooks = {name for one in classes if one.name in _ENGINE for name in one.all_members}
        hooks = (hooks | _OTHER_HOOKS) - _FOR_USERS
        for one in found:
            if one.docstring:
                one.docstring.value = _as_markdown(one.docstring.value)
            if one.is_function:
                _simplify_signature(one)
        for one in classes:
            for name in _SHOWN_ON.get(one.name, ()):
                if name not in one.members:
                    one.set_member(name, one.inherited_members[name].final_target)
        for one in classes:
            _trim(one, hooks - _SHOWN_ON.get(one.name, set()))


def _walk(parent: griffe.Object) -> Iterator[Any]:
    for member in parent.members.values():
        if not member.is_alias:
            yield member
            yield from _walk(member)


def _as_markdown(text: str) -> str:
    """Griffe highlights a session only under `Examples`, and Markdown would run the references together."""
    text = re.sub(r"^Example:$", "Examples:", text, flags=re.M)
    # As a section it would be a list of one item, after a dash where the type was.
    text = re.sub(r"^Returns:\n((?: +.*\n?)+)", lambda at: f"**Returns:** {dedent(at[1])}", text, flags=re.M)
    body, heading, references = text.partition("\nReferences:\n")
    return body + heading + re.sub(r"\.\n(?= +\w[^\n]*\(\d{4}\))", ".\n\n", references)


def _simplify_signature(function: griffe.Function) -> None:
    """Give constants' values, and no types: most are `Any`, and the docstrings say what is taken."""
    for parameter in function.parameters:
        parameter.annotation = None
        if isinstance(parameter.default, griffe.ExprName) and parameter.default.name.isupper():
            module = importlib.import_module(function.module.path)
            parameter.default = repr(getattr(module, parameter.default.name))
    function.returns = None


def _trim(cls: griffe.Class, hidden: set[str]) -> None:
    described = cls.docstring.value if cls.docstring else ""
    for name, member in list(cls.members.items()):
        is_field = not member.is_alias and member.is_attribute and "property" not in member.labels
        if is_field or name in hidden or name == "__init__":
            del cls.members[name]
    if "\nArgs:\n" in described:
        cls.set_member("__init__", _constructor(cls))


def _constructor(cls: griffe.Class) -> griffe.Function:
    """From the class itself, since Equinox writes most constructors when it is imported."""
    signature = inspect.signature(getattr(importlib.import_module(cls.parent.path), cls.name))
    parameters = [
        griffe.Parameter(
            one.name,
            kind=_KINDS[one.kind.name.lower()],
            default=None if one.default is one.empty else repr(one.default),
        )
        for one in signature.parameters.values()
        if not one.name.startswith("_")
    ]
    first = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)
    return griffe.Function("__init__", parameters=griffe.Parameters(first, *parameters))
