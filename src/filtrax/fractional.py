"""Fractional differencing, fractional noise, and the bank of states that carries its memory."""

from filtrax.models.long_memory.bank import memory_bank
from filtrax.models.long_memory.operators import difference, integrate, noise, weights

__all__ = ["difference", "integrate", "memory_bank", "noise", "weights"]
