"""Order reduction by square-root balanced truncation."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.distributions.rational.calculus import Realisation, padded, reframed
from filtrax.distributions.rational.equations import gramian_factors

# Below this share of the largest, a Hankel value is rounding, and its state could be unstable.
NEGLIGIBLE = 1e-14
# What the decomposition makes of an inert state's zero. Counted, it would make a higher order look worse.
_NOTHING = 4e-16


def reduced(f: Realisation, order: int) -> tuple[Realisation, Float[Array, ""]]:
    """`f` at the given order, and the sum of the Hankel values dropped, as a share of the largest.

    The function changes nowhere by more than twice that share of its peak, since no Hankel value of a
    function that is never negative exceeds the peak. Not differentiable.
    """
    f = padded(f, max(order, len(f.a)))
    controllable, observable = gramian_factors(f.a, f.b, f.c)
    left, values, right = jnp.linalg.svd(observable.conj().T @ controllable)
    kept = (values > NEGLIGIBLE * values[0]) & (jnp.arange(len(values)) < order)
    weights = jnp.where(kept, 1 / jnp.sqrt(values), 0)[:order]
    inward = weights[:, None] * (observable @ left[:, :order]).conj().T
    outward = controllable @ right[:order].conj().T * weights
    # Rounding leaves the two bases short of dual in their weakest directions; projecting must allow for it.
    inert = jnp.diag(~kept[:order]).astype(f.a.dtype)
    inward = jnp.linalg.solve(inward @ outward + inert, inward)
    a = inward @ f.a @ outward

    # The strongest state gives the frame, so that the poles that matter stay of order one.
    g = reframed(
        f._replace(a=a, b=inward @ f.b, c=f.c @ outward),
        f.loc + f.scale * a[0, 0].imag,
        f.scale * jnp.abs(a[0, 0].real),  # beside a very far mode, rounding can flip its sign
    )
    shares = values / values[0]
    return g._replace(a=jnp.where(inert != 0, -1, g.a)), jnp.where(
        kept | (shares < _NOTHING), 0, shares
    ).sum()
