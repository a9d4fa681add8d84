"""Approximations that each family carries out in its own way."""

from typing import Any, ClassVar

from filtrax.core.model import Method, Model
from filtrax.core.recursion import Recursion


class MaxProduct(Method):
    """Viterbi-type estimates: the exact recursions with a maximum in place of each sum.

    Pass it as `method=` for an `HMM`, a `ContinuousTimeHMM` or a `FractionalHMM`. Its laws weight each state
    by the best path through it. They are not posterior probabilities, its `loglik` only scores the forecasts
    they make, and EM under it is biased and may lower that score.

    Example:
        These observations favour neither state. The best paths into the two have probabilities 0.3 and 0.45,
        where the sums over all paths are 0.35 and 0.65.

        >>> model = fx.HMM([0.5, 0.5], [[0.6, 0.4], [0.1, 0.9]], fx.emissions.Gaussian([0.0, 2.0], 1.0))
        >>> round(float(fx.filter(model, [1.0, 1.0], method=fx.MaxProduct()).filtered.probs[1, 0]), 3)
        0.4

    References:
        Deng (2011), *Measure Change and Filtering*, PhD thesis, University of Calgary, chapters 4 and 5.
    """

    serves_em: ClassVar[bool] = True

    @classmethod
    def suits(cls, model: Model) -> bool:
        return hasattr(model, "max_product")

    def recursion(self, model: Any) -> Recursion:
        return model.max_product()


class PlugIn(Method):
    """Quick, approximate filters for fractional noise, which take past estimates for the true states.

    Pass it as `method=` for a `FractionalLinear`, a `FractionalHMM` or a `Deterministic`. The filters
    understate their uncertainty, more so as the memory grows, and EM under them is biased.

    Example:
        The first step has no past to estimate, so it is exact.

        >>> model = fx.FractionalLinear(0.5, 1.0, 1.0, 1.0, memory=0.3, initial_mean=0.0, initial_var=1.0)
        >>> fx.filter(model, [2.0], method=fx.PlugIn()).filtered.mean.round(2)
        Array([1.], dtype=float32)

    References:
        Deng (2011), *Measure Change and Filtering*, PhD thesis, University of Calgary, sections 5.6, 6.3
        and 8.3.
    """

    serves_em: ClassVar[bool] = True

    @classmethod
    def suits(cls, model: Model) -> bool:
        return hasattr(model, "plug_in")

    def recursion(self, model: Any) -> Recursion:
        return model.plug_in()
