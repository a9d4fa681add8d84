"""The ensemble Kalman filter, in Andrews's square-root form.

With `S = L L'` the innovation's covariance and `R = C C'` the noise's, the mean moves by Kalman's gain, and
the deviations from it by `cov(x, y) inv(L') inv(L + C)`. That gives them Kalman's covariance with no further
random numbers. No matrix is square in the state's size.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from filtrax.core import draws, linalg
from filtrax.core.angles import marks, nearest
from filtrax.core.arrays import as_float, float_type, is_concrete, log, sqrt
from filtrax.core.derivatives import with_no_derivative
from filtrax.core.distribution import Distribution
from filtrax.core.markov import (
    MarkovModel,
    first_law,
    has_laws,
    move_law,
    sample_each,
    seen_law,
    state_template,
    trait_of,
    varies_with,
)
from filtrax.core.model import Method
from filtrax.core.parameters import require_count, require_shape, unwrapped
from filtrax.core.protocols import Residuals
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.core.shell import require_key
from filtrax.core.status import Fault
from filtrax.distributions.independent import Independent
from filtrax.distributions.normal import LOG_2PI, MultivariateNormal, gaussian
from filtrax.distributions.weighted import Particles
from filtrax.distributions.wrapped import wrapped
from filtrax.methods.drawing import redrawn, values_read
from filtrax.methods.localisation import Localisation

_NO_GRADIENT = (
    "Ensemble's gradient goes through the draws, and those of {} are not known to have one; give "
    "Custom(..., reparameterised=True) if its draw for a key is continuous in all that it depends on, or fit "
    "with using=IteratedFiltering()"
)


class Ensemble(Method):
    """The ensemble Kalman filter, for a real state with too many components for particles.

    Pass it as `method=`. It moves `count` simulated states, its members, and corrects them by their own
    covariance with the observation. It needs no density: only a sampler of the start and the transition,
    and the observation's mean and variance or, failing those, its sampler. As `count` grows it tends to
    Kalman's filter on a linear Gaussian model; on any other it remains an approximation.

    The log-likelihood takes each observation as Gaussian given the past. For one key it is a smooth function
    of the parameters if the draws are, so that `fit` needs no special optimiser. There is no smoother.

    Args:
        count: The number of members.
        key: A random key. The same key gives the same answer.
        inflation: After each observation, the members' deviations from their mean are multiplied by this.
            It makes up for the variance that a small ensemble misses. By default it is `1 + 1 / count`.
        localisation: A `Localisation`, which lets an observation act only on the components near it.

    Example:
        >>> model = fx.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
        >>> fx.filter(model, [2.0], method=fx.Ensemble(10_000, jax.random.key(0))).filtered.mean.round(1)
        Array([1.], dtype=float32)

    References:
        Evensen (1994), Sequential data assimilation with a nonlinear quasi-geostrophic model using Monte
        Carlo methods to forecast error statistics, *Journal of Geophysical Research* 99, 10143-10162.
        Whitaker and Hamill (2002), Ensemble data assimilation without perturbed observations, *Monthly
        Weather Review* 130, 1913-1924.
    """

    count: int = eqx.field(static=True, converter=unwrapped)
    key: PRNGKeyArray
    inflation: Float[Array, ""] | float | None = None
    localisation: Localisation | None = None

    def __check_init__(self) -> None:
        require_count("count", self.count, 2)
        require_key(self.key)
        inflation = as_float(1 + 1 / self.count if self.inflation is None else self.inflation, "inflation")
        require_shape("inflation", inflation, ())
        if is_concrete(inflation) and not 1 <= float(inflation) < np.inf:
            raise ValueError(
                f"inflation is {self.inflation!r}, but it must be a factor of at least 1, such as 1.05"
            )
        object.__setattr__(self, "inflation", inflation)
        if not isinstance(self.localisation, Localisation | None):
            raise ValueError(
                f"localisation is {self.localisation!r}, but it must be Localisation(radius, states), which "
                "says where each component lies"
            )

    @classmethod
    def suits(cls, model: Any) -> bool:
        return has_laws(model) and ((x := state_template(model)).dtype.kind == "f" or x.ndim > 0)

    def recursion(self, model: MarkovModel) -> "EnsembleRecursion":
        like = state_template(model)
        if like.dtype.kind != "f":
            raise ValueError(
                f"initial_law draws {like.dtype}, but Ensemble's corrections are not whole numbers; make the "
                "state real, or use method=Particle(count, key)"
            )
        x = jnp.zeros(like.shape, float_type(model))
        seen = functools.partial(seen_law, model, t=jnp.int32(0))
        size = math.prod(model.observation_shape)
        described = issubclass(trait_of(type, seen, x), Distribution)
        if described and not varies_with(lambda x: seen(x).mean, x):
            raise ValueError(
                f"the mean of this {type(model).__name__}'s observation does not depend on the state, so "
                "Ensemble would learn nothing from it; use method=Particle(count, key)"
            )
        if not described and self.localisation is None and self.count <= 2 * size:
            raise ValueError(
                f"count is {self.count}, too few to estimate the noise of {size} observed components from "
                f"draws; raise it well past {2 * size}, or have observation_law give one of fx.distributions"
            )
        tapers = None if self.localisation is None else self.localisation._tapers(size, x.size, x.dtype)
        return EnsembleRecursion(model, self, tapers, _constant_factor(model, x), described)

    def _redrawn(self, draw: Int[Array, ""]) -> Self:
        return redrawn(self, draw)


class _Expected(NamedTuple):
    """What the members say of an observation."""

    mean: Float[Array, " m"]
    deviations: Float[Array, "count m"]
    cov: Float[Array, "m m"]
    """With the noise."""
    noise: Float[Array, " m"] | Float[Array, "m m"]


class _Innovation(NamedTuple):
    loglik: Float[Array, ""]
    scores: Float[Array, " m"]
    """Each component's standardised error, given those before it."""


