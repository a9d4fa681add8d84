"""Vector Gaussian emissions."""

import warnings
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.arrays import is_concrete, namespace, ratio, to_numpy
from filtrax.core.constraints import Constraint, FlooredVariance
from filtrax.core.control import shortcut_on_cpu
from filtrax.core.guessing import guessing_data
from filtrax.core.joint_constraints import FlooredCovariance, least_multiple
from filtrax.core.model import Origin
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import optional_parameter, parameter, replace
from filtrax.core.regression import Moments, covariance_update
from filtrax.core.series import typical_variance
from filtrax.distributions.normal import LOG_2PI, MultivariateNormal
from filtrax.models.hmm.emissions.clusters import means_and_variances
from filtrax.models.hmm.emissions.regression import Regressive, guess_lines


class MultivariateGaussian(Regressive):
    """A normal vector in each state: `y[t] ~ N(mean[state], cov[state])`. Any components may be missing.

    A parameter is shared by all states if its first axis has length one.

    Args:
        mean: `(states, p)`.
        cov: `(states, p, p)`, or `(states, p)` for the variances of a diagonal one.
        slopes: `(states, p, inputs)`. If given, `slopes[state] @ inputs[t]` is added to the mean.

    Example:
        >>> emission = fx.emissions.MultivariateGaussian([[0, 0], [5, 5]], [[1, 2], [3, 4]])
        >>> emission.law().cov[1].tolist()
        [[3.0, 0.0], [0.0, 4.0]]
    """

    mean: Float[Array, "states p"] = parameter()
    cov: Float[Array, "states p *p"] = parameter("covariance")
    slopes: Float[Array, "states p inputs"] | None = optional_parameter()
    ranks: ClassVar[dict[str, tuple[int, ...]]] = {"mean": (1,), "cov": (2, 1)}

    def __post_init__(self) -> None:
        cov = to_numpy(self.cov, "cov") if is_concrete(self.cov) else np.zeros(0)
        if (
            cov.ndim == 2
            and len(cov) > 1
            and np.array_equal(cov, cov.T)
            and np.linalg.eigvalsh(cov)[0] > 1e-6 * cov.max()
        ):
            message = (
                "cov is read as each state's variances; to share it as one covariance matrix, pass [cov]"
            )
            warnings.warn(message, stacklevel=3)

    @classmethod
    def from_data(cls, y: Any, states: int, diagonal: bool = False, *, inputs: Any = None) -> Self:
        """A starting guess, from clusters of the observations.

        Args:
            y: One series shaped `(time, p)`, or a list of them.
            states: How many there are.
            diagonal: Whether the covariances are diagonal, and stay so in a fit.
            inputs: Regressors, with time leading. The guess then has `slopes`.
        """
        series, u, _ = guessing_data(y, inputs)
        if not u:
            return cls(*_guess(series, states, bool(diagonal), None))
        return cls(**_fields(*guess_lines(series, u[""], states, 0, None), bool(diagonal)))

    def another_start(self, y: Float[Array, "time p"], states: int, key: PRNGKeyArray) -> Self:
        mean, cov = _guess(y, states, self._is_diagonal, key)
        return replace(self, mean=self.fitted_to("mean", mean), cov=self.fitted_to("cov", cov))

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self.mean.shape[-1:]

    @property
    def least_variance(self) -> Float[Array, " p"]:
        return linalg.diagonal(self._full).min(0)

    def check_shapes(self) -> None:
        super().check_shapes()
        if any(size != self.mean.shape[1] for size in self.cov.shape[1:]):
            size = self.mean.shape[1]
            raise ValueError(
                f"cov has shape {self.cov.shape}, but mean has {size} components, "
                f"so it must be (states, {size}, {size}), or (states, {size}) if diagonal"
            )

    def constraint_of(self, name: str) -> Constraint:
        if name == "cov":
            return FlooredVariance() if self._is_diagonal else FlooredCovariance()
        return super().constraint_of(name)

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        std = jnp.sqrt(linalg.diagonal(self._full))
        return self.fitted_to("slopes", std[..., None]) if name == "slopes" else self.fitted_to("mean", std)

    def rejects(self, y: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        return jnp.isinf(y)

    def law(self) -> MultivariateNormal:
        return MultivariateNormal(self.mean, self._full)

    def sample(self, key: PRNGKeyArray, state: Int[Array, "..."]) -> Array:
        noise = jax.random.normal(key, (*state.shape, 1, *self.observation_shape), self.mean.dtype)
        return self.in_state("mean", state) + (
            linalg.cholesky(self._full)[state % len(self.cov)] * noise
        ).sum(-1)

    def evidence(self, y: Float[Array, " p"], past: Array) -> Float[Array, " states"]:
        present = ~jnp.isnan(y)
        error = jnp.where(present, y, 0) - self.mean
        if self._is_diagonal:
            return -jnp.where(present, error**2 / self.cov + jnp.log(self.cov) + LOG_2PI, 0).sum(-1) / 2

        def whole() -> Array:
            lower, pivots = jax.vmap(linalg.ldl)(self._full)
            whitener = jax.vmap(linalg.solve_unit_lower, (0, None))(lower, jnp.eye(len(y), dtype=y.dtype))
            terms = linalg.matvec(whitener, error[:, None]) ** 2 / pivots + jnp.log(pivots) + LOG_2PI
            return jnp.where(present.any(), -terms.sum(-1) / 2, 0)

        # Only a partly missing row needs factorisations of its own.
        return shortcut_on_cpu(present.all() == present.any(), whole, lambda: self.law().log_prob(y))

    def increments(self, y: Float[Array, " p"], past: Array, origin: Origin) -> tuple[Array, Array, Array]:
        weight, error, square = self._errors(y, past, origin.model)
        return jnp.broadcast_to(weight, error.shape[:1]), error, square

    def _errors(self, y: Float[Array, " p"], past: Array, origin: Any) -> tuple[Array, Array, Array]:
        """They are expected over what is missing."""
        present = ~jnp.isnan(y)
        mean, cov = jnp.broadcast_arrays(self.mean[..., None], self._full)
        error = jnp.where(present, jnp.nan_to_num(y) - mean[..., 0], 0)

        def impute(error: Array, cov: Array) -> tuple[Array, Array]:
            weights, left = linalg.regression_on(cov, present)
            return linalg.matvec(weights, error), left

        error, left = shortcut_on_cpu(
            present.all() == present.any(),
            lambda: (error, jnp.zeros_like(cov)),
            lambda: jax.vmap(impute)(error, cov),
        )
        error += self.mean - origin.mean
        parts = jnp.ones((), y.dtype), error, linalg.outer(error, error) + left
        return jax.tree.map(lambda part: jnp.where(present.any(), part, 0), parts)

    def maximise(self, sums: Any, free: Any, origin: Origin, floor: Array) -> Self:
        if self._is_regression:
            return self._regressed(sums, free, origin, floor)
        cases, first, second = sums
        precision = self._precisions()
        behind = first - cases[:, None] * (self.mean - origin.model.mean)
        moves = jnp.broadcast_to(free.mean, self.mean.shape)
        normal = jnp.where(
            linalg.outer(moves, moves), self.pooled("mean", cases[:, None, None] * precision), 0
        )
        slope = jnp.where(moves, self.pooled("mean", linalg.matvec(precision, behind[:, None])), 0)
        mean = self.mean + jax.vmap(linalg.solve_psd)(normal, slope[..., None])[..., 0]

        moments = Moments(jnp.ones_like(cases), cases[:, None, None], first[..., None], second)
        shift = jnp.broadcast_to(mean - origin.model.mean, first.shape)[..., None]
        squares = jax.vmap(Moments.residual_cov)(moments, shift)
        return replace(self, mean=mean)._with_noise_fitted(squares, cases, free, floor)

    def _precisions(self) -> Float[Array, "states p p"]:
        identity = jnp.eye(self.cov.shape[-1], dtype=self.cov.dtype)
        return jax.vmap(linalg.solve_psd, (0, None))(self._full, identity)

    def _with_noise_fitted(self, squares: Array, cases: Array, free: Any, floor: Array) -> Self:
        weight = self.pooled("cov", cases)[:, None, None]
        target = ratio(self.pooled("cov", squares), weight)
        if self._is_diagonal:
            variances = jnp.maximum(linalg.diagonal(target), jnp.minimum(floor, self.cov))
            return replace(self, cov=jnp.where(free.cov & (weight[:, 0] > 0), variances, self.cov))
        axis = None if isinstance(free.cov, bool) else 0
        cov = eqx.filter_vmap(covariance_update, in_axes=(0, 0, axis))(
            self.cov, self._floored(target, floor), free.cov
        )
        return replace(self, cov=jnp.where(weight > 0, cov, self.cov))

    def _guessed_fields(self, lines: Array, variances: Array) -> dict[str, Array]:
        return _fields(lines, variances, self._is_diagonal)

    @property
    def _is_diagonal(self) -> bool:
        return self.cov.ndim == self.mean.ndim

    @property
    def _full(self) -> Float[Array, "states p p"]:
        if self._is_diagonal:
            return self.cov[..., None] * jnp.eye(self.cov.shape[-1], dtype=self.cov.dtype)
        return linalg.symmetric(self.cov)

    def _floored(
        self, cov: Float[Array, "states p p"], floor: Float[Array, " p"]
    ) -> Float[Array, "states p p"]:
        """The likeliest covariance above the floor: in the floor's units, no eigenvalue is under one."""
        std = jnp.sqrt(jnp.where(floor > 0, floor, 1))
        values, vectors = jnp.linalg.eigh(cov / linalg.outer(std, std))
        least = jnp.minimum(least_multiple(self.cov, floor), 1)[:, None] * (floor > 0).all()
        lift = jax.vmap(linalg.gram)(
            std[:, None] * vectors * jnp.sqrt(jnp.maximum(least - values, 0))[:, None]
        )
        return cov + lift


@numpy_or_jit
def _guess(
    y: Float[Array, "time p"], states: int, diagonal: bool, key: PRNGKeyArray | None
) -> tuple[Array, Array]:
    y = y.reshape(len(y), -1)
    means, variances = means_and_variances(y, states, key, typical_variance(y))
    return means, as_cov(variances, diagonal)


@numpy_or_jit
def _fields(lines: Array, variances: Array, diagonal: bool) -> dict[str, Array]:
    return {"mean": lines[..., 0], "cov": as_cov(variances, diagonal), "slopes": lines[..., 1:]}


def as_cov(variances: Float[Array, "states p"], diagonal: bool) -> Float[Array, "states p *p"]:
    identity = namespace(variances).eye(variances.shape[1], dtype=variances.dtype)
    return variances if diagonal else variances[..., None] * identity
