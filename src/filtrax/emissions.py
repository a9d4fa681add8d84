"""What a hidden Markov model's states emit. The leading axis of every parameter is the state."""

from filtrax.models.hmm.emissions import Autoregressive, Emission, Gaussian

__all__ = ["Autoregressive", "Emission", "Gaussian"]