class EnsembleRecursion(Recursion, Residuals):
    """The belief is the members, with the count leading."""

    model: MarkovModel
    settings: Ensemble
    tapers: tuple[Float[Array, "m n"], Float[Array, "m m"]] | None
    process_factor: Float[Array, "n n"] | None
    described: bool = eqx.field(static=True)
    """Whether the observation's law has moments. If not, each member draws an observation."""

    @property
    def traits(self) -> Traits:
        remedy = (
            "a member may have been corrected to a state that the model's laws do not allow, or the "
            "observation's covariance may be singular"
        )
        return Traits(exact=False, advice=((Fault.NOT_FINITE, remedy),))

    def start(self) -> Float[Array, "count ..."]:
        rows = jnp.arange(self.settings.count, dtype=jnp.int32)
        return self._drawn("initial_law", lambda _: first_law(self.model), self._key(0, 0), rows)

    def update(self, members: Float[Array, "count ..."], data: StepData) -> tuple[Array, _Innovation]:
        expected = self._expected(members, data.time)
        y = data.y.ravel()
        present = ~jnp.isnan(y)
        y = nearest(jnp.where(present, y, 0), expected.mean, marks(self.model._angles, y.shape))
        error = jnp.where(present, y - expected.mean, 0)
        # A component with no variance moves nothing. It is either certain or impossible.
        used = present & (linalg.diagonal(expected.cov) != 0)
        lower = _cholesky(expected.cov, used)
        scores = solve_triangular(lower, jnp.where(used, error, 0), lower=True)
        densities = jnp.where(
            used,
            -(scores**2 + LOG_2PI) / 2 - jnp.log(linalg.diagonal(lower)),
            log((error == 0).astype(y.dtype)),
        )

        states = members.reshape(len(members), -1)
        deviations = states - states.mean(0)
        seen = jnp.where(used, expected.deviations, 0)
        cross = linalg.matmul(seen.T, deviations) / (len(members) - 1)
        if self.tapers is not None:
            cross *= self.tapers[0]
        shrunk = solve_triangular(lower + _noise_factor(expected.noise, used), seen.T, lower=True)
        weights = solve_triangular(lower, scores[:, None] - shrunk, lower=True, trans="T")
        states += linalg.matmul(weights.T, cross)
        growth = jnp.where(present.any(), jnp.asarray(self.settings.inflation, states.dtype) - 1, 0)
        states += growth * (states - states.mean(0))
        return states.reshape(members.shape), _Innovation(densities.sum(), scores)

    def predict(self, members: Float[Array, "count ..."], data: StepData) -> Float[Array, "count ..."]:
        law_of = functools.partial(move_law, self.model, t=data.time, y=data.y)
        key = self._key(data.time, 1)
        if self.process_factor is None:
            return self._drawn("transition_law", law_of, key, members)
        noise = linalg.matmul(draws.normal(key, members.shape, members.dtype), self.process_factor.T)
        return jax.vmap(lambda x: law_of(x).mean)(members).astype(members.dtype) + noise

    def evidence(self, innovation: _Innovation, data: StepData) -> Evidence:
        return Evidence(innovation.loglik)

    def state_law(self, members: Float[Array, "count ..."]) -> Distribution:
        return Particles(members, jnp.full(len(members), 1 / len(members), members.dtype))

    def observation_law(self, members: Float[Array, "count ..."], data: StepData) -> Distribution:
        expected = self._expected(members, data.time)
        shape = data.y.shape
        if len(shape) > 1:
            raise NotImplementedError("Ensemble forecasts a scalar or a vector; flatten the observation")
        return wrapped(gaussian(expected.mean, expected.cov, shape), self.model._angles, shape)

    def residuals(self, forward: Forward) -> Float[Array, "time ..."]:
        y = forward.data.y
        return jnp.where(jnp.isnan(y), jnp.nan, forward.innovations.scores.reshape(y.shape))

    def _expected(self, members: Float[Array, "count ..."], time: Array) -> _Expected:
        law_of = functools.partial(seen_law, self.model, t=time)
        if self.described:
            means = jax.vmap(lambda x: law_of(x).mean)(members).reshape(len(members), -1)
            noise = _mean_over(lambda x: _noise(law_of(x)), members)
        else:
            means = self._drawn("observation_law", law_of, self._key(time, 2), members)
            means = means.reshape(len(members), -1)
            noise = jnp.zeros_like(means[0])
        means, noise = means.astype(members.dtype), noise.astype(members.dtype)
        means = nearest(means, means[0], marks(self.model._angles, means.shape[1:]))
        deviations = means - means.mean(0)
        cov = linalg.gram(deviations.T) / (len(members) - 1)
        if self.tapers is not None:
            cov *= self.tapers[1]
        return _Expected(
            means.mean(0), deviations, cov + (noise if noise.ndim == 2 else jnp.diag(noise)), noise
        )

    def _drawn(self, name: str, law_of: Callable[[Array], Any], key: PRNGKeyArray, rows: Array) -> Array:
        kind, smooth = trait_of(lambda law: (type(law), _is_reparameterised(law)), law_of, rows[0])
        if issubclass(kind, MultivariateNormal):  # as one batch, each row would factorise the covariance
            found = jax.vmap(lambda row, key: law_of(row).sample(key))(rows, jax.random.split(key, len(rows)))
        else:
            found = sample_each(law_of, key, rows)
        found = found.astype(float_type(self.model))
        if smooth:
            return found
        causes = values_read(lambda: law_of(rows[0]).sample(key))
        return with_no_derivative(found, causes, _NO_GRADIENT.format(name))

    def _key(self, time: Array | int, purpose: int) -> PRNGKeyArray:
        return draws.fold_in(self.settings.key, 4 * time + purpose)


