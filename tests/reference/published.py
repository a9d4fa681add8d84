"""The series behind Stata's and EViews' switching examples, as statsmodels ships them."""

import ast
import importlib.resources

import numpy as np
import pandas as pd


def switching_series(name, module="test_markov_regression"):
    """Read from the module's source: importing it would bring in statsmodels' own test markers."""
    source = importlib.resources.files("statsmodels") / "tsa" / "regime_switching" / "tests" / f"{module}.py"
    for statement in ast.parse(source.read_text()).body:
        if isinstance(statement, ast.Assign) and getattr(statement.targets[0], "id", None) == name:
            return np.array(ast.literal_eval(ast.unparse(statement.value).replace("np.nan", "None")), float)
    raise KeyError(name)


def filardo():
    """The growth of industrial production, and of the leading indicator less its mean."""
    folder = importlib.resources.files("statsmodels") / "tsa" / "regime_switching" / "tests" / "results"
    table = pd.read_csv(folder / "mar_filardo.csv")
    return np.array(table["dlip"]), np.array(table["dmdlleading"])
