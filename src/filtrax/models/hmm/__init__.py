"""Hidden Markov models."""

from filtrax.models.hmm.model import HMM

__all__ = ["HMM"]
