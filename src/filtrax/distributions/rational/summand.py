"""The summand `c @ inv(s - a) @ b` of a realisation at many points, and its poles.

On a CPU one Schur form serves every point. GPUs lack it, and solve afresh at each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from filtrax.core import control
from filtrax.distributions.rational.calculus import Realisation


class Summand(NamedTuple):
    """On a CPU, `a` is upper triangular."""

    a: Complex[Array, "n n"]
    b: Complex[Array, " n"]
    c: Complex[Array, " n"]

    @classmethod
    def of(cls, f: Realisation) -> "Summand":
        def triangular() -> Summand:
            upper, basis = jax.scipy.linalg.schur(f.a, output="complex")
            return cls(upper, basis.conj().T @ f.b, f.c @ basis)

        return jax.lax.platform_dependent(cpu=triangular, default=lambda: cls(f.a, f.b, f.c))

    def poles(self) -> Complex[Array, " n"]:
        return jax.lax.platform_dependent(self.a, cpu=jnp.diagonal, default=jnp.linalg.eigvals)

    def at(self, s: Complex[Array, " points"]) -> Complex[Array, " points"]:
        a, b, c = self

        def substitute(x: Array, i: Array) -> tuple[Array, None]:
            return x.at[i].set((b[i] + a[i] @ x) / (s - a[i, i])), None

        def triangular() -> Array:
            zeros = jnp.zeros((len(a), len(s)), a.dtype)
            return c @ control.scan(substitute, zeros, jnp.arange(len(a)), reverse=True)[0]

        def dense() -> Array:
            return jax.vmap(lambda s: c @ jnp.linalg.solve(s * jnp.eye(len(a)) - a, b))(s)

        return jax.lax.platform_dependent(cpu=triangular, default=dense)
