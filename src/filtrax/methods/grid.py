"""Filtering a scalar state on a grid.

The filter's two integrals are taken by the trapezoid rule, whose error for smooth densities falls faster
than any power of the spacing. So a grid is either very accurate or plainly inadequate, and the status
says which way: mass leaves its range, or a density is narrower than its spacing.
"""

import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.arrays import (
    as_float,
    epsilon,
    float_type,
    is_concrete,
    is_faint,
    log,
    ratio,
    reweighed,
)
from filtrax.core.derivatives import with_no_derivative
from filtrax.core.distribution import Distribution
from filtrax.core.markov import (
    MarkovModel,
    first_law,
    has_laws,
    move_law,
    require_densities,
    state_template,
    varies_with,
)
from filtrax.core.model import Method
from filtrax.core.parameters import require_count, require_share, unwrapped
from filtrax.core.paths import best_path
from filtrax.core.protocols import Decoder, Imputer, PathSampler, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.core.status import Fault, first_of, flag
from filtrax.core.time_loops import at_last_time, scan_before_last
from filtrax.distributions.categorical import draw_label
from filtrax.distributions.gridded import Gridded, trapezoid_widths
from filtrax.methods.observing import log_evidence, mixed_law, require_no_reaction, with_fixed_edges

# The squared weights of a Gaussian two thirds of the spacing wide sum to this; the rule then errs by 3e-4.
_MOST_CONCENTRATION = 0.42
# The same width, as the second difference of its logarithm and as its overlap with itself one point along.
_MOST_CURVATURE = 2.25
_LEAST_OVERLAP = 0.75
_FINER = 512, 1024, 2048
_WIDENING = 4


@jax.tree_util.register_static
class _Count(int):
    """No leaf of a pytree, so that a transform does not trace it."""


@jax.tree_util.register_static
class _Default(_Count):
    """A count that the user did not choose."""


@jax.tree_util.register_static
class _Wide(_Count):
    """A count to spread over more than the model's range."""


class Grid(Method):
    """Filtering by quadrature, for any model with a scalar, continuous state. Pass it as `method=`.

    It is deterministic and differentiable, and a step costs `points ** 2`. For smooth densities its error
    falls faster than any power of the spacing. The status fails if a density is too narrow for the spacing.

    Args:
        points: An increasing array, or a count to spread evenly over the model's `state_range()`. If it is
            not given, a call outside `jit` that fails with 256 tries again with more.
        tolerance: The status fails if one step loses more than this share of the mass off the grid.

    Example:
        >>> model = fx.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
        >>> fx.filter(model, [2.0], method=fx.Grid(np.linspace(-8, 8, 65))).filtered.mean.round(2)
        Array([1.], dtype=float32)

    References:
        Kitagawa (1987), Non-Gaussian state-space modeling of nonstationary time series, *Journal of the
        American Statistical Association* 82, 1032-1041.
    """

    points: Any = _Default(256)
    tolerance: float = eqx.field(static=True, default=1e-4, converter=unwrapped)
    _offers: ClassVar[tuple[type, ...]] = Smoother, PathSampler, Decoder

    def __check_init__(self) -> None:
        require_share("tolerance", self.tolerance)
        if isinstance(self.points, _Count):
            return
        if np.isscalar(self.points):
            object.__setattr__(self, "points", _Count(require_count("points", self.points, 3)))
            return
        object.__setattr__(self, "points", points := as_float(self.points, "points"))
        ordered = not is_concrete(points) or (
            points.ndim == 1 and (np.diff(points) > 0).all() & np.isfinite(points).all()
        )
        if points.ndim != 1 or len(points) < 3 or not ordered:
            raise ValueError(
                "points must be a count, or a vector of at least three finite, increasing values"
            )

    @classmethod
    def suits(cls, model: Any) -> bool:
        return has_laws(model) and (x := state_template(model)).shape == () and x.dtype.kind == "f"

    def recursion(self, model: MarkovModel) -> "GridRecursion":
        require_densities(model, "Grid")
        points = self._spread(model).astype(float_type(model))
        time = jnp.int32(0)
        varying = model._reacts or varies_with(
            lambda t: move_law(model, points[0], t).log_prob(points[1]), time
        )
        return GridRecursion(model, points, None if varying else _kernel(model, points, time), self.tolerance)

    def _spread(self, model: MarkovModel) -> Float[Array, " points"]:
        if not isinstance(self.points, int):
            return self.points
        low, high = model.state_range()
        margin = (_WIDENING - 1) * (high - low) / 2 if isinstance(self.points, _Wide) else 0
        return jnp.linspace(low - margin, high + margin, int(self.points))

    def _finer(self) -> list["Grid"]:
        counts = (*_FINER, _Wide(_FINER[-1])) if isinstance(self.points, _Default) else ()
        return [Grid(count, self.tolerance) for count in counts]


