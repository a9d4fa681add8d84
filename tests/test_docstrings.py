"""The docstrings are the manual's reference pages: each is complete, and its examples are true."""

import ast
import doctest
import importlib
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import filtrax as fx
from filtrax.core.markov import MarkovModel
from filtrax.core.model import ForwardOnlyEM, Method
from filtrax.fitting.optimiser import Optimiser
from filtrax.models.hmm.base import HiddenChain
from filtrax.models.hmm.emissions.built_in import BuiltIn
from tests.release.surface import MODULES, RETURNED

SOURCE = Path(fx.__file__).parent
WITH_EXAMPLES = sorted(
    path.relative_to(SOURCE).as_posix() for path in SOURCE.rglob("*.py") if ">>>" in path.read_text("utf-8")
)
GLOBALS = {"__name__": "__main__", "fx": fx, "jax": jax, "jnp": jnp, "np": np, "pd": pd}

# Users meet these, but do not construct them.
NOT_CONSTRUCTED = {
    "FilterError",
    "FilterResult",
    "FitResult",
    "FitWarning",
    "Forecast",
    "SmoothResult",
    "Status",
    "distributions.Distribution",
    *(path.rpartition(".")[2] for path in RETURNED),
}
# Members that only the engine calls.
HOOKS = {
    *(
        name
        for base in (MarkovModel, ForwardOnlyEM, Method, Optimiser, HiddenChain, BuiltIn)
        for name in dir(base)
    ),
    *("line", "plug_in", "of", "realisation", "score_tails"),
    *("at", "of_steps", "first_in", "then", "settle"),
} - {"from_data", "states", "lags"}


def _public():
    found = {name: getattr(fx, name) for name in fx.__all__}
    for module in {"components", *MODULES}:
        members = getattr(fx, module)
        found[module] = members
        found |= {f"{module}.{name}": getattr(members, name) for name in members.__all__}
    for path in RETURNED:
        module, _, name = path.rpartition(".")
        found[name] = getattr(importlib.import_module(f"filtrax.{module}"), name)
    return dict(sorted(found.items()))


def _members(classes):
    """Each method and property that users call, under the name of the class that defines it."""
    found = {}
    for owner in {base for cls in classes for base in cls.__mro__ if base.__module__.startswith("filtrax")}:
        for name, member in vars(owner).items():
            is_called = inspect.isfunction(member) or isinstance(member, property | classmethod)
            if is_called and not name.startswith("_") and name not in HOOKS:
                found[f"{owner.__module__.removeprefix('filtrax.')}.{owner.__name__}.{name}"] = owner, name
    return dict(sorted(found.items()))


PUBLIC = _public()
MEMBERS = _members(filter(inspect.isclass, PUBLIC.values()))


def _section(doc, title):
    return "".join(re.findall(rf"^(?:{title}):\n((?: +.*\n|\n)*)", doc + "\n", re.MULTILINE))


def _described(doc):
    return set(re.findall(r"^ {4}\**(\w+):", _section(doc, "Args|Attributes"), re.MULTILINE))


def _arguments(value):
    if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Warning)):
        return set()
    return {name for name in inspect.signature(value).parameters if not name.startswith("_")} - {"self"}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_its_arguments_and_shows_an_example(name):
    value = PUBLIC[name]
    doc = inspect.cleandoc(value.__doc__ or "")
    assert doc
    assert not doc.startswith(f"{value.__name__}("), "this is only the signature that Python fills in"
    assert not _arguments(value) - _described(doc)
    if inspect.isfunction(value):
        assert not _described(doc) - _arguments(value), "it describes arguments that it does not take"
        assert _section(doc, "Returns") or inspect.signature(value).return_annotation in (None, "None")
    if not inspect.ismodule(value) and name not in NOT_CONSTRUCTED:
        assert ">>>" in _section(doc, "Examples?")


@pytest.mark.parametrize("name", MEMBERS)
def test_a_public_member_names_its_arguments(name):
    owner, attribute = MEMBERS[name]
    member = getattr(owner, attribute)
    # An override may leave its description to the method that it overrides.
    docs = (getattr(base, attribute).__doc__ for base in owner.__mro__ if attribute in vars(base))
    doc = inspect.cleandoc(next(filter(None, docs), ""))
    assert doc
    if inspect.ismethod(member):  # another constructor
        assert _arguments(member) == _described(doc)
    elif inspect.isfunction(member):  # a short one may name them in passing
        quoted = re.findall(r"\w+", " ".join(re.findall(r"`(.+?)`", doc)))
        assert not _arguments(member) - _described(doc) - {*quoted, "key"}


def _doctests(path):
    """From the source, which also holds the docstrings of fields and of wrapped functions."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        match node:
            case ast.Expr(ast.Constant(str(text))) if ">>>" in text:
                yield doctest.DocTestParser().get_doctest(
                    text, GLOBALS, path.name, str(path), node.lineno - 1
                )


@pytest.mark.example
@pytest.mark.xdist_group("docstrings")  # in one process, so that they share their compiled programs
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("file", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    report = []
    for test in _doctests(SOURCE / file):
        runner.run(test, out=report.append)
        plt.close("all")
    if runner.failures:
        pytest.fail("".join(report), pytrace=False)
