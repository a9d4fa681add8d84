"""An exactly flat prior, by the augmented filter.

The diffuse states start at an unknown vector. Given it the model is proper, and every mean and innovation is
linear in it. So Kalman's filter runs once, for zero, and carries beside its mean the effect of each unknown.
The innovations are then a regression on the unknowns, which is solved only when a result is read. Nothing
rests on the first few observations alone, which slow harmonics or ramps leave all but collinear.

Adding a proper variance to a flat prior leaves it flat. One of the noise's size is added, so that no
innovation that bears on the unknowns is noiseless, and their effects fade even in an explosive model.

References:
    de Jong (1991), The diffuse Kalman filter, *Annals of Statistics* 19, 1073-1083.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from filtrax.core import control, linalg
from filtrax.core.arrays import epsilon, kahan_sum, nothing_lost, ratio, sqrt, take
from filtrax.core.chunks import in_blocks
from filtrax.core.derivatives import with_value
from filtrax.core.distribution import Distribution
from filtrax.core.linalg import matmul, outer
from filtrax.core.protocols import Forecaster, Marginalising
from filtrax.core.recursion import Evidence, Forward, StepData, Traits
from filtrax.core.status import Fault, flag
from filtrax.distributions.normal import LOG_2PI, gaussian
from filtrax.kalman import square_root, steps
from filtrax.kalman.diffuse_units import state_units
from filtrax.kalman.least_squares import LeastSquares, Solution, solve_each
from filtrax.kalman.recursion import KalmanRecursion, never_negative
from filtrax.kalman.steps import Gaussian, Innovation

_ROUNDINGS = 16
_ARRAYS_IN_A_SOLVE = 4


class Rows(NamedTuple):
    """What each component of an observation adds to the regression."""

    effect: Float[Array, "... d"]
    """Of the unknowns on its error."""
    sizes: Float[Array, "... d"]
    """The same, had nothing cancelled."""
    unexplained: Float[Array, "..."]
    """The part of its error that remains whatever the unknowns are."""


class Unknowns(NamedTuple):
    effect: Float[Array, "n d"]
    """On the state's mean."""
    regression: LeastSquares
    lost: Float[Array, "n d"] | None
    """In float32, what rounding has dropped from `effect`, whose steps shrink below it in a long series."""

    def has_faded(self, cov: Float[Array, "n n"]) -> Bool[Array, ""]:
        """Whether even the least well resolved direction no longer shows in the state."""
        seen = jnp.sqrt(outer(jnp.abs(linalg.diagonal(cov)), self.regression.sizes))
        return (jnp.abs(self.effect) <= epsilon(cov) ** 1.5 * seen).all()

    def no_rows(self, outputs: int) -> Rows:
        zeros = jnp.zeros((outputs, self.effect.shape[1]), self.effect.dtype)
        return Rows(zeros, zeros, zeros[:, 0])


