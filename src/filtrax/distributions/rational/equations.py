"""Sylvester and Lyapunov equations for stable matrices, with no Schur form, which GPUs lack.

Cayley's transform maps a stable matrix into the unit disc. A solution is then a geometric series, and
Smith's iteration doubles the number of its terms at every step.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from filtrax.core import control

_MOST_DIRECT_UNKNOWNS = 160
_MOST_DOUBLINGS = 60
# Gramians only choose a subspace, so their series can stop when the terms have shrunk this far.
_GRAMIAN_REMAINDER = 1e-3


def solve_sylvester(
    a: Complex[Array, "n n"], b: Complex[Array, "m m"], c: Complex[Array, "n m"]
) -> Complex[Array, "n m"]:
    """The `x` with `a @ x + x @ b + c = 0`."""
    if c.size <= _MOST_DIRECT_UNKNOWNS:
        system = jnp.kron(a, jnp.eye(len(b))) + jnp.kron(jnp.eye(len(a)), b.T)
        return jnp.linalg.solve(system, -c.ravel()).reshape(c.shape)

    def refined(a: Array, b: Array, right: Array) -> Array:
        shift = jnp.sqrt(_shift(a) * _shift(b))
        left_map = _cayley(a, shift)
        right_map = _cayley(b, shift)

        def correct(_: Array, x: Array) -> Array:
            return x + _series(
                left_map[0], right_map[0], 2 * shift * left_map[1] @ (a @ x + x @ b - right) @ right_map[1]
            )

        return control.fori_loop(0, 2, correct, jnp.zeros_like(right))

    return jax.lax.custom_linear_solve(
        lambda x: a @ x + x @ b,
        -c,
        lambda _, right: refined(a, b, right),
        lambda _, right: refined(a.T, b.T, right),
    )


def gramian_factors(
    a: Complex[Array, "n n"], b: Complex[Array, " n"], c: Complex[Array, " n"]
) -> tuple[Array, Array]:
    """Square roots of the controllability and observability Gramians; NaN if `a` is not stable.

    They are never squared, which would lose the small Hankel values in rounding.
    """
    shift = _shift(a)
    power, resolvent = _cayley(a, shift)
    factors = jnp.sqrt(2 * shift) * jnp.stack([resolvent @ b, (c @ resolvent).conj()])[..., None]

    def doubled(factors: Array, power: Array) -> tuple[Array, Array]:
        return jnp.concatenate([factors, jnp.stack([power, power.conj().T]) @ factors], -1), power @ power

    def squared_up(factors: Array) -> Array:
        return jnp.linalg.qr(factors.conj().mT, mode="r").conj().mT

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factors, power = doubled(*state[1:])
        return state[0] + 1, squared_up(factors), power

    while factors.shape[-1] < 2 * len(a):
        factors, power = doubled(factors, power)
    _, factors, power = control.while_loop(
        lambda state: (state[0] < _MOST_DOUBLINGS) & (_size(state[2]) > _GRAMIAN_REMAINDER),
        double,
        (jnp.int32(0), squared_up(factors), power),
    )
    factors = jnp.where(_size(power) <= _GRAMIAN_REMAINDER, factors, jnp.nan)
    return factors[0], factors[1]


def _size(a: Array) -> Float[Array, ""]:
    return (jnp.abs(a.real) + jnp.abs(a.imag)).max()


def _shift(a: Array) -> Float[Array, ""]:
    """Between the poles of order one and the furthest, so that neither kind maps too near the circle."""
    return jnp.sqrt(jnp.maximum(_size(a), 2))


def _cayley(a: Array, shift: Array) -> tuple[Array, Array]:
    resolvent = jnp.linalg.inv(shift * jnp.eye(len(a)) - a)
    return 2 * shift * resolvent - jnp.eye(len(a)), resolvent


def _series(left: Array, right: Array, term: Array) -> Array:
    """The sum over `k` of `left ** k @ term @ right ** k`."""

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, total, left, right = state
        return done + 1, total + left @ total @ right, left @ left, right @ right

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MOST_DOUBLINGS) & (_size(state[2]) * _size(state[3]) > 1e-14)

    start: tuple[Array, ...] = jnp.int32(0), term, left, right
    return control.while_loop(unfinished, double, start)[1]