def _kernel(model: MarkovModel, points: Array, t: Array, y: Array | None = None) -> tuple[Array, Array]:
    """The probability of moving from each point to each point's cell, and the share each row gets wrong."""
    densities = jax.vmap(lambda x: _log_densities(move_law(model, x, t, y), points))(points)
    kernel = jnp.exp(densities) * trapezoid_widths(points)
    rows = jax.lax.stop_gradient(kernel)
    mass = rows.sum(1)
    # Where the transition is steep, the laws of neighbouring points leave gaps between them.
    apart = jnp.sqrt(rows[1:] * rows[:-1]).sum(1) < _LEAST_OVERLAP * jnp.sqrt(mass[1:] * mass[:-1])
    alone = jnp.pad(apart[1:] & apart[:-1], 1)
    return kernel, jnp.where(alone, 1, jnp.abs(1 - mass))


def _on_sharp_peaks(weights: Float[Array, " points"]) -> Float[Array, ""]:
    """The weight on peaks narrower than the spacing."""
    left = weights[:-2]
    middle = weights[1:-1]
    right = weights[2:]
    peak = (middle >= left) & (middle >= right) & ((left > 0) == (right > 0))  # not the edge of a support
    return jnp.where(peak & (middle**2 > math.exp(_MOST_CURVATURE) * left * right), middle, 0).sum()


def _nears_underflow(
    predicted: Float[Array, " points"], filtered: Float[Array, " points"]
) -> Bool[Array, ""]:
    """Whether the posterior reaches where the prediction is cut off. Later data may need the rest."""
    return jnp.where(is_faint(predicted), filtered, 0).sum() > epsilon(predicted)


def _log_densities(law: Any, points: Array) -> Float[Array, " points"]:
    return jax.vmap(with_fixed_edges(law).log_prob)(points)


