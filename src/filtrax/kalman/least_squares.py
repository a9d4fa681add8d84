"""Least squares one row at a time, where the rows so far may not determine every unknown.

A row `[x, e]` asks that `x @ unknowns + e` be small. Rotations fold it into a triangular factor, which loses
nothing. Rank is decided only when the factor is solved, so no early decision binds a later answer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from filtrax.core import control, linalg
from filtrax.core.arrays import epsilon, is_faint, kahan_sum, nothing_lost, ratio, sqrt
from filtrax.core.derivatives import is_differentiated, with_value
from filtrax.core.linalg import matmul, matvec, outer
from filtrax.core.platforms import by_platform

_MOST_ALWAYS_PIVOTED = 8


def _rounding(like: Array) -> float:
    """What rounding leaves of a column that depends exactly on others, as a share of its size."""
    return epsilon(like) ** 0.8 if like.dtype == jnp.float64 else 4 * epsilon(like)


def _least_pivot(like: Array) -> float:
    """A share from which a third of the digits survive."""
    return epsilon(like) ** (2 / 3)


class Solution(NamedTuple):
    """The law of the unknowns under a flat prior, as a combination of the columns of `basis`.

    The last column is a least-squares solution. Each other has a standard normal weight if it is `resolved`,
    and otherwise a flat one.
    """

    basis: Float[Array, "d+1 d+1"]
    resolved: Bool[Array, " d"]
    shortest: Float[Array, "d d+1"]
    """How much of each flat column to add to every column, for the limit of a round prior."""
    blur: Float[Array, " d"]
    """The most that rounding can seem to have learnt of each column, in inverse standard deviations."""
    log_det: Float[Array, ""]
    """Of the information, over the resolved directions."""
    squares: Float[Array, ""]
    """The sum of squares that the factor holds, and the solution does not explain."""
    doubtful: Bool[Array, ""]
    """Whether a direction is too faint to resolve, but not so faint as to be rounding."""

    def flat_part(
        self,
        columns: Float[Array, "m d+1"],
        var: Float[Array, " m"],
        sizes: Float[Array, "m d"] | None = None,
    ) -> Float[Array, "m d"]:
        """The weights of `columns @ [unknowns, 1]` on the flat columns, with zero for mere rounding.

        `var` is the variance that it has besides, and `sizes` are its entries before any cancellation.
        """
        columns = columns[:, :-1]
        basis = self.basis[:-1, :-1]
        weights = matmul(columns, basis)
        std = jnp.sqrt(jnp.abs(var) + (jnp.where(self.resolved, weights, 0) ** 2).sum(1))
        cancelled = matmul(jnp.abs(columns) if sizes is None else sizes, jnp.abs(basis))
        rounding = outer(std, self.blur) + 2 * _rounding(std) * cancelled
        return jnp.where(self.resolved | (jnp.abs(weights) <= rounding), 0, weights)

    def expand(self, columns: Float[Array, "... d+1"]) -> Float[Array, "... d+1"]:
        """`columns @ [unknowns, 1]` as its weights on standard normals, and then its mean."""
        kept = jnp.where(jnp.append(self.resolved, True), self.basis, 0)
        return matmul(columns.reshape(-1, len(kept)), kept).reshape(columns.shape)


class LeastSquares(NamedTuple):
    factor: Float[Array, "d d+1"]
    spill: Float[Array, "d+1 d+1"]
    """Zero, but not its derivatives. Rotations are constants, so a perturbed row is not wholly absorbed."""
    sizes: Float[Array, " d"]
    """Each column's sum of squares, had nothing cancelled in computing it."""
    units: Float[Array, " d"]
    """The size of each unknown in the units in which the prior is flat."""
    lost: Float[Array, "d d+1"] | None
    """In float32, what rounding has dropped from the factor. Over many rows it would pass for information."""

    @classmethod
    def empty(cls, units: Float[Array, " d"]) -> Self:
        zeros = jnp.zeros((len(units) + 1,) * 2, units.dtype)
        return cls(zeros[1:], zeros, jnp.zeros_like(units), units, nothing_lost(zeros[1:]))

    def add(self, row: Float[Array, " d+1"], sizes: Float[Array, " d"]) -> tuple[Self, Float[Array, ""]]:
        """With one more row; and the part of its error that no value of the unknowns can explain."""
        places = jnp.arange(len(row))

        def rotate(row: Array, j: Any) -> tuple[Array, Array]:
            upper = self.factor[j]
            pivot, entry = stop_gradient((upper[j], row[j]))
            square = pivot**2 + entry**2
            length = jnp.sqrt(jnp.where(is_faint(square), 0, square))  # or underflow would skew the rotation
            sin = ratio(entry, length)
            versine = sin * ratio(entry, length + pivot)
            rest = ratio(pivot, length, 1) * row - sin * upper
            return with_value(rest, jnp.where(places > j, rest, 0)), sin * row - versine * upper

        rest, change = linalg.over_rows(rotate, row, len(self.factor))
        factor, lost = kahan_sum(self.factor, change, self.lost)
        spill = self.spill + jnp.where(outer(places, places) == len(factor) ** 2, 0, outer(rest, rest))
        spill = with_value(spill, jnp.zeros_like(spill))
        sizes = self.sizes + stop_gradient(sizes) ** 2
        return self._replace(factor=factor, spill=spill, sizes=sizes, lost=stop_gradient(lost)), rest[-1]

    def merged(self, other: Self) -> Self:
        """With the rows of another problem in the same unknowns."""

        def add(problem: Self, i: Any) -> tuple[Self, None]:
            return problem.add(other.factor[i], jnp.zeros_like(self.sizes))[0], None

        both = self._replace(spill=self.spill + other.spill, sizes=self.sizes + other.sizes)
        return linalg.over_rows(add, both, len(other.factor))[0]

    def solve(self) -> Solution:
        """By Gram and Schmidt's method, taking the largest column first."""
        if len(self.sizes) == 1:
            return self._solve_scalar()
        least = _least_pivot(self.factor) ** 2
        weights = jnp.append(ratio(1, self.sizes), 0)
        rest, basis, lengths = _orthogonalise(self.factor, weights, least, self.spill)
        resolved = lengths[:-1] > 0
        squares = (rest**2).sum(0)
        doubtful = (~resolved & (squares * weights > _rounding(rest) ** 2)[:-1]).any()
        spilt = (basis[:, -1] * matvec(self.spill, basis[:, -1])).sum()
        norms = jnp.where(resolved, sqrt(lengths[:-1]), self.units)
        basis /= jnp.append(norms, 1)
        blur = _rounding(rest) * matvec(jnp.abs(basis[:-1, :-1].T), jnp.sqrt(self.sizes))
        log_det = 2 * jnp.log(norms / self.units).sum()
        size = len(resolved)
        identity = jnp.eye(size, size + 1, dtype=rest.dtype)
        squares = with_value(squares[-1] + spilt, squares[-1])
        found = Solution(basis, resolved, identity, stop_gradient(blur), log_det, squares, doubtful)

        # Where the prior is flat, the limit of a round one lies square to the unresolved directions.
        own = identity * self.units[:, None]
        columns = found.expand(own) + jnp.pad(found.flat_part(own, 0 * self.units), ((0, 0), (0, 1)))
        _, mixed, lengths = _orthogonalise(columns, jnp.append(~resolved, False).astype(rest.dtype), 0)
        lengths = jnp.where(lengths > 0, lengths, 1)
        return found._replace(
            shortest=mixed[:-1] / jnp.sqrt(lengths), log_det=log_det + jnp.log(lengths).sum()
        )

    def _solve_scalar(self) -> Solution:
        """The same in closed form, which a local level compiles far sooner."""
        root, error = self.factor[0]
        information = with_value(root**2 + self.spill[0, 0], root**2)
        cross = with_value(root * error + self.spill[0, 1], root * error)
        squares = with_value(error**2 + self.spill[1, 1], error**2)
        resolved = information > _least_pivot(root) ** 2 * self.sizes
        doubtful = ~resolved & (information > _rounding(root) ** 2 * self.sizes)
        information = jnp.where(resolved, information, self.units**2)
        estimate = jnp.where(resolved, -cross / information, 0)
        std = jax.lax.rsqrt(information)
        return Solution(
            jnp.where(np.array([[False], [True]]), np.array([0, 1], std.dtype), jnp.append(std, estimate)),
            resolved,
            jnp.eye(1, 2, dtype=std.dtype),
            stop_gradient(_rounding(root) * std * jnp.sqrt(self.sizes)),
            jnp.log(information / self.units**2)[0],
            with_value(squares + cross * estimate, jnp.where(resolved, 0, squares))[0],
            doubtful[0],
        )


