"""Small-matrix algebra for the inside of a scan.

A call to BLAS or LAPACK costs more than a whole step of a small filter, and stops XLA from compiling
the loop as one kernel. Below a measured size everything here is plain elementwise arithmetic.
Factorisations accept singular matrices.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core import control
from filtrax.core.arrays import epsilon, namespace, ratio, sqrt
from filtrax.core.platforms import by_platform

Carry = TypeVar("Carry")

_MOST_FUSED_MULTIPLICATIONS = 2048
_MOST_UNROLLED_ROWS = 4
_MOST_REFLECTED_ROWS = 8
_MOST_WRITTEN_TERMS = 12

_is_in_lockstep = jax.make_user_context(False)


def in_lockstep() -> contextlib.AbstractContextManager[Any]:
    """For tracing code that will be mapped over a long axis. Its short sums are written out term by term,
    since XLA gives each reduction of a large array a kernel of its own, and on a CPU a slow one."""
    return _is_in_lockstep(True)


def _writes_out(terms: int) -> bool:
    return 0 < terms <= _MOST_WRITTEN_TERMS and _is_in_lockstep.value


def _once(written: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Or XLA would redo the sum for each entry that reads it, and a chain of them many times over."""
    return jax.lax.optimization_barrier(written)


def row_sums(a: Float[Array, "... k"]) -> Float[Array, "..."]:
    if not _writes_out(a.shape[-1]):
        return a.sum(-1)
    return _once(functools.reduce(jnp.add, [a[..., k] for k in range(a.shape[-1])]))


