"""The method that runs the Kalman family's and the hidden chains' recursions as associative scans."""

from typing import Any, ClassVar

from filtrax.core.model import Method, Model
from filtrax.core.parallel import InParallel
from filtrax.core.recursion import Recursion
from filtrax.kalman.parallel import ParallelKalman
from filtrax.models.hmm.base import HiddenChain
from filtrax.models.hmm.markov_autoregression import MarkovAutoregression
from filtrax.models.hmm.parallel import ParallelChain, ParallelScaled
from filtrax.models.linear.method import Kalman

# Joining two stretches takes the cube of this, in time and in memory.
_MOST_STATES = 256


class Parallel(Method):
    """The exact filter as an associative scan, so that one long series can fill a GPU. Pass it as `method=`.

    It suits `LinearGaussian`, `ContinuousLinear`, `ARIMA`, `Structural`, `HMM`, `ContinuousTimeHMM` and
    `MarkovAutoregression`. The answers are those of the default method, but the filter, the smoother,
    Viterbi's path, the likelihood and its gradient take `O(log T)` dependent steps in place of `T`. They do
    several times the arithmetic, so on a CPU the default is quicker.

    Example:
        >>> model = fx.LinearGaussian.local_level(1469.0, 15099.0)
        >>> print(f"{fx.loglik(model, fx.datasets.nile(), method=fx.Parallel()):.1f}")
        -632.5

    References:
        Särkkä and García-Fernández (2021), Temporal parallelization of Bayesian smoothers, *IEEE Transactions
        on Automatic Control* 66, 299-306.
        Hassan, Särkkä and García-Fernández (2021), Temporal parallelization of inference in hidden Markov
        models, *IEEE Transactions on Signal Processing* 69, 4875-4887.
    """

    serves_em: ClassVar[bool] = True

    @classmethod
    def suits(cls, model: Model) -> bool:
        return Kalman.suits(model) or isinstance(model, HiddenChain | MarkovAutoregression)

    def recursion(self, model: Any) -> Recursion:
        if not Kalman.suits(model):
            lags = model.lags if isinstance(model, MarkovAutoregression) else 0
            if (count := model.states ** (lags + 1)) > _MOST_STATES:
                what = "histories" if lags else "states"
                raise ValueError(
                    f"this model has {count:,} {what}, but Parallel takes at most {_MOST_STATES}, since its "
                    "work grows as their cube; leave method out"
                )
        return model.recursion()

    def runner(self, model: Any) -> InParallel:
        if isinstance(model, HiddenChain):
            return ParallelScaled()
        return ParallelChain() if isinstance(model, MarkovAutoregression) else ParallelKalman()