class GridRecursion(Recursion, Smoother, PathSampler, Decoder, Imputer):
    """The belief is the weights, and the mass that the step to them lost."""

    model: MarkovModel
    points: Float[Array, " points"]
    constant_kernel: tuple[Float[Array, "points points"], Float[Array, " points"]] | None
    tolerance: float = eqx.field(static=True)

    @property
    def traits(self) -> Traits:
        inputs = self.model._series_inputs
        ties = (
            "" if inputs is None or inputs.dt is None else "; if two times are the same, use another method"
        )
        advice = (
            (
                Fault.CAPACITY,
                "the state has left the grid, or its transition is too narrow or too steep for the spacing; "
                f"give Grid wider or more points{ties}",
            ),
            (
                Fault.PRECISION,
                "the posterior is narrower than the grid's spacing, so give Grid more points; "
                "or it lies so far from the prediction that the weights underflow",
            ),
            (Fault.IMPOSSIBLE, "at least, it has at every point of the grid"),
        )
        return Traits(drops_mass=True, advice=advice)

    def start(self) -> tuple[Array, Array]:
        weights = jnp.exp(_log_densities(first_law(self.model), self.points)) * trapezoid_widths(self.points)
        return ratio(weights, weights.sum()), jnp.abs(1 - weights.sum())

    def prepare(self, data: StepData) -> tuple[Array, Array]:
        return log_evidence(self.model, self.points, data.y, data.time), data.time

    def update(
        self, belief: tuple[Array, Array], prepared: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Evidence]:
        weights, lost = belief
        densities, time = prepared
        joint, top = reweighed(weights, densities)
        filtered = ratio(joint, joint.sum())
        # Weight on an end point shows data pulling the state beyond it, unless the state cannot go there.
        dropped = jnp.maximum(lost, (filtered[jnp.array([0, -1])] * self._open_ends(time)).sum())
        narrow = ((filtered**2).sum() > _MOST_CONCENTRATION) | (_on_sharp_peaks(filtered) > self.tolerance)
        spoilt = narrow | _nears_underflow(weights, filtered)
        fault = first_of(flag(dropped > self.tolerance, Fault.CAPACITY), flag(spoilt, Fault.PRECISION))
        return (filtered, lost), Evidence(top + jnp.log(joint.sum()), fault, jax.lax.stop_gradient(dropped))

    def predict(self, belief: tuple[Array, Array], data: StepData) -> tuple[Array, Array]:
        kernel, leaks = self._kernel_at(data)
        moved = linalg.vecmat(belief[0], kernel)
        return ratio(moved, moved.sum()), (belief[0] * leaks).sum()

    def state_law(self, belief: tuple[Array, Array]) -> Distribution:
        return Gridded(self.points, belief[0])

    def observation_law(self, belief: tuple[Array, Array], data: StepData) -> Distribution:
        return mixed_law(self.model, self.points, belief[0], data.time)

    def smooth(self, forward: Forward) -> Gridded:
        def step_back(following: Array, record: Any) -> tuple[Array, Array]:
            filtered, predicted, data = record
            smoothed = filtered * linalg.matvec(self._kernel_at(data)[0], ratio(following, predicted))
            return smoothed / smoothed.sum(), smoothed / smoothed.sum()

        filtered = forward.filtered[0]
        last = at_last_time(forward.data, filtered)
        records = filtered, forward.predicted[0][1:], forward.data
        weights = scan_before_last(forward.data, step_back, last, records, last)
        return jax.vmap(Gridded, (None, 0))(self.points, weights)

    def impute(self, forward: Forward) -> Distribution:
        require_no_reaction(self.model)
        law_at = functools.partial(mixed_law, self.model, self.points)
        return jax.vmap(law_at)(self.smooth(forward).weights, forward.data.time, forward.data.y)

    def viterbi(self, forward: Forward) -> Array:
        widths = jnp.log(trapezoid_widths(self.points))
        densities, _ = jax.vmap(self.prepare)(forward.data)
        path = best_path(
            log(self.start()[0]) - widths,
            densities,
            lambda data: log(self._kernel_at(data)[0]) - widths,
            forward.data,
        )
        return self._values(path)

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Array:
        def step_back(following: Array, record: Any) -> tuple[Array, Array]:
            filtered, data, uniform = record
            chosen = draw_label(self._kernel_at(data)[0].T[following] * filtered, uniform)
            return chosen, chosen

        filtered = forward.filtered[0]
        uniform = jax.random.uniform(key, (len(filtered), count), filtered.dtype)
        last = draw_label(*at_last_time(forward.data, (filtered, uniform)))
        records = filtered, forward.data, uniform
        return self._values(scan_before_last(forward.data, step_back, last, records, last).T)

    def _values(self, chosen: Int[Array, "..."]) -> Array:
        return with_no_derivative(self.points[chosen], self.model, "a path on a grid has no derivative")

    def _kernel_at(self, data: StepData) -> tuple[Array, Array]:
        return self.constant_kernel or _kernel(self.model, self.points, data.time, data.y)

    def _open_ends(self, time: Array) -> Array:
        ends = self.points[jnp.array([0, -1])]
        inner = self.points[jnp.array([1, -2])]
        return (
            jax.vmap(lambda x, beyond: move_law(self.model, x, time).log_prob(beyond))(ends, 2 * ends - inner)
            > -jnp.inf
        )
