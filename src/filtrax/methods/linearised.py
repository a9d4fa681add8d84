"""The extended and unscented filters and smoothers.

Both replace each nonlinear mean by a straight line around the present Gaussian belief, then take Kalman's
step. They differ in the line: the tangent, or the regression through a few sigma points, whose misfit is
added to the noise. The smoother is Kalman's too, on the lines that the filter used.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.angles import marks, nearest
from filtrax.core.arrays import epsilon, float_type, ratio, sqrt
from filtrax.core.distribution import Distribution
from filtrax.core.markov import (
    MarkovModel,
    first_law,
    has_laws,
    move_law,
    seen_law,
    state_template,
    trait_of,
    varies_with,
)
from filtrax.core.model import Method
from filtrax.core.protocols import Checked, Imputer, PathSampler, Residuals, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.distributions.normal import MultivariateNormal, Normal
from filtrax.distributions.wrapped import wrapped
from filtrax.kalman.recursion import KalmanRecursion
from filtrax.kalman.steps import Gaussian, Innovation, System

Line = tuple[Float[Array, "m n"], Float[Array, " m"], Float[Array, "m m"]]
"""A slope, an intercept, and the covariance of the line's misfit."""


class _Linearising(eqx.Module):
    _offers: ClassVar[tuple[type, ...]] = Smoother, PathSampler

    @classmethod
    def suits(cls, model: Any) -> bool:
        """Every law must be Gaussian, with a covariance that does not depend on the state."""
        if not has_laws(model):
            return False
        template = state_template(model)
        t = jnp.int32(0)
        x = jnp.zeros(template.shape, template.dtype)
        laws = functools.partial(move_law, model), functools.partial(seen_law, model)
        kinds = {
            trait_of(type, functools.partial(first_law, model)),
            *(trait_of(type, law, x, t) for law in laws),
        }
        return kinds <= {Normal, MultivariateNormal} and not varies_with(
            lambda x: [_moments(law(x, t))[1] for law in laws], x
        )

    def recursion(self, model: MarkovModel) -> "LinearisedRecursion":
        mean, cov = _moments(first_law(model))
        start = Gaussian(mean, cov)
        factored = float_type(model) != jnp.float64
        kalman = KalmanRecursion(
            {}, {}, start, factored, state_template(model).shape, model.observation_shape
        )
        _, noise = _moments(move_law(model, mean.reshape(kalman.state_shape), jnp.int32(0)))
        return LinearisedRecursion(model, kalman, self, jax.lax.stop_gradient(sqrt(linalg.diagonal(noise))))

    @abc.abstractmethod
    def line(self, function: Callable[[Array], Array], belief: Gaussian, scale: ArrayLike = 0.0) -> Line:
        """`scale` is each state's process noise, as a standard deviation."""


class Extended(_Linearising, Method):
    """The extended Kalman filter and smoother, for models with additive Gaussian noise.

    Pass it as `method=`. Each nonlinear mean is replaced by its tangent at the present estimate, found by
    automatic differentiation. It is exact for a linear model; otherwise its error is not known.

    Example:
        >>> model = fx.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
        >>> fx.filter(model, [2.0], method=fx.Extended()).filtered.mean.round(2)
        Array([1.], dtype=float32)

    References:
        Särkkä (2013), *Bayesian Filtering and Smoothing*, chapters 5 and 9.
    """

    def line(self, function: Callable[[Array], Array], belief: Gaussian, scale: ArrayLike = 0.0) -> Line:
        slope = jax.jacfwd(function)(belief.mean)
        value = function(belief.mean)
        return slope, value - linalg.matvec(slope, belief.mean), jnp.zeros((len(value),) * 2, value.dtype)


class Unscented(_Linearising, Method):
    """The unscented Kalman filter and smoother, for models with additive Gaussian noise.

    Pass it as `method=`. Each nonlinear mean is replaced by its regression through a few sigma points, whose
    misfit is added to the noise. They lie `sqrt(max(3, states))` deviations out, so that no weight is
    negative. It is exact for a linear model; otherwise its error is not known.

    Example:
        >>> model = fx.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
        >>> fx.filter(model, [2.0], method=fx.Unscented()).filtered.mean.round(2)
        Array([1.], dtype=float32)

    References:
        Julier and Uhlmann (2004), Unscented filtering and nonlinear estimation, *Proceedings of the IEEE* 92,
        401-422.
    """

    def line(self, function: Callable[[Array], Array], belief: Gaussian, scale: ArrayLike = 0.0) -> Line:
        size = len(belief.mean)
        reach = math.sqrt(max(3, size))
        lower, pivots = linalg.ldl(belief.cov)
        # A direction with no variance still needs its slope, or the covariance's rounding would grow.
        eps = epsilon(pivots)
        least = eps ** (1 / 3) * jnp.asarray(scale, pivots.dtype) + eps ** (2 / 3) * jnp.abs(belief.mean)
        least = jax.lax.stop_gradient(least)
        std = jnp.where(pivots > least**2, sqrt(pivots), least)
        moves = reach * ((jnp.tril(lower, -1) + jnp.eye(size, dtype=lower.dtype)) * std).T
        centre = function(belief.mean)
        up, down = (jax.vmap(function)(belief.mean + sign * moves) for sign in (1, -1))
        along = ratio((up - down) / (2 * reach), std[:, None])
        slope = linalg.solve_unit_lower(lower.T[::-1, ::-1], along[::-1])[::-1].T
        share = jnp.where(pivots > least**2, 1, ratio(pivots, least**2))
        bends = share[:, None] * ((up + down) / 2 - centre)
        shift = bends.sum(0) / reach**2
        misfit = linalg.gram((bends - shift).T) / reach**2 + max(1 - size / reach**2, 0) * linalg.outer(
            shift, shift
        )
        return slope, centre + shift - linalg.matvec(slope, belief.mean), misfit


