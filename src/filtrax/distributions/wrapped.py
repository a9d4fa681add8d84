"""Laws on the line, wrapped round the circle in the components that are angles."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core.angles import TURN, Angles, marks, nearest, wrap
from filtrax.core.arrays import as_float, log, logsumexp
from filtrax.core.distribution import Distribution, compiled
from filtrax.core.markov import Undescribed
from filtrax.distributions.mixture import Mixture
from filtrax.distributions.normal import MultivariateNormal, Normal, normal_log_prob
from filtrax.distributions.student_t import StudentT
from filtrax.distributions.von_mises import VonMises

Tails = tuple[Float[Array, "..."], Float[Array, "..."]]

_LOCATIONS: dict[type, str] = {Normal: "mean", MultivariateNormal: "mean", VonMises: "mean", StudentT: "loc"}
# Above this variance the Fourier series needs fewer terms than the sum over turns. Both are good to 1e-8.
_WIDE = 2.0
_HARMONICS = 4
_HEAVY_TURNS = 4


class Wrapped(Distribution):
    """The law of observations with angles, cut open opposite their mean direction.

    Moments and quantiles are those of `unwrapped`, so an interval may pass pi. Arguments may be on any turn.
    """

    unwrapped: Distribution
    centre: Float[Array, "..."]
    angles: Angles = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self.unwrapped.mean

    @property
    def var(self) -> Float[Array, "..."]:
        return self.unwrapped.var

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        return self.unwrapped.cov  # type: ignore[attr-defined]

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        return self._log_prob(as_float(x, "x"))

    @compiled
    def _log_prob(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return wrapped_log_prob(self.unwrapped, x, marks(self.angles, self.shape))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return nearest(self.unwrapped.sample(key, shape), 0, marks(self.angles, self.shape))

    def log_tails(self, x: ArrayLike) -> Tails:
        return self._folded(self.unwrapped.log_tails, as_float(x, "x"))

    def score_tails(self, x: Float[Array, "..."], uniform: Float[Array, "..."]) -> Tails:
        return self._folded(lambda x: self.unwrapped.score_tails(x, uniform), x)

    def _quantile(self, q: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.unwrapped._quantile(q)

    def _folded(self, tails: Callable[[Array], Tails], x: Float[Array, "..."]) -> Tails:
        """The tails on the circle, to which the mass beyond either end of the cut returns."""
        x = nearest(x, self.centre, marks(self.angles, self.shape))
        found = below, above = tails(x)
        for angle in self.angles:
            this = marks((angle,), self.shape)
            (before, _), (start, _), (_, end), (_, after) = (
                tails(jnp.where(this, point, x))
                for point in (x - TURN, self.centre - math.pi, self.centre + math.pi, x + TURN)
            )
            lower = logsumexp(jnp.stack([before, _log_less(below, start), _log_less(end, after)], -1))
            upper = logsumexp(jnp.stack([_log_less(start, before), _log_less(above, end), after], -1))
            found = jnp.where(this, lower, found[0]), jnp.where(this, upper, found[1])
        return found


def wrapped(law: Distribution, angles: Angles, shape: tuple[int, ...]) -> Distribution:
    """`law` as a `Wrapped` one, if it has any angles."""
    if not angles:
        return law
    innermost = law
    while isinstance(innermost, Mixture):
        innermost = innermost.components
    if type(innermost) not in _LOCATIONS:
        return Undescribed(
            "a Normal, MultivariateNormal, StudentT or VonMises, or a Mixture of them, for angles"
        )
    marked = marks(angles, shape)
    still = jax.lax.stop_gradient(law)
    direction = jnp.arctan2(_averaged(jnp.sin, still), _averaged(jnp.cos, still))
    centre = wrap(_averaged(lambda location: location, _moved(still, direction, marked)))
    return Wrapped(_moved(law, centre, marked), centre, angles, shape)


def wrapped_log_prob(law: Any, y: Float[Array, "..."], marked: np.ndarray) -> Float[Array, "..."]:
    """The log density of `y`, added over the turns of its marked components."""
    if not marked.any() or isinstance(law, VonMises):
        return law.log_prob(y)
    if isinstance(law, Mixture):
        return logsumexp(
            log(law.weights) + wrapped_log_prob(law.components, jnp.expand_dims(y, law._axis), marked)
        )
    if isinstance(law, Normal):
        return _wrapped_normal(y - law.mean, law.var)
    if isinstance(law, MultivariateNormal):
        errors = law.innovations(nearest(y, law.mean, marked))
        return jnp.where(marked, _wrapped_normal(*errors), normal_log_prob(*errors)).sum(-1)
    if isinstance(law, StudentT):
        return _wrapped_student(law, y)
    # A user's density may repeat with each turn or cover only one. Its greatest value is right for both.
    y = nearest(y, jax.lax.stop_gradient(law.sample(jax.random.key(0))), marked)
    shifts = np.zeros((3 ** marked.sum(), *marked.shape), y.dtype)
    shifts[:, marked] = list(itertools.product((0, -TURN, TURN), repeat=marked.sum()))
    densities = jax.vmap(law.log_prob)(y + shifts)
    return densities[densities.argmax()]


def _wrapped_normal(error: Float[Array, "..."], var: Float[Array, "..."]) -> Float[Array, "..."]:
    error = wrap(error)
    spread = jnp.where(var == 0, 1, var)
    others = sum(jnp.exp(-TURN * (math.pi + side * error) / spread) for side in (1, -1))
    narrow = normal_log_prob(error, var) + jnp.where(var == 0, 0, jnp.log1p(others))
    wide = jnp.where(var > _WIDE, var, _WIDE)
    waves = sum(2 * jnp.exp(-(k**2) * wide / 2) * jnp.cos(k * error) for k in range(1, _HARMONICS + 1))
    return jnp.where(var > _WIDE, jnp.log1p(waves) - math.log(TURN), narrow)


def _wrapped_student(law: StudentT, y: Float[Array, "..."]) -> Float[Array, "..."]:
    y = law.loc + wrap(y - law.loc)
    terms = [law.log_prob(y + turns * TURN) for turns in range(-_HEAVY_TURNS, _HEAVY_TURNS + 1)]
    for side in (1, -1):  # further turns add up to the integral of a power law
        edge = y + side * (_HEAVY_TURNS + 0.5) * TURN
        distance = side * (edge - law.loc)
        reach = distance / law.df + law.scale**2 * (law.df + 1) / (law.df + 2) / distance
        terms.append(law.log_prob(edge) + jnp.log(reach / TURN))
    return logsumexp(jnp.stack(terms, -1))


def _averaged(function: Callable[[Array], Array], law: Distribution) -> Float[Array, "..."]:
    """The mean over a mixture's parts of a function of their locations."""
    if isinstance(law, Mixture):
        return law._average(_averaged(function, law.components))
    return function(getattr(law, _LOCATIONS[type(law)]))


def _moved(law: Distribution, centre: Float[Array, "..."], marked: np.ndarray) -> Distribution:
    """With every part on the turn nearest to `centre`."""
    if isinstance(law, Mixture):
        return Mixture(law.weights, _moved(law.components, jnp.expand_dims(centre, law._axis), marked))
    name = _LOCATIONS[type(law)]
    return eqx.tree_at(lambda law: getattr(law, name), law, nearest(getattr(law, name), centre, marked))


def _log_less(larger: Float[Array, "..."], smaller: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log(exp(larger) - exp(smaller))`."""
    apart = larger > smaller
    return jnp.where(apart, larger + jnp.log(-jnp.expm1(jnp.where(apart, smaller - larger, -1))), -jnp.inf)
