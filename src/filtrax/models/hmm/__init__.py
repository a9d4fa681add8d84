"""Hidden Markov models."""

from filtrax.models.hmm.continuous import ContinuousTimeHMM
from filtrax.models.hmm.markov_autoregression import MarkovAutoregression
from filtrax.models.hmm.model import HMM
from filtrax.models.hmm.running import running_statistics

__all__ = ["HMM", "ContinuousTimeHMM", "MarkovAutoregression", "running_statistics"]
