"""The linear Gaussian models and Kalman's filter."""

from filtrax.models.linear.continuous import ContinuousLinear
from filtrax.models.linear.method import Kalman
from filtrax.models.linear.model import LinearGaussian

__all__ = ["ContinuousLinear", "Kalman", "LinearGaussian"]