def _moments(law: Any) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """NaN for a covariance that is not positive semi-definite, which a factorisation would quietly mend."""
    cov = linalg.symmetric(law.cov) if isinstance(law, MultivariateNormal) else law.var.reshape(1, 1)
    given = jax.lax.stop_gradient(cov)
    mended = jnp.abs(linalg.gram(linalg.cholesky(given)) - given).max()
    return law.mean.ravel(), jnp.where(mended > epsilon(cov) ** (1 / 3) * jnp.abs(given).max(), jnp.nan, cov)


class LinearisedRecursion(Recursion, Smoother, PathSampler, Residuals, Imputer):
    model: MarkovModel
    kalman: KalmanRecursion
    method: _Linearising
    scale: Float[Array, " n"]

    @property
    def traits(self) -> Traits:
        return Traits(exact=False)

    def start(self) -> Gaussian:
        return self.kalman.start()

    def update(self, belief: Gaussian, data: StepData) -> tuple[Gaussian, Innovation]:
        return self.kalman.update(belief, self._linearised(data, belief, None))

    def predict(self, belief: Gaussian, data: StepData) -> Gaussian:
        return self.kalman.predict(belief, self._linearised(data, None, belief))

    def evidence(self, innovations: Innovation, data: StepData) -> Evidence:
        return self.kalman.evidence(innovations, data)

    def record(self, belief: Gaussian) -> Gaussian:
        return self.kalman.record(belief)

    def state_law(self, belief: Gaussian) -> Distribution:
        return self.kalman.state_law(belief)

    def observation_law(self, belief: Gaussian, data: StepData) -> Distribution:
        law = self.kalman.observation_law(belief, self._linearised(data, belief, None))
        return wrapped(law, self.model._angles, self.kalman.observation_shape)

    def residuals(self, forward: Forward) -> Float[Array, "time ..."]:
        return self.kalman.residuals(forward)

    def smooth(self, forward: Forward) -> Checked:
        return self.kalman.smooth(self._as_linear(forward))

    def impute(self, forward: Forward) -> Checked:
        found = self.kalman.impute(self._as_linear(forward))
        law = jax.vmap(lambda law: wrapped(law, self.model._angles, self.kalman.observation_shape))(
            found.value
        )
        return found._replace(value=law)

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Array:
        return self.kalman.sample_paths(self._as_linear(forward), key, count)

    def _as_linear(self, forward: Forward) -> Forward:
        return forward._replace(
            data=jax.vmap(self._linearised)(forward.data, forward.predicted, forward.filtered)
        )

    def _linearised(self, data: StepData, predicted: Gaussian | None, filtered: Gaussian | None) -> StepData:
        """The step's data, with the linear system's observation half, transition half, or both."""
        now: dict[str, Any] = dict.fromkeys(System._fields)
        y = data.y
        if predicted is not None:
            marked = marks(self.model._angles, (y.size,))
            slope, offset, cov = self._line(
                functools.partial(seen_law, self.model), data.time, predicted, marked
            )
            factor = linalg.cholesky(cov)
            now.update(observation=slope, observation_offset=offset, observation_cov=cov)
            now.update(observation_factor=factor, noiseless=(linalg.diagonal(factor) == 0).any())
            y = nearest(y.ravel(), linalg.matvec(slope, predicted.mean) + offset, marked).reshape(y.shape)
        if filtered is not None:
            slope, offset, cov = self._line(
                functools.partial(move_law, self.model), data.time, filtered, np.array(False)
            )
            now.update(transition=slope, transition_offset=offset, process_cov=cov)
            now.update(process_factor=linalg.cholesky(cov))
        return data._replace(y=y, coefficients=now)

    def _line(self, law_of: Callable[..., Any], time: Array, belief: Gaussian, angles: np.ndarray) -> Line:
        """A law's mean as a line, with the law's own covariance added to the misfit."""

        def moments(x: Array) -> tuple[Array, Array]:
            return _moments(law_of(x.reshape(self.kalman.state_shape), time))

        centre, cov = moments(belief.mean)
        slope, offset, misfit = self.method.line(
            lambda x: nearest(moments(x)[0], centre, angles), belief, self.scale
        )
        return slope, offset, cov.astype(misfit.dtype) + misfit
