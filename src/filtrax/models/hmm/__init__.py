"""Hidden Markov models."""

from filtrax.models.hmm.continuous import ContinuousTimeHMM
from filtrax.models.hmm.model import HMM
from filtrax.models.hmm.running import running_statistics

__all__ = ["HMM", "ContinuousTimeHMM", "running_statistics"]
