"""What a hidden Markov model's states emit. The leading axis of every parameter is the state."""

from filtrax.models.hmm.emissions.autoregressive import Autoregressive
from filtrax.models.hmm.emissions.base import Emission
from filtrax.models.hmm.emissions.counts import Categorical, Poisson
from filtrax.models.hmm.emissions.gaussian import Gaussian
from filtrax.models.hmm.emissions.independent import Independent
from filtrax.models.hmm.emissions.multivariate import MultivariateGaussian
from filtrax.models.hmm.emissions.student_t import StudentT
from filtrax.models.hmm.emissions.vector_autoregressive import VectorAutoregressive

BY_NAME: dict[str, type[Emission]] = {
    "gaussian": Gaussian,
    "autoregressive": Autoregressive,
    "multivariate_gaussian": MultivariateGaussian,
    "categorical": Categorical,
    "poisson": Poisson,
    "student_t": StudentT,
    "vector_autoregressive": VectorAutoregressive,
    "independent": Independent,
}


def emission_class(emission: str | type[Emission]) -> type[Emission]:
    if isinstance(emission, type) and issubclass(emission, Emission):
        return emission
    if isinstance(emission, str) and emission in BY_NAME:
        return BY_NAME[emission]
    raise ValueError(
        f"emission is {emission!r}, but it must be an Emission class or one of {', '.join(BY_NAME)}"
    )