def solve_each(problems: LeastSquares) -> Solution:
    """`solve` along a leading axis. A CPU simply inverts a large factor where it is far from singular."""
    size = problems.sizes.shape[1]
    if size <= _MOST_ALWAYS_PIVOTED:
        return jax.vmap(LeastSquares.solve)(problems)
    solve = jax.jit(lambda problem: problem.solve())  # traced once, for both platforms

    def in_turn(problems: LeastSquares) -> Solution:
        return control.scan(lambda _, one: (None, _solve_large(one, solve)), None, problems)[1]

    return by_platform(control.varying_together(problems), cpu=in_turn, default=jax.vmap(solve))


def _solve_large(problem: LeastSquares, solve: Callable[[LeastSquares], Solution]) -> Solution:
    factor = stop_gradient(problem.factor)
    size = len(factor)
    identity = jnp.eye(size + 1, dtype=factor.dtype)
    basis = jax.scipy.linalg.solve_triangular(identity.at[:-1].set(factor), identity)
    sound = (basis[:-1, :-1] ** 2 * problem.sizes[:, None]).sum() < _least_pivot(factor) ** -2
    log_det = 2 * jnp.log(linalg.diagonal(factor[:, :-1]) / problem.units).sum()
    zeros = jnp.zeros_like(problem.units)
    inverted = Solution(basis, zeros == 0, identity[:-1], zeros, log_det, zeros[0], zeros[0] != 0)
    return control.shortcut_if(sound & ~is_differentiated(problem), lambda: inverted, lambda: solve(problem))


