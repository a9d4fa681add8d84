"""Where a state's components lie, so that chance correlations between far ones can be damped."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core.arrays import on_device, to_numpy
from filtrax.core.constraints import require


class Localisation(eqx.Module):
    """The geometry of a state and its observations, for `Ensemble(..., localisation=)`.

    Each covariance is multiplied by Gaspari and Cohn's bell-shaped taper, which falls from one at no distance
    to zero at `radius`. With several axes it is the product of a taper along each.

    Args:
        radius: The distance beyond which an observation has no effect: one number, or one for each axis.
        states: The position of each component of the state, shaped `(n,)` or `(n, axes)`. A state with more
            axes than one is read row by row.
        observations: The same for the components of `y`. By default they are those of the state.
        period: The length of an axis that closes on itself, as longitude does; or one for each axis, with
            `None` for those that do not. Distance round it is measured by the chord.

    Example:
        >>> ring = fx.Localisation(10, np.arange(40), np.arange(0, 40, 2), period=40)  # every other is seen
        >>> method = fx.Ensemble(20, jax.random.key(0), localisation=ring)

    References:
        Gaspari and Cohn (1999), Construction of correlation functions in two and three dimensions,
        *Quarterly Journal of the Royal Meteorological Society* 125, 723-757.
    """

    _across: Float[Array, "m n"]
    """The taper between each observed component and each of the state's."""
    _among: Float[Array, "m m"]

    def __init__(self, radius: Any, states: Any, observations: Any = None, period: Any = None) -> None:
        states = _positions("states", states)
        observations = states if observations is None else _positions("observations", observations)
        axes = states.shape[1]
        if observations.shape[1] != axes:
            raise ValueError(f"states has {axes} coordinates, but observations has {observations.shape[1]}")
        radius = _for_each_axis("radius", radius, axes)
        period = _for_each_axis("period", period, axes)
        require(radius > 0, "radius", radius, "it must be positive")
        require(~(period <= 0), "period", period, "it must be positive, or None")
        self._across = on_device(_taper(observations, states, radius, period))
        self._among = on_device(_taper(observations, observations, radius, period))

    def _tapers(self, seen: int, size: int, dtype: Any) -> tuple[Float[Array, "m n"], Float[Array, "m m"]]:
        if self._across.shape != (seen, size):
            observations, states = self._across.shape
            raise ValueError(
                f"localisation has positions for {states} states and {observations} observations, but the "
                f"model's state has {size} components and its observation {seen}"
            )
        return jnp.asarray(self._across, dtype), jnp.asarray(self._among, dtype)


def _positions(name: str, given: Any) -> Float[np.ndarray, "points axes"]:
    points = to_numpy(given, name).astype(float)
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"{name} has shape {points.shape}, but it must be positions, (n,) or (n, axes)")
    require(np.isfinite(points), name, points, "it must be finite")
    return points.reshape(len(points), -1)


def _for_each_axis(name: str, given: Any, axes: int) -> Float[np.ndarray, " axes"]:
    values = to_numpy(given, name)
    if values.shape not in ((), (axes,)):
        raise ValueError(
            f"{name} has shape {values.shape}, but it must be one number, or {axes}: one an axis"
        )
    return np.broadcast_to(values, (axes,))


def _taper(
    rows: Float[np.ndarray, "m axes"],
    columns: Float[np.ndarray, "n axes"],
    radii: Float[np.ndarray, " axes"],
    periods: Float[np.ndarray, " axes"],
) -> Float[np.ndarray, "m n"]:
    taper = np.ones((len(rows), len(columns)))
    for here, there, radius, period in zip(rows.T, columns.T, radii, periods, strict=True):
        apart = here[:, None] - there
        if np.isfinite(period):  # by the arc, the taper would not be positive definite
            apart = period / np.pi * np.sin(np.pi * apart / period)
        taper *= _gaspari_cohn(2 * np.abs(apart) / radius)
    return taper


def _gaspari_cohn(z: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Their equation 4.10, which is zero from two on."""
    far = np.clip(z, 1, 2)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], np.minimum(z, 1))
    return np.where(z < 1, inner, (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far))