class DiffuseRecursion(KalmanRecursion, Marginalising, Forecaster):
    marks: tuple[bool, ...] = eqx.field(static=True)

    @property
    def traits(self) -> Traits:
        remedy = "the diffuse states may be too nearly collinear over these times: centre any regressors, "
        remedy += "give more data or fewer states; " + dict(super().traits.advice)[Fault.PRECISION]
        return Traits(advice=((Fault.PRECISION, remedy),))

    def start(self) -> Gaussian:
        marks = np.array(self.marks)
        units = state_units(self.constant | self.varying)
        effect = jnp.diag(units)[:, marks]
        unknowns = Unknowns(effect, LeastSquares.empty(units[marks]), nothing_lost(effect))
        return self.in_form(
            Gaussian(self.initial.mean, self.initial.cov + linalg.gram(effect), None, unknowns)
        )

    def update(self, belief: Gaussian, data: StepData) -> tuple[Gaussian, Innovation]:
        updated, innovations = super().update(belief, data)
        observation = self.system(data.coefficients).observation
        before, regression, lost = belief.diffuse
        outputs = len(observation)
        sizes = matmul(jnp.abs(observation), jnp.abs(before))

        def condition(state: tuple[Array, LeastSquares], i: Any) -> tuple[tuple[Array, LeastSquares], Rows]:
            joint, regression = state
            innovation = take(innovations, i)
            rows = Rows(-joint[i], sizes[i], innovation.error)
            regression, unexplained = _added(regression, innovation, rows)
            joint += outer(innovation.gain, rows.effect)
            return (joint, regression), rows._replace(unexplained=unexplained)

        joint = jnp.concatenate([matmul(observation, before), jnp.zeros_like(before)])
        (joint, regression), rows = linalg.over_rows(condition, (joint, regression), outputs)
        effect, lost = kahan_sum(before, joint[outputs:], lost)
        # Times infinity, what rounding leaves in a state that was seen exactly would be infinite.
        residue = jnp.abs(effect) <= _ROUNDINGS * epsilon(effect) * jnp.abs(before)
        # A variance is lost in rounding long before its root is, so there too the effect must have cancelled.
        terms = jnp.abs(before) + matmul(jnp.abs(innovations.gain[:, outputs:]).T, sizes)
        cancelled = (effect != before) & (jnp.abs(effect) <= math.sqrt(epsilon(effect)) * terms)
        residue |= (linalg.diagonal(updated.cov) == 0)[:, None] & cancelled
        lost = None if lost is None else stop_gradient(jnp.where(residue, 0, lost))
        unknowns = Unknowns(with_value(effect, jnp.where(residue, 0, effect)), regression, lost)
        return updated._replace(diffuse=unknowns), innovations._replace(diffuse=rows)

    def predict(self, belief: Gaussian, data: StepData) -> Gaussian:
        system = self.system(data.coefficients)
        effect, regression, lost = belief.diffuse
        lost = None if lost is None else stop_gradient(system.moved(lost))
        unknowns = Unknowns(system.moved(effect), regression, lost)
        return super().predict(belief, data)._replace(diffuse=unknowns)

    def evidence(self, innovations: Innovation, data: StepData) -> Evidence:
        error = jnp.where(innovations.used, innovations.diffuse.unexplained, innovations.error)
        return super().evidence(innovations._replace(error=error), data)

    def remainder(self, belief: Gaussian) -> Evidence:
        solution = belief.diffuse.regression.solve()
        return Evidence(_remainder(solution), flag(solution.doubtful, Fault.PRECISION))

    def marginals(self, forward: Forward) -> tuple[Distribution, Distribution, Float[Array, " time"]]:
        regressions = forward.predicted.diffuse.regression, forward.filtered.diffuse.regression
        solutions = _solved(jax.tree.map(lambda a, b: jnp.concatenate([a[:1], b]), *regressions), forward)
        law = jax.vmap(
            lambda solution, belief: _law(solution, _columns(belief), belief.cov, self.state_shape)
        )
        predicted = law(take(solutions, slice(-1)), forward.predicted)
        filtered = law(take(solutions, slice(1, None)), forward.filtered)
        return predicted, filtered, jnp.diff(jax.vmap(_remainder)(solutions))

    def state_law(self, belief: Gaussian) -> Distribution:
        return _law(belief.diffuse.regression.solve(), _columns(belief), belief.cov, self.state_shape)

    def forecast(self, belief: Gaussian, ahead: StepData) -> tuple[Distribution, Distribution]:
        """With no more data, one solution of the regression serves every step."""
        solution = belief.diffuse.regression.solve()

        def step(belief: Gaussian, data: StepData) -> tuple[Gaussian, tuple[Distribution, Distribution]]:
            state = _law(solution, _columns(belief), self.record(belief).cov, self.state_shape)
            return self.predict(belief, data), (state, self._observed(solution, belief, data))

        return control.scan(step, belief, ahead)[1]

    def observation_law(self, belief: Gaussian, data: StepData) -> Distribution:
        return self._observed(belief.diffuse.regression.solve(), belief, data)

    def _observed(self, solution: Solution, belief: Gaussian, data: StepData) -> Distribution:
        system = self.system(data.coefficients)
        effect = belief.diffuse.effect
        given = self.record(steps.observe(belief, system))
        columns = _joined(matmul(system.observation, effect), given.mean)
        sizes = matmul(jnp.abs(system.observation), jnp.abs(effect))
        flat = solution.flat_part(columns, linalg.diagonal(given.cov), sizes)
        return _law(solution, columns, given.cov, self.observation_shape, flat)

    def residuals(self, forward: Forward) -> Float[Array, "time ..."]:
        def before_each(regression: LeastSquares, innovations: Innovation) -> LeastSquares:
            def add(regression: LeastSquares, i: Any) -> tuple[LeastSquares, LeastSquares]:
                innovation = take(innovations, i)
                return _added(regression, innovation, innovation.diffuse)[0], regression

            return linalg.over_rows(add, regression, len(innovations.error))[1]

        def score(solution: Solution, innovation: Innovation) -> Float[Array, ""]:
            row = _joined(innovation.diffuse.effect, innovation.error)[None]
            terms = solution.expand(row)[0]
            flat = solution.flat_part(row, innovation.var[None], innovation.diffuse.sizes[None])
            std = jnp.sqrt(jnp.where(innovation.used, innovation.var + (terms[:-1] ** 2).sum(), 1))
            return jnp.where(innovation.used & ~flat.any(), terms[-1] / std, jnp.nan)

        regressions = jax.vmap(before_each)(forward.predicted.diffuse.regression, forward.innovations)
        regressions, innovations = jax.tree.map(
            lambda leaf: jax.lax.collapse(leaf, 0, 2), (regressions, forward.innovations)
        )
        return jax.vmap(score)(_solved(regressions, forward), innovations).reshape(forward.data.y.shape)

    def run_backward(self, backward: Callable[[Forward], Any], forward: Forward) -> tuple[Any, Any]:
        """`backward` gives what is linear in the data, then what is free of it.

        The first gains a last axis: the effect of each unknown, and then its value at zero.
        """
        predicted, filtered, innovations = (
            part._replace(diffuse=None) for part in (forward.predicted, forward.filtered, forward.innovations)
        )

        def of_column(means: Array, errors: Array) -> PyTree:
            return backward(
                forward._replace(
                    predicted=predicted,
                    filtered=filtered._replace(mean=means),
                    innovations=innovations._replace(error=errors),
                )
            )

        errors = _joined(forward.innovations.diffuse.effect, innovations.error)
        return jax.vmap(of_column, -1, (-1, None))(_columns(forward.filtered), errors)

    def expansions(self, backward: Callable[[Forward], Any], forward: Forward) -> tuple[Any, Any]:
        """As `run_backward`, with the last axis holding weights on standard normals, and then the mean."""
        columns, rest = self.run_backward(backward, forward)
        return jax.tree.map(forward.final.diffuse.regression.solve().expand, columns), rest

    def laws_of(self, forward: Forward, means: Array, covs: Float[Array, "time n n"]) -> Distribution:
        solution = forward.final.diffuse.regression.solve()
        law = jax.vmap(lambda columns, cov, flat: _law(solution, columns, cov, self.state_shape, flat))
        return law(means, covs, _never_resolved(solution, forward))

    def observed_laws(self, forward: Forward, means: Array, covs: Array, lines: steps.Line) -> Distribution:
        solution = forward.final.diffuse.regression.solve()

        def law(line: steps.Line, columns: Array, cov: Array, filtered: Gaussian) -> Distribution:
            var = linalg.diagonal(linalg.congruence(line.slope, filtered.cov) + line.cov)
            sizes = matmul(jnp.abs(line.slope), jnp.abs(filtered.diffuse.effect))
            flat = solution.flat_part(matmul(line.slope, _columns(filtered)), var, sizes)
            columns = matmul(line.slope, columns).at[:, -1].add(line.offset)
            cov = never_negative(linalg.congruence(line.slope, cov) + line.cov)
            return _law(solution, columns, cov, self.observation_shape, flat)

        return jax.vmap(law)(lines, means, covs, forward.filtered)

    def draw(self, forward: Forward, key: PRNGKeyArray, count: int) -> Float[Array, "count time n"]:
        path_key, start_key = jax.random.split(key)
        columns, deviations = self.run_backward(
            lambda one: square_root.sample(one, self.system, path_key, count), forward
        )
        solution = forward.final.diffuse.regression.solve()
        terms = solution.expand(columns)
        normals = jax.random.normal(start_key, (count, sum(self.marks)), terms.dtype)
        shifts = matmul(normals, jax.lax.collapse(terms, 0, 2)[:, :-1].T).reshape(deviations.shape)
        unresolved = _never_resolved(solution, forward).any(-1)
        return jnp.where(unresolved, jnp.nan, terms[..., -1] + shifts + deviations)


