"""Models in fractional noise: chapters 5 to 8 of Deng's thesis, exact and in linear time."""

from filtrax.models.long_memory.deterministic import Deterministic
from filtrax.models.long_memory.hmm import FractionalHMM
from filtrax.models.long_memory.linear import FractionalLinear

__all__ = ["Deterministic", "FractionalHMM", "FractionalLinear"]
