"""What the Gaussian emissions share when their mean is a regression, on lags or on inputs."""

import abc
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from filtrax.core import control, linalg
from filtrax.core.arrays import namespace, ratio
from filtrax.core.distribution import Distribution
from filtrax.core.guessing import weighted_regression
from filtrax.core.model import Origin
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import replace
from filtrax.core.series import typical_variance
from filtrax.models.hmm.emissions.built_in import BuiltIn
from filtrax.models.hmm.emissions.clusters import memberships, random_spells
from filtrax.models.hmm.emissions.regime_forecast import forecast_lagged

# Every row counts a little in every state, so a small cluster still has a sensible line.
POOLED = 0.3


class Regression(NamedTuple):
    """Products of the centred regressors `z = (1, lags, inputs)` and of the origin's residual `e`."""

    zz: Float[Array, "states terms terms"]
    ez: Float[Array, "states p terms"]
    ee: Float[Array, "states p p"]


class Regressive(BuiltIn):
    """Its first parameter is the intercept, and any `coefficients` are those of the lags."""

    @abc.abstractmethod
    def _errors(self, y: Array, past: Array, origin: "Regressive") -> tuple[Array, Array, Array]:
        """The step's weight, one or zero; `y` less the origin's mean; and its square. With no `slopes`."""

    @abc.abstractmethod
    def _precisions(self) -> Float[Array, "states p p"]:
        """Up to a common factor."""

    @abc.abstractmethod
    def _with_noise_fitted(self, squares: Array, cases: Array, free: Any, floor: Array) -> Self: ...

    @abc.abstractmethod
    def _guessed_fields(self, lines: Array, variances: Array) -> dict[str, Array]:
        """Each state's own parameters, from its line and each component's variance."""

    def _at(self, u: Float[Array, " inputs"] | None) -> Self:
        if self.slopes is None or u is None:
            return self
        shifted = getattr(self, self._intercept) + linalg.matvec(self.slopes, u)
        shared = not self.observation_shape and len(shifted) == 1
        return replace(self, **{self._intercept: shifted[0] if shared else shifted}, slopes=None)

    def _increments(self, y: Array, past: Array, u: Array | None, origin: Origin) -> Any:
        if not self._is_regression:
            return self.increments(y, past, origin)
        weight, error, square = self._at(u)._errors(y, past, origin.model._at(u))
        values = jnp.concatenate([past.ravel(), past.ravel()[:0] if u is None else u])
        z = jnp.concatenate([jnp.ones(1, y.dtype), jnp.where(weight > 0, values - self._centre(origin), 0)])
        return Regression(weight * linalg.outer(z, z)[None], error[..., None] * z, square)

    def _regressed(self, sums: Regression, free: Any, origin: Origin, floor: Array) -> Self:
        """One generalised least-squares problem in all the free coefficients together."""
        states = len(sums.ez)
        centre = self._centre(origin)
        values = {name: getattr(self, name) for name in self._line_names}
        moves = jnp.concatenate(
            [jnp.broadcast_to(getattr(free, n), v.shape).ravel() for n, v in values.items()]
        )
        ends = np.cumsum([value.size for value in values.values()])[:-1]

        def centred(emission: Regressive) -> Float[Array, "states p terms"]:
            """Its parameters, as they act on the centred regressors."""
            lines = emission._lines(states)
            return lines.at[..., 0].add(linalg.matvec(lines[..., 1:], centre))

        def unpacked(unknowns: Array) -> Regressive:
            parts = jnp.split(jnp.where(moves, unknowns, 0), ends)
            change = replace(
                self, **{n: part.reshape(v.shape) for (n, v), part in zip(values.items(), parts, strict=True)}
            )
            return change._offset_for(change._lines(states)[..., 1:], free, centre)

        # The last axis of a state's design is the unknown that makes each change.
        design = jax.vmap(lambda u: centred(unpacked(u)), out_axes=3)(
            jnp.eye(len(moves), dtype=sums.ez.dtype)
        )
        current = centred(jax.tree.map(jnp.subtract, self, origin.model))
        precisions = jnp.broadcast_to(self._precisions(), sums.ee.shape)
        weighted = jnp.einsum("kab,kbiu->kaiu", precisions, design, precision="highest")
        normal = jnp.einsum("kaiu,kij,kajv->uv", weighted, sums.zz, design, precision="highest")
        products = jax.vmap(linalg.matmul)
        slope = (weighted * (sums.ez - products(current, sums.zz))[..., None]).sum((0, 1, 2))
        step = unpacked(linalg.solve_psd(normal, slope[:, None])[:, 0])

        change = current + centred(step)
        squares = linalg.symmetric(sums.ee - products(2 * sums.ez - products(change, sums.zz), change.mT))
        moved = replace(self, **{name: value + getattr(step, name) for name, value in values.items()})
        return moved._with_noise_fitted(squares, sums.zz[:, 0, 0], free, floor)

    def _for_scales(self, anchor: Self, free: Any, centre: Array, spread: Array) -> Self:
        if self.slopes is None or anchor.slopes is None:
            return self
        change = (self.slopes - anchor.slopes) / spread
        return replace(self, slopes=anchor.slopes + change)._offset_for(change, free, centre)

    def _offset_for(self, change: Float[Array, "states *p columns"], free: Any, centre: Array) -> Self:
        """With the free intercepts undoing, at `centre`, a change in the coefficients."""
        name = self._intercept
        shift = linalg.matvec(change, centre).reshape(len(change), *self.observation_shape)
        return replace(
            self,
            **{name: getattr(self, name) - jnp.where(getattr(free, name), self.fitted_to(name, shift), 0)},
        )

    def _drawn_series(self, key: PRNGKeyArray, states: Int[Array, " time"], u: Array | None) -> Array:
        """Lags before the data are the first state's own mean, or zero if it has a unit root or worse."""
        plain = replace(self, slopes=None)
        shape = len(states), *self.observation_shape
        nothing = jnp.zeros((self.lags, *shape[1:]), getattr(self, self._intercept).dtype)
        shocks = (plain.given(nothing) if self.lags else plain).sample(key, states)
        shocks = shocks.reshape(len(states), -1)
        size = shocks.shape[1]
        lines = self._lines(self._rows)
        lines = lines[states % len(lines)]
        intercepts = lines[..., 0]
        coefficients, slopes = jnp.split(lines[..., 1:], [self.lags * size], -1)
        if u is not None:
            effects = linalg.matvec(slopes, u[: len(states), None])
            shocks += effects
            intercepts += effects
        if not self.lags:
            return shocks.reshape(shape)

        def advance(past: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            y = given[0] + linalg.matvec(given[1], past)
            return jnp.concatenate([y, past[:-size]]), y

        pull = jnp.eye(size, dtype=lines.dtype) - coefficients[0].reshape(size, -1, size).sum(1)
        if size == 1:
            mean = ratio(intercepts[0], jnp.maximum(pull[0], 0))
        else:
            mean = jnp.where(jnp.linalg.det(pull) > 0, jnp.linalg.solve(pull, intercepts[0]), 0)
        return control.scan(advance, jnp.tile(mean, self.lags), (shocks, coefficients))[1].reshape(shape)

    def _another_start(self, y: Array, u: Array | None, states: int, key: PRNGKeyArray) -> Self:
        return self.another_start(y, states, key) if u is None else self._guessed(y, u, states, key)

    def _guessed(self, y: Array, u: Array | None, states: int, key: PRNGKeyArray | None) -> Self:
        fields = self._guessed_fields(*guess_lines(y, u, states, self.lags, key))
        return replace(
            self, **{n: self.fitted_to(n, v) for n, v in fields.items() if getattr(self, n) is not None}
        )

    @property
    def _intercept(self) -> str:
        return next(iter(self.ranks))

    @property
    def _is_regression(self) -> bool:
        return self.lags > 0 or self.slopes is not None

    @property
    def _line_names(self) -> list[str]:
        names = self._intercept, "coefficients", "slopes"
        return [name for name in names if getattr(self, name, None) is not None]

    @property
    def _rows(self) -> int:
        """The number of states, or one if they share the whole line."""
        return max(len(jnp.atleast_1d(getattr(self, name))) for name in self._line_names)

    def _lines(self, states: int) -> Float[Array, "states p terms"]:
        size = int(np.prod(self.observation_shape))
        blocks = []
        for name in self._line_names:
            value = jnp.atleast_1d(getattr(self, name))
            value = value.swapaxes(1, 2) if value.ndim == 4 else value  # a vector's lags
            block = value.reshape(len(value), size, -1)
            blocks.append(jnp.broadcast_to(block, (states, *block.shape[1:])))
        return jnp.concatenate(blocks, -1)

    def _centre(self, origin: Origin) -> Float[Array, " terms-1"]:
        lags = jnp.tile(origin.level.ravel(), self.lags)
        return lags if self.slopes is None else jnp.concatenate([lags, origin.centre])


class Lagging(Regressive):
    """One with lags, whose law is known only `given` them."""

    def compensated(self, anchor: Self, free: Any, level: Array) -> Self:
        change = (self._lines(self._rows) - anchor._lines(self._rows))[..., 1 : 1 + self.lags * level.size]
        return self._offset_for(change, free, jnp.tile(level.ravel(), self.lags))

    def law(self) -> Distribution:
        raise NotImplementedError("an autoregression's law depends on its lags: use given(past).law()")

    def sample(self, key: PRNGKeyArray, state: Int[Array, ""]) -> Array:
        raise NotImplementedError("an autoregression's draw depends on its lags: use given(past).sample()")

    def sample_series(self, key: PRNGKeyArray, states: Int[Array, " time"]) -> Array:
        return self._drawn_series(key, states, None)

    def forecast(self, probs: Array, transitions: Array, past: Array) -> Distribution:
        return self._forecast(probs, transitions, past, None)

    def statistics(self, y: Array, past: Array, origin: Origin) -> Regression:
        return self._increments(y, past, None, origin)

    def maximise(self, sums: Regression, free: Any, origin: Origin, floor: Array) -> Self:
        return self._regressed(sums, free, origin, floor)

    def _forecast(self, probs: Array, transitions: Array, past: Array, u: Array | None) -> Distribution:
        return forecast_lagged(self, probs, transitions, past, u)


@numpy_or_jit
def guess_lines(
    y: Float[Array, "time ..."],
    u: Float[Array, "time m"] | None,
    states: int,
    lags: int,
    key: PRNGKeyArray | None,
) -> tuple[Float[Array, "states p terms"], Float[Array, "states p"]]:
    """A line and its variances for each cluster of the pooled line's residuals, or for random spells."""
    xp = namespace(y)
    table = y.reshape(len(y), -1)
    padded = xp.pad(table, ((lags, 0), (0, 0)), constant_values=np.nan)
    columns = [padded[lags - lag : len(padded) - lag] for lag in range(1, lags + 1)]
    z = xp.concatenate([*columns, table[:, :0] if u is None else u], 1)
    residuals = weighted_regression(table, z, xp.ones_like(table[:, 0]))[2]
    clusters = memberships(residuals, states, key)
    if key is not None:
        clusters = random_spells(clusters, key)
    lines = []
    variances = []
    for weights in ((1 - POOLED) * clusters + POOLED / states).T:
        intercepts, slopes, errors = weighted_regression(table, z, weights)
        counted = xp.where(xp.isnan(errors), 0, weights[:, None])
        lines.append(xp.concatenate([intercepts[:, None], slopes], 1))
        variances.append(ratio((counted * xp.nan_to_num(errors) ** 2).sum(0), counted.sum(0)))
    return xp.stack(lines), xp.maximum(xp.stack(variances), typical_variance(table) / 100)
