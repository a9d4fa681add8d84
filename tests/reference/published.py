"""The series behind Stata's and EViews' switching examples, as statsmodels ships them."""

import ast
import importlib.resources

import numpy as np


def switching_series(name, module="test_markov_regression"):
    """Read from the module's source: importing it would bring in statsmodels' own test markers."""
    source = importlib.resources.files("statsmodels") / "tsa" / "regime_switching" / "tests" / f"{module}.py"
    for statement in ast.parse(source.read_text()).body:
        if isinstance(statement, ast.Assign) and getattr(statement.targets[0], "id", None) == name:
            return np.array(ast.literal_eval(statement.value), float)
    raise KeyError(name)
