"""A few common factors behind many series."""

from filtrax.models.factors.model import DynamicFactor

__all__ = ["DynamicFactor"]
