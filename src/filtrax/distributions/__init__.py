"""The laws that verbs return."""

from filtrax.core.distribution import Distribution
from filtrax.distributions.categorical import Categorical
from filtrax.distributions.chi import ChiMixture
from filtrax.distributions.custom import Custom
from filtrax.distributions.gridded import Gridded
from filtrax.distributions.mixture import Mixture
from filtrax.distributions.normal import MultivariateNormal, Normal
from filtrax.distributions.poisson import Poisson
from filtrax.distributions.student_t import StudentT
from filtrax.distributions.von_mises import VonMises
from filtrax.distributions.weighted import Particles

__all__ = [
    "Categorical",
    "ChiMixture",
    "Custom",
    "Distribution",
    "Gridded",
    "Mixture",
    "MultivariateNormal",
    "Normal",
    "Particles",
    "Poisson",
    "StudentT",
    "VonMises",
]
