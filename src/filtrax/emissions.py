"""What a hidden Markov model's states emit. The leading axis of every parameter is the state."""

from filtrax.models.hmm.emissions import (
    Autoregressive,
    Categorical,
    Emission,
    Gaussian,
    Independent,
    MultivariateGaussian,
    Poisson,
    StudentT,
    VectorAutoregressive,
)

__all__ = [
    "Autoregressive",
    "Categorical",
    "Emission",
    "Gaussian",
    "Independent",
    "MultivariateGaussian",
    "Poisson",
    "StudentT",
    "VectorAutoregressive",
]
