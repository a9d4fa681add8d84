"""Derrode and Pieczynski's switching model, which can be filtered exactly."""

from filtrax.models.switching.model import Switching

__all__ = ["Switching"]
