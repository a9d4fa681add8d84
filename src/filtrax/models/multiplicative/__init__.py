"""Comte, Genon-Catalot and Kessler's multiplicative Kalman filter."""

from filtrax.models.multiplicative.model import Multiplicative

__all__ = ["Multiplicative"]
