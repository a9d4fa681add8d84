"""What a hidden Markov model's states emit. The leading axis of every parameter is the state."""

from filtrax.models.hmm.emissions import (
    Autoregressive,
    Categorical,
    Emission,
    Gaussian,
    MultivariateGaussian,
    Poisson,
    StudentT,
)

__all__ = [
    "Autoregressive",
    "Categorical",
    "Emission",
    "Gaussian",
    "MultivariateGaussian",
    "Poisson",
    "StudentT",
]
