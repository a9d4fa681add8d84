"""The laws that verbs return, and that a model of your own is written in."""

from filtrax.core.distribution import Distribution
from filtrax.distributions.binomial import Binomial, NegativeBinomial
from filtrax.distributions.categorical import Categorical
from filtrax.distributions.chi import ChiMixture
from filtrax.distributions.custom import Custom
from filtrax.distributions.gridded import Gridded
from filtrax.distributions.independent import Independent
from filtrax.distributions.mixture import Mixture
from filtrax.distributions.normal import MultivariateNormal, Normal
from filtrax.distributions.poisson import Poisson
from filtrax.distributions.positive import Gamma, LogNormal
from filtrax.distributions.student_t import StudentT
from filtrax.distributions.uniform import Uniform
from filtrax.distributions.von_mises import VonMises
from filtrax.distributions.weighted import Particles

__all__ = [
    "Binomial",
    "Categorical",
    "ChiMixture",
    "Custom",
    "Distribution",
    "Gamma",
    "Gridded",
    "Independent",
    "LogNormal",
    "Mixture",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Particles",
    "Poisson",
    "StudentT",
    "Uniform",
    "VonMises",
]
