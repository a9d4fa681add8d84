"""The laws that verbs return."""

from filtrax.core.distribution import Distribution
from filtrax.distributions.categorical import Categorical
from filtrax.distributions.mixture import Mixture
from filtrax.distributions.normal import MultivariateNormal, Normal
from filtrax.distributions.poisson import Poisson
from filtrax.distributions.student_t import StudentT

__all__ = ["Categorical", "Distribution", "Mixture", "MultivariateNormal", "Normal", "Poisson", "StudentT"]
