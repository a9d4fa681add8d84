"""The stationary law of a stable linear model, by doubling: each round sums twice as many past shocks."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core import control, linalg
from filtrax.core.arrays import epsilon
from filtrax.kalman.steps import Gaussian


def stationary_law(
    transition: Float[Array, "n n"],
    offset: Float[Array, " n"],
    process_cov: Float[Array, "n n"],
    diffuse: Bool[np.ndarray, " n"],
) -> Gaussian:
    """Zero for the diffuse states. NaN unless the others are stable, and no diffuse state drives them."""
    proper = ~diffuse[:, None] & ~diffuse
    driven = (jnp.where(~diffuse[:, None] & diffuse, transition, 0) != 0).any()
    power = jnp.where(proper, transition, 0)
    mean = jnp.where(diffuse, 0, offset)
    cov = jnp.where(proper, process_cov, 0)
    if (~diffuse).sum() == 1:
        slope = power.sum()
        stable = jnp.abs(slope) < 1
        mean /= 1 - slope
        cov /= (1 - slope) * (1 + slope)
    else:

        def double(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
            power, mean, cov = state
            further = linalg.symmetric(linalg.congruence(power, cov))
            return (linalg.matmul(power, power), mean + linalg.matvec(power, mean), cov + further), None

        # With more, rounding alone could make a unit root decay.
        rounds = 44 if cov.dtype == jnp.float64 else 20
        (power, mean, cov), _ = control.scan(double, (power, mean, cov), length=rounds)
        stable = jnp.abs(power).max() < epsilon(cov)
    spoilt = jnp.where(stable & ~driven, 1, jnp.nan).astype(cov.dtype)
    return Gaussian(spoilt * mean, spoilt * cov)


def require_stationary(
    name: str, matrix: np.ndarray, diffuse: Bool[np.ndarray, " n"], continuous: bool
) -> None:
    if matrix[~diffuse][:, diffuse].any():
        raise ValueError(
            f"stationary=True, but in {name} a diffuse state drives one that is not; mark both diffuse"
        )
    roots = np.linalg.eigvals(matrix[~diffuse][:, ~diffuse])
    growth = (roots.real if continuous else np.abs(roots)).max(initial=-np.inf)
    if growth >= (0 if continuous else 1 - 1e-11):
        raise ValueError(
            f"stationary=True, but {name} has an eigenvalue of {'real part' if continuous else 'modulus'} "
            f"{growth:.6g}, so there is no stationary law; mark the states that do not settle as diffuse"
        )
