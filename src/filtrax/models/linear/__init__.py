"""The linear Gaussian model and Kalman's filter."""

from filtrax.models.linear.model import Kalman, LinearGaussian

__all__ = ["Kalman", "LinearGaussian"]
