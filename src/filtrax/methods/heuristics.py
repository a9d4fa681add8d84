"""Approximations that each family carries out in its own way."""

from typing import Any, ClassVar

from filtrax.core.model import Method, Model
from filtrax.core.recursion import Recursion


class MaxProduct(Method):
    """Viterbi-type estimates: the exact recursions with a maximum in place of each sum.

    Its laws weight each state by the best path through it. They are not posterior probabilities, its
    `loglik` only scores the forecasts they make, and EM under it is biased and may lower that score.
    """

    serves_em: ClassVar[bool] = True

    @classmethod
    def suits(cls, model: Model) -> bool:
        return hasattr(model, "max_product")

    def recursion(self, model: Any) -> Recursion:
        return model.max_product()


class PlugIn(Method):
    """The thesis's quick filters for fractional noise, which take past estimates for the true states.

    They understate their uncertainty, more so as the memory grows, and EM under them is biased.
    """

    serves_em: ClassVar[bool] = True

    @classmethod
    def suits(cls, model: Model) -> bool:
        return hasattr(model, "plug_in")

    def recursion(self, model: Any) -> Recursion:
        return model.plug_in()