def with_innovations(
    regression: LeastSquares, innovations: Innovation
) -> tuple[LeastSquares, Float[Array, " p"]]:
    """With one time's rows added; and the part of each error that is left unexplained."""

    def add(regression: LeastSquares, i: Any) -> tuple[LeastSquares, Array]:
        innovation = take(innovations, i)
        return _added(regression, innovation, innovation.diffuse)

    return linalg.over_rows(add, regression, len(innovations.error))


def _solved(problems: LeastSquares, forward: Forward) -> Solution:
    if forward.parallel is None:
        return solve_each(problems)
    numbers = _ARRAYS_IN_A_SOLVE * problems.spill[0].size
    return in_blocks(
        lambda _, __, some: (None, jax.vmap(LeastSquares.solve)(some)), None, problems, None, numbers
    )[1]


def _added(regression: LeastSquares, innovation: Innovation, rows: Rows) -> tuple[LeastSquares, Array]:
    std = sqrt(jnp.where(innovation.used, innovation.var, 0))
    weight = ratio(1, std)
    regression, rest = regression.add(weight * _joined(rows.effect, innovation.error), weight * rows.sizes)
    return regression, std * rest


def _joined(effect: Float[Array, "... d"], at_zero: Float[Array, "..."]) -> Float[Array, "... d+1"]:
    return jnp.concatenate([effect, at_zero[..., None]], -1)


