"""The dynamic factor model."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.arrays import as_float, is_concrete, namespace
from filtrax.core.constraints import Constraint, FlooredVariance
from filtrax.core.guessing import guessing_data, weighted_regression
from filtrax.core.model import ClosedFormEM, ColumnAxis, Model, Origin
from filtrax.core.numpy_or_jax import eigh, numpy_or_jit
from filtrax.core.parameters import parameter, require_count, require_shape
from filtrax.core.recursion import Forward
from filtrax.models.factors import dynamics, em
from filtrax.models.factors.recursion import FactorRecursion
from filtrax.models.linear import LinearGaussian

_MOST_PERSISTENCE = 0.98


class DynamicFactor(Model, ClosedFormEM):
    """Many series that move with a few stationary factors.

        y[t] = mean + loadings @ f[t] + N(0, diag(noise_var))
        f[t] = transition[0] @ f[t - 1] + transition[1] @ f[t - 2] + ... + N(0, I)

    The state is `f[t]`, followed by its lags. Any entries of `y` may be missing. `fit` runs EM, then L-BFGS.

    Args:
        loadings: Shaped `(series, factors)`.
        transition: Shaped `(lags, factors, factors)`, or one matrix.
        noise_var: One for each series.
        mean: One for each series; zero by default.
        anchors: For each factor a series, by default the first few. A fit holds that series' loadings on
            the later factors. With those at zero the factors are identified, up to their signs.

    Example:
        >>> model = fx.DynamicFactor([[1.0], [2.0]], [[0.0]], [1.0, 1.0])
        >>> fx.impute(model, [[1.0, None]]).mean.round(3)
        Array([[1., 1.]], dtype=float32)

    References:
        Banbura and Modugno (2014), Maximum likelihood estimation of factor models on datasets with arbitrary
        pattern of missing data, *Journal of Applied Econometrics* 29, 133-160.
    """

    loadings: Float[Array, "series k"] = parameter()
    transition: Float[Array, "lags k k"] = parameter()
    noise_var: Float[Array, " series"] = parameter("positive")
    mean: Float[Array, " series"] = parameter()
    anchors: tuple[int, ...] = eqx.field(static=True, default=())
    _begins_by_em: ClassVar[bool] = True

    def __init__(
        self,
        loadings: Any,
        transition: Any,
        noise_var: Any,
        mean: Any = None,
        anchors: Sequence[int] | None = None,
    ) -> None:
        self.loadings = as_float(loadings, "loadings")
        if self.loadings.ndim != 2 or 0 in self.loadings.shape:
            raise ValueError(f"loadings has shape {self.loadings.shape}, but it must be (series, factors)")
        series, count = self.loadings.shape
        transition = as_float(transition, "transition")
        self.transition = transition[None] if transition.ndim == 2 else transition
        self.noise_var = noise_var
        self.mean = np.zeros(series, self.loadings.dtype) if mean is None else mean  # type: ignore[assignment]
        rows = range(count) if anchors is None else anchors
        self.anchors = tuple(require_count("an anchor", row, 0) for row in rows)
        if len(set(self.anchors)) != count or len(self.anchors) != count or max(self.anchors) >= series:
            raise ValueError(
                f"anchors is {self.anchors}, but it must name {count} different series of the {series}"
            )

    @classmethod
    def from_data(cls, y: Any, factors: int = 1, lags: int = 1) -> Self:
        """A starting guess from the principal components, anchored on the series that best tell them apart.

        Args:
            y: Shaped `(time, series)`, in any units. Difference any series that trends.
            factors: How many.
            lags: The order of their autoregression.

        Returns:
            A model to hand to `fit`.
        """
        table = guessing_data(y).y
        factors, lags = require_count("factors", factors), require_count("lags", lags)
        if table.ndim != 2 or table.shape[1] <= factors:
            raise ValueError(
                f"y has shape {table.shape}, but {factors} factors need (time, series) with more series"
            )
        if len(table) < (least := (factors + 1) * (lags + 1) + 1):
            raise ValueError(
                f"y is too short: it has {len(table)} rows, and this DynamicFactor needs {least}"
            )
        anchors = list(range(factors))
        if is_concrete(table):
            values = np.asarray(table)
            if (still := np.nanmax(values, 0) == np.nanmin(values, 0)).any():
                raise ValueError(f"column {still.argmax()} of y is constant, so it has no variance to fit")
        loadings, wide, shock_cov, noise_var, mean = _principal_components(table, factors, lags)
        if is_concrete(table):
            clarity = np.asarray(loadings) / np.sqrt(np.asarray(noise_var))[:, None]
            anchors = scipy.linalg.qr(clarity.T, mode="r", pivoting=True)[1][:factors].tolist()
        return cls(*_identified(loadings, wide, shock_cov, tuple(anchors)), noise_var, mean, anchors)

    @property
    def _column_axes(self) -> dict[str, ColumnAxis]:
        return dict.fromkeys(("loadings", "noise_var", "mean"), ColumnAxis(0, None))

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self.loadings.shape[:1]

    def check_shapes(self) -> None:
        series, count = self.loadings.shape
        lags = max(self.transition.shape[0], 1) if self.transition.ndim == 3 else "lags"
        require_shape("transition", self.transition, (lags, count, count))
        require_shape("noise_var", self.noise_var, (series,))
        require_shape("mean", self.mean, (series,))

    def _check_together(self) -> None:
        if is_concrete(self.transition):
            matrix = dynamics.companion(dynamics.side_by_side(np.asarray(self.transition)))
            if (growth := np.abs(np.linalg.eigvals(matrix)).max()) >= 1:
                raise ValueError(
                    f"transition has a root of modulus {growth:.6g}, but the factors must be stationary"
                )

    def constraint_of(self, name: str) -> Constraint:
        # Factors that come to explain a series wholly would take the filter's digits with its noise.
        return FlooredVariance() if name == "noise_var" else super().constraint_of(name)

    def inert_entries(self, name: str) -> np.ndarray | bool:
        return name == "loadings" and dynamics.structural_zeros(self.loadings.shape, self.anchors)

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        if name == "transition":
            return 1.0
        # Not the noise alone, which may be next to nothing.
        unit = jnp.sqrt(self.noise_var + (self.loadings**2).sum(1) / 100)
        return unit[:, None] if name == "loadings" else unit

    def build(self) -> LinearGaussian:
        """The same model as a `LinearGaussian`."""
        general = self.recursion().in_general()
        system = general.system({})
        return LinearGaussian(
            system.transition,
            system.process_cov,
            system.observation,
            self.noise_var,
            *general.initial[:2],
            observation_offset=self.mean,
        )

    def recursion(self) -> FactorRecursion:
        wide = dynamics.side_by_side(self.transition)
        start = dynamics.start(wide, jnp.eye(len(wide), dtype=wide.dtype))
        return FactorRecursion(self.loadings, self.mean, self.noise_var, dynamics.companion(wide), start)

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        return self.build().sample(key, steps)

    def expect(self, recursion: FactorRecursion, forward: Forward, origin: Origin) -> em.Statistics:
        return em.expect(recursion, forward)

    def maximise(self, statistics: Any, free: Any, origin: Origin, floor: Array) -> Self:
        return em.maximise(self, statistics, free, floor)


_identified = numpy_or_jit(dynamics.identified)


@numpy_or_jit
def _principal_components(y: Float[Array, "time series"], count: int, lags: int) -> tuple[Array, ...]:
    """Loadings, coefficients side by side, the shocks' covariance, the noises' variances and the means."""
    xp = namespace(y)
    mean, spread = xp.nanmean(y, 0), xp.nanstd(y, 0)
    standard = xp.nan_to_num((y - mean) / spread)
    vectors = eigh(linalg.gram(standard.T))[1][:, ::-1][:, :count]
    scores = linalg.matmul(standard, vectors)
    scores /= xp.maximum(scores.std(0), 1e-3)
    present = (~xp.isnan(y)).astype(y.dtype)
    loadings = linalg.matmul(standard.T, scores) / xp.maximum(linalg.matmul(present.T, scores**2), 1)
    misses = ((standard - linalg.matmul(scores, loadings.T)) ** 2 * present).sum(0) / present.sum(0)
    _, slopes, _ = weighted_regression(scores[1:], scores[:-1], xp.ones_like(scores[1:, 0]))
    # The factors have unit variance, so a matrix that stretches no vector is stable.
    slopes /= xp.maximum(xp.sqrt(eigh(linalg.gram(slopes))[0][-1]) / _MOST_PERSISTENCE, 1)
    shock_cov = xp.eye(count, dtype=y.dtype) - linalg.gram(slopes)
    wide = xp.pad(slopes, ((0, 0), (0, (lags - 1) * count)))
    return spread[:, None] * loadings, wide, shock_cov, xp.maximum(misses, 0.05) * spread**2, mean
