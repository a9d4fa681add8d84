"""Choosing the form of Kalman's filter."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx

from filtrax.core.model import Method, Model
from filtrax.kalman.recursion import KalmanRecursion
from filtrax.kalman.steady_state import SteadyState
from filtrax.models.linear.assembled import Assembled
from filtrax.models.linear.continuous import ContinuousLinear
from filtrax.models.linear.model import LinearGaussian


class Kalman(Method):
    """Kalman's filter in a chosen form. By default it is factored in float32 and not in float64.

    The factored form is slower, keeps twice the digits after a wide prior, and cannot turn indefinite.
    """

    factored: bool = eqx.field(static=True)
    serves_em: ClassVar[bool] = True

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, LinearGaussian | ContinuousLinear | Assembled)

    def recursion(self, model: LinearGaussian | ContinuousLinear | Assembled) -> KalmanRecursion:
        return dataclasses.replace(model.recursion(), factored=self.factored)

    def runner(self, model: Any) -> SteadyState:
        return SteadyState()
