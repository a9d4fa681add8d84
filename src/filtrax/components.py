"""The parts of a structural model. Add them up with `+`."""

from filtrax.models.structured.components import (
    ARMA,
    Component,
    Cycle,
    DriftingRegression,
    FractionalNoise,
    Noise,
    Regression,
    Seasonal,
    Trend,
)

__all__ = [
    "ARMA",
    "Component",
    "Cycle",
    "DriftingRegression",
    "FractionalNoise",
    "Noise",
    "Regression",
    "Seasonal",
    "Trend",
]