def _constant_factor(model: MarkovModel, x: Float[Array, "..."]) -> Float[Array, "n n"] | None:
    """That of a Gaussian transition's covariance, if it can be found once for all steps."""
    time = jnp.int32(0)
    if model._reacts or trait_of(type, move_law, model, x, time) is not MultivariateNormal:
        return None
    if varies_with(lambda x: move_law(model, x, time).cov, x) or varies_with(
        lambda time: move_law(model, x, time).cov, time
    ):
        return None
    return linalg.cholesky(linalg.symmetric(move_law(model, x, time).cov)).astype(x.dtype)


def _is_reparameterised(law: Any) -> bool:
    if isinstance(law, Independent):
        return all(map(_is_reparameterised, law.parts))
    return bool(getattr(law, "reparameterised", False))


def _noise(law: Any) -> Float[Array, " m"] | Float[Array, "m m"]:
    """The variances if they say it all, else the covariance."""
    if isinstance(law, Independent) or not law.mean.ndim:
        return jnp.ravel(law.var)
    return linalg.symmetric(law.cov)


def _mean_over(function: Callable[[Array], Array], members: Float[Array, "count ..."]) -> Array:
    return jax.vmap(function)(members).mean(0) if varies_with(function, members[0]) else function(members[0])


def _cholesky(cov: Float[Array, "m m"], kept: Bool[Array, " m"]) -> Float[Array, "m m"]:
    """That of the kept rows and columns, with the identity's in place of the others."""
    return jnp.linalg.cholesky(jnp.where(linalg.outer(kept, kept), cov, jnp.eye(len(cov), dtype=cov.dtype)))


def _noise_factor(noise: Float[Array, " m"] | Float[Array, "m m"], used: Bool[Array, " m"]) -> Array:
    if noise.ndim == 1:
        return jnp.diag(sqrt(jnp.where(used, noise, 0)))
    noisy = used & (linalg.diagonal(noise) != 0)
    return jnp.where(noisy, _cholesky(noise, noisy), 0)
