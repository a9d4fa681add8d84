"""Operations on the realisation of a rational function.

A stable complex triple `(a, b, c)` stands for the function `Re(c @ inv(i u - a) @ b) / pi` of
`u = (x - loc) / scale`, divided by `scale`. Its Fourier transform is `c @ expm(a t) @ b` for `t > 0`, so its
mass is `c @ b`. Carrying `loc` and `scale` apart keeps the matrices free of the data's units and offset.

Nothing here finds a pole, so repeated and nearly equal ones are no special case.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from filtrax.core import control
from filtrax.core.arrays import select
from filtrax.distributions.rational.equations import solve_sylvester

_NARROW = 1e-2


class Realisation(NamedTuple):
    a: Complex[Array, "n n"]
    b: Complex[Array, " n"]
    c: Complex[Array, " n"]
    loc: Float[Array, ""]
    scale: Float[Array, ""]
    codegree: Float[Array, ""]
    """The function falls as `x ** -codegree`. Rounding would hide this, so it is tracked."""


def mass(f: Realisation) -> Float[Array, ""]:
    return (f.c @ f.b).real


def normalised(f: Realisation) -> Realisation:
    return f._replace(b=f.b / mass(f))


def affine(f: Realisation, factor: Array | float, shift: ArrayLike = 0.0) -> Realisation:
    """The law of `factor * x + shift`. With `factor = 0` it can only be convolved."""
    a, b, c = (jnp.where(factor < 0, part.conj(), part) for part in f[:3])
    codegree = jnp.where(factor == 0, jnp.inf, f.codegree)
    return Realisation(
        a, b, c, factor * f.loc + shift, jnp.where(factor < 0, -factor, factor) * f.scale, codegree
    )


def reframed(f: Realisation, loc: Array, scale: Array) -> Realisation:
    """The same function, measured from another origin in another unit."""
    a = (f.scale * f.a + 1j * (f.loc - loc) * jnp.eye(len(f.a))) / scale
    return f._replace(a=a, loc=loc, scale=scale)


def convolution(f: Realisation, g: Realisation) -> Realisation:
    """Fourier transforms multiply, so the orders do."""
    scale = f.scale + g.scale
    a = jnp.kron(f.a * (f.scale / scale), jnp.eye(len(g.a))) + jnp.kron(
        jnp.eye(len(f.a)), g.a * (g.scale / scale)
    )
    return Realisation(
        a, jnp.kron(f.b, g.b), jnp.kron(f.c, g.c), f.loc + g.loc, scale, jnp.minimum(f.codegree, g.codegree)
    )


def product(f: Realisation, g: Realisation) -> Realisation:
    """The pointwise product. The orders add."""
    f, g = _in_one_frame(f, g)
    into_f = solve_sylvester(f.a, g.a.conj().T, jnp.outer(f.b, g.b.conj())) @ g.c.conj()
    from_g = f.b.conj() @ solve_sylvester(f.a.conj().T, g.a, jnp.outer(f.c.conj(), g.c))
    a = jnp.block([[f.a, jnp.outer(f.b, g.c)], [jnp.zeros((len(g.a), len(f.a))), g.a]])
    b = jnp.concatenate([into_f, g.b]) / (2 * math.pi * f.scale)
    return Realisation(a, b, jnp.concatenate([f.c, from_g]), f.loc, f.scale, f.codegree + g.codegree)


def pairing(f: Realisation, g: Realisation) -> Complex[Array, "n m"]:
    """The matrix between `f.c` and the conjugate of `g.c` whose real part is `pi` times the overlap."""
    f, g = _in_one_frame(f, g)
    return solve_sylvester(f.a, g.a.conj().T, jnp.outer(f.b, g.b.conj())) / f.scale


def overlap(f: Realisation, g: Realisation) -> Float[Array, ""]:
    """The integral of the product."""
    return (f.c @ pairing(f, g) @ g.c.conj()).real / math.pi


def _in_one_frame(f: Realisation, g: Realisation) -> tuple[Realisation, Realisation]:
    """That of `f`, unless `g` is so much narrower that its poles would be rounded together there."""
    loc, scale = select(g.scale < _NARROW * f.scale, (g.loc, g.scale), (f.loc, f.scale))
    return reframed(f, loc, scale), reframed(g, loc, scale)


def total(f: Realisation, g: Realisation) -> Realisation:
    """The pointwise sum, in the frame of `f`."""
    a = jax.scipy.linalg.block_diag(f.a, reframed(g, f.loc, f.scale).a)
    return Realisation(
        a, jnp.append(f.b, g.b), jnp.append(f.c, g.c), f.loc, f.scale, jnp.minimum(f.codegree, g.codegree)
    )


def padded(f: Realisation, order: int) -> Realisation:
    """The same function, with inert stable states added."""
    spare = order - len(f.a)
    a = jax.scipy.linalg.block_diag(f.a, -jnp.eye(spare)) if spare else f.a
    return f._replace(a=a, b=jnp.pad(f.b, (0, spare)), c=jnp.pad(f.c, (0, spare)))


def markov_parameters(f: Realisation, count: int) -> Complex[Array, " count"]:
    """`c @ a ** k @ b` for `k < count`, in the realisation's own frame."""
    return control.scan(lambda v, _: (f.a @ v, f.c @ v), f.b, length=count)[1]


def moment(f: Realisation, order: int, about: ArrayLike) -> Float[Array, ""]:
    """`E[(x - about) ** order]`, or NaN if it does not exist."""
    derivatives = markov_parameters(reframed(f, jnp.asarray(about), f.scale), order + 1)
    found = f.scale**order * (derivatives[-1] * (-1j) ** order).real / derivatives[0].real
    return jnp.where(order < f.codegree - 1, found, jnp.nan)