def _orthogonalise(
    columns: Float[Array, "d k"], weights: Float[Array, " k"], least: float, spill: Array | None = None
) -> tuple[Float[Array, "d k"], Float[Array, "k k"], Float[Array, " k"]]:
    """Project out each column in turn, for as long as one's weighted squared length is above `least`.

    Gives `columns @ mix`, `mix`, and the squared length of each column taken; zero for the others.
    """
    count = len(weights)

    def project(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        columns, mix, lengths = state
        merit = stop_gradient(jnp.where(lengths > 0, 0, (columns**2).sum(0) * weights))
        taken = (jnp.arange(count) == merit.argmax()) & (merit > least)
        column, recipe = (jnp.where(taken, part, 0).sum(1) for part in (columns, mix))
        products = matvec(columns.T, column)
        if spill is not None:
            products = with_value(products + matvec(mix.T, matvec(spill, recipe)), products)
        lengths = jnp.where(taken, products, lengths)
        shares = jnp.where(lengths > 0, 0, ratio(products, jnp.where(taken, products, 0).sum()))
        return (columns - outer(column, shares), mix - outer(recipe, shares), lengths), None

    start = columns, jnp.eye(count, dtype=columns.dtype), jnp.zeros_like(weights)
    return control.scan(project, start, length=count - 1)[0]
