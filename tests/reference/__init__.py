"""Simulated series with answers from quadrature, dense algebra or enumeration, not from any recursion."""

import json
from pathlib import Path

import numpy as np


def cases(name):
    """Each case's constructor arguments, its series and its expected values."""
    loaded = json.loads((Path(__file__).parent / f"{name}.json").read_text())
    return [(case["model"], np.array(case["y"], float), case["expected"]) for case in loaded]


def assert_matches(result, expected, tolerance):
    """Keys such as `smoothed_mean` name an attribute of a law."""
    for key, value in expected.items():
        found = result
        for part in key.split("_"):
            found = getattr(found, part)
        np.testing.assert_allclose(found, value, rtol=0, atol=tolerance, err_msg=key)
