"""Values of a realisation, with a check that rounding has left something of them.

Far from its poles a density is the small real part of a large summand, and a product of two far-apart
densities is such a tail throughout.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from filtrax.core import control
from filtrax.core.arrays import select
from filtrax.distributions.rational import calculus
from filtrax.distributions.rational.calculus import Realisation

# The error in a sum, as a share of its terms' sizes; and the share of a value that may be error.
_ROUNDING = 1e-15
_MOST_ERROR = 1e-3
# Nearer in than this error, the plain formula is good enough.
_HARMLESS = 1e-11
_MOST_SKIPPED = 83  # all that a product of two of the lightest Student laws has
_ASIDE = 0.03


def value(f: Realisation, x: ArrayLike) -> Float[Array, ""]:
    """The function at `x`, or NaN if it is lost.

    In powers of `1 / x`, the summand's terms before the codegree have no real part. Far out they are
    skipped, which is exact and leaves nothing to cancel.
    """
    s = 1j * jnp.where(jnp.isinf(x), 0, x - f.loc) / f.scale
    solved, beside = (jnp.linalg.solve(at * jnp.eye(len(f.a)) - f.a, f.b) for at in (s, s + _ASIDE * 1j))
    plain = (f.c @ solved).real
    plain_error = _error(f.c, solved)
    reach = jnp.abs(f.a).max()
    far = (plain_error > _HARMLESS * plain) & (jnp.abs(s) > reach)
    s = jnp.where(far, s, 1j * reach)

    def skip(state: tuple[Array, Array, Array], power: Array) -> tuple[tuple[Array, Array, Array], None]:
        term, rest, error = state
        # A skipped term's real part is pure error, which shows how far to trust the next.
        error = (error + jnp.abs((f.c @ term).real) + _error(f.c, term)) * reach / jnp.abs(s)
        return select(power < f.codegree, (f.a @ term / s, f.a @ rest / s, error), state), None

    powers = jnp.arange(1, min(2 * len(f.a), _MOST_SKIPPED + 1))
    (_, rest, error), _ = control.scan(skip, (f.b / s, solved, jnp.zeros_like(plain)), powers)
    error += _error(f.c, rest)
    found, error = select(far & (error < plain_error), ((f.c @ rest).real, error), (plain, plain_error))
    # At a root of the numerator the value is rightly nothing, and rises steeply on either side.
    root = (f.c @ beside).real * _MOST_ERROR**2 > plain_error
    found = jnp.where((error <= _MOST_ERROR * found) | root, found, jnp.nan)
    return jnp.where(jnp.isinf(x), 0, found) / (math.pi * f.scale)


def product(f: Realisation, g: Realisation) -> Realisation:
    """The pointwise product, all NaN if its mass is lost."""
    joint = calculus.product(f, g)
    sound = _error(joint.c, joint.b) <= _MOST_ERROR * calculus.mass(joint)
    return joint._replace(b=joint.b * jnp.where(sound, 1, jnp.nan))


def moment(f: Realisation, order: int, about: ArrayLike) -> Float[Array, ""]:
    """`E[(x - about) ** order]`, or NaN if it does not exist or is lost."""
    found = calculus.moment(f, order, about)
    g = calculus.reframed(f, jnp.asarray(about), f.scale)

    def sizes(a: Complex[Array, "n n"], start: Complex[Array, " n"]) -> Float[Array, "powers n"]:
        return jnp.abs(control.scan(lambda v, _: (a @ v, v), start, length=order + 1)[1])

    rows = sizes(g.a.T, g.c)
    columns = sizes(g.a, g.b)
    # To first order, what a rounding of each factor in `c @ a ** order @ b` does to the whole.
    terms = (
        rows[0] @ columns[-1] + rows[-1] @ columns[0] + (rows[:-1] @ jnp.abs(g.a) * columns[:-1][::-1]).sum()
    )
    error = jnp.finfo(float).eps / 2 * terms / calculus.mass(f)
    # An odd moment may well be zero, so the scale is a yardstick too.
    sound = error <= _MOST_ERROR * jnp.maximum(jnp.abs(found) / f.scale**order, 1)
    return found * jnp.where(sound, 1, jnp.nan)


def _error(c: Complex[Array, " n"], b: Complex[Array, " n"]) -> Float[Array, ""]:
    return _ROUNDING * jnp.abs(c) @ jnp.abs(b)
