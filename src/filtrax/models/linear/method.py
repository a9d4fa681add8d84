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
    """Kalman's filter in a chosen numerical form, for the `method=` of a linear Gaussian model.

    With no method given, the filter is factored in float32 and not in float64.

    Args:
        factored: Whether to carry square roots of the covariances. That is slower, keeps twice the digits
            after a wide prior, and cannot turn indefinite.

    Example:
        >>> model = fx.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
        >>> fx.filter(model, [2.0], method=fx.Kalman(factored=False)).filtered.mean.round(2)
        Array([1.], dtype=float32)

    References:
        Kalman (1960), A new approach to linear filtering and prediction problems, *Journal of Basic
        Engineering* 82, 35-45.
        Durbin and Koopman (2012), *Time Series Analysis by State Space Methods*, section 6.3.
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