def matmul(a: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    if namespace(a, b) is np:
        return a @ b
    if a.size * b.shape[1] <= _MOST_FUSED_MULTIPLICATIONS:
        return _once(add_outers(a, b)) if _writes_out(len(b)) else (a[:, :, None] * b[None]).sum(1)
    if len(b) <= _MOST_UNROLLED_ROWS:
        return add_outers(a, b)
    # GPUs would otherwise round float32 factors to ten bits.
    return jnp.matmul(a, b, precision="highest")


def add_outers(a: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """`matmul` with no reduction, for a short `k`."""
    return functools.reduce(jnp.add, map(outer, a.T, b))


def matvec(a: Float[Array, "m k"], x: Float[Array, " k"]) -> Float[Array, " m"]:
    if a.ndim == 2 and x.ndim == 1 and a.size > _MOST_FUSED_MULTIPLICATIONS:
        return jnp.matmul(a, x, precision="highest")
    return row_sums(a * x)


def add_columns(a: Float[Array, "m k"], x: Float[Array, " k"]) -> Float[Array, " m"]:
    """`matvec` with no reduction, for a loop that is little else."""
    if len(x) > _MOST_REFLECTED_ROWS:
        return matvec(a, x)
    return functools.reduce(jnp.add, [a[:, k] * x[k] for k in range(len(x))])


def vecmat(x: Float[Array, " m"], a: Float[Array, "m k"]) -> Float[Array, " k"]:
    return matmul(x[None], a)[0]


def outer(a: Float[Array, "... m"], b: Float[Array, "... n"]) -> Float[Array, "... m n"]:
    return a[..., :, None] * b[..., None, :]


def diagonal(a: Float[Array, "... n n"]) -> Float[Array, "... n"]:
    xp = namespace(a)
    size = a.shape[-1]
    if size > _MOST_REFLECTED_ROWS or _writes_out(size):
        return a.reshape(*a.shape[:-2], size**2)[..., :: size + 1]
    return xp.where(xp.eye(a.shape[-1], dtype=bool), a, 0).sum(-1)


def symmetric(a: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    return (a + a.mT) / 2


def gram(factor: Float[Array, "m k"]) -> Float[Array, "m m"]:
    return matmul(factor, factor.T)


def congruence(a: Float[Array, "m k"], cov: Float[Array, "k k"]) -> Float[Array, "m m"]:
    return matmul(matmul(a, cov), a.T)


def over_rows(
    body: Callable[[Carry, Any], tuple[Carry, Any]],
    carry: Carry,
    count: int,
    reverse: bool = False,
    xp: Any = jnp,
) -> tuple[Carry, Any]:
    """`lax.scan` over `range(count)`, written out with constant indices when that is short."""
    if count > _MOST_UNROLLED_ROWS and xp is jnp:
        return control.scan(body, carry, jnp.arange(count), reverse=reverse)
    outputs: list[Any] = [None] * count
    for row in reversed(range(count)) if reverse else range(count):
        carry, outputs[row] = body(carry, row)
    return carry, jax.tree.map(lambda *leaves: xp.stack(leaves), *outputs)


def ldl(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """`cov = lower @ diag(pivots) @ lower.T`. A pivot lost in rounding is zero, as is its column."""
    xp = namespace(cov)
    size = len(cov)
    negligible = 4 * size * epsilon(cov) * diagonal(cov)

    def eliminate(rest: Array, i: Any) -> tuple[Array, tuple[Array, Array]]:
        pivot = xp.where(rest[i, i] <= negligible[i], 0, rest[i, i])
        row = xp.where(xp.arange(size) >= i, rest[i], 0)
        if xp is jnp and cov.dtype == jnp.float32:
            # JAX 0.10 differentiates a quotient through the divisor's inverse square, which would overflow.
            unit = jax.lax.stop_gradient(pivot)
            column = ratio(row, unit) / ratio(pivot, unit, 1)
        else:
            column = ratio(row, pivot)
        return rest - outer(column, rest[i]), (column, pivot)

    _, (columns, pivots) = over_rows(eliminate, cov, size, xp=xp)
    return columns.T, pivots


def cholesky(cov: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The lower factor of each positive semi-definite matrix."""
    if cov.ndim > 2:
        return jax.vmap(cholesky)(cov)
    lower, pivots = ldl(cov)
    return lower * sqrt(pivots)


def solve_unit_lower(lower: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Forward substitution, taking the diagonal as ones."""
    xp = namespace(lower, rhs)
    below = xp.tril(lower, -1)
    return over_rows(lambda x, i: (x - outer(below[:, i], x[i]), None), rhs, len(lower), xp=xp)[0]


def solve_psd(cov: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """A solution of `cov @ x = rhs`. Unknowns that a singular `cov` leaves open are zero."""
    lower, pivots = ldl(cov)
    scaled = ratio(solve_unit_lower(lower, rhs), pivots[:, None])
    return solve_unit_lower(lower.T[::-1, ::-1], scaled[::-1])[::-1]


def regression_on(
    cov: Float[Array, "n n"], known: Bool[Array, " n"]
) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """Each entry's weights on the `known` ones, and the covariance that is left."""
    seen = jnp.where(known[:, None], cov, 0)
    weights = solve_psd(jnp.where(known, seen, 0), seen).T
    return weights, jnp.where(known | known[:, None], 0, symmetric(cov - matmul(weights, seen)))


def triangularise(
    factor: Float[Array, "n k"], tracked: int = 0
) -> tuple[Float[Array, "n n"], Float[Array, "tracked k"]]:
    """`factor @ rotation = [lower, 0]`; gives `lower` and the first `tracked` rows of `rotation`.

    Not to be differentiated: it has no derivative where `factor` loses rank.
    """
    if len(factor) <= _MOST_REFLECTED_ROWS:
        return _by_reflections(factor, tracked)
    # A GPU's QR takes the matrices of a batch one at a time.
    return by_platform(
        factor,
        cpu=functools.partial(_by_qr, tracked=tracked),
        default=functools.partial(_by_reflections, tracked=tracked),
    )


def _by_qr(
    factor: Float[Array, "n k"], tracked: int
) -> tuple[Float[Array, "n n"], Float[Array, "tracked k"]]:
    size, width = factor.shape
    rotation, upper = jnp.linalg.qr(factor.T, mode="complete" if tracked else "reduced")
    return upper[:size].T, rotation[:tracked].reshape(tracked, width)


def _by_reflections(
    factor: Float[Array, "n k"], tracked: int
) -> tuple[Float[Array, "n n"], Float[Array, "tracked k"]]:
    size, width = factor.shape
    columns = jnp.arange(width)

    def reflect(rows: Array, i: Any) -> tuple[Array, None]:
        row = jnp.where(columns >= i, rows[i], 0)
        row = ratio(row, jnp.abs(row).max())  # its square must not underflow
        normal = row + jnp.where(columns == i, jnp.copysign(jnp.sqrt((row**2).sum()), row[i]), 0)
        if size > _MOST_REFLECTED_ROWS:
            # As LAPACK does, leave alone a row that is already done, so that a key draws the same paths.
            normal = jnp.where(((columns > i) & (row != 0)).any(), normal, 0)
        return rows - outer(matvec(rows, normal), ratio(2 * normal, (normal**2).sum())), None

    rows, _ = over_rows(reflect, jnp.concatenate([factor, jnp.eye(tracked, width, dtype=factor.dtype)]), size)
    return jnp.tril(rows[:size, :size]), rows[size:]