def _columns(belief: Gaussian) -> Float[Array, "... n d+1"]:
    return _joined(belief.diffuse.effect, belief.mean)


def _remainder(solution: Solution) -> Float[Array, ""]:
    rank = solution.resolved.sum(dtype=solution.log_det.dtype)
    return (rank * LOG_2PI - solution.log_det - solution.squares) / 2


def _never_resolved(solution: Solution, forward: Forward) -> Float[Array, "time n d"]:
    """Later data says nothing of these directions, so they are the filter's."""
    filtered = forward.filtered
    return jax.vmap(solution.flat_part)(_columns(filtered), linalg.diagonal(filtered.cov))


def _law(
    solution: Solution,
    columns: Float[Array, "m d+1"],
    cov: Float[Array, "m m"],
    shape: tuple[int, ...],
    flat: Float[Array, "m d"] | None = None,
) -> Distribution:
    """The law of `columns @ [unknowns, 1]` plus a noise of that covariance."""
    if flat is None:
        flat = solution.flat_part(columns, linalg.diagonal(cov))
    terms = solution.expand(columns) + matmul(flat, solution.shortest)
    cov += linalg.gram(jnp.where(solution.resolved, terms[:, :-1], 0))
    flat = stop_gradient(jnp.where(solution.resolved, 0, terms[:, :-1]))
    flat = ratio(flat, jnp.abs(flat).max(1, keepdims=True))
    infinite = linalg.gram(flat)
    cov = jnp.where(jnp.abs(infinite) > math.sqrt(epsilon(cov)), jnp.copysign(jnp.inf, infinite), cov)
    return gaussian(terms[:, -1], cov, shape)
