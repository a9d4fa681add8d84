"""Which of a user's observations are angles, and a warning where it seems that some were not declared."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core.angles import TURN, Angles, marks
from filtrax.core.compiling import jit
from filtrax.core.distribution import Distribution
from filtrax.core.markov import MarkovModel, first_law, has_density, seen_law, state_template, trait_of
from filtrax.core.warning import warn_caller
from filtrax.distributions.mixture import Mixture
from filtrax.distributions.von_mises import VonMises

# How far from the cut, in radians, the two ends of a jump may lie.
_NEAR = 0.8
# A law is narrow if a turn away from a draw its log density has fallen by this much.
_FALL = 5.0


def declared_angles(model: MarkovModel) -> Angles:
    """Only whole numbers declare any: a model may have a parameter of that name."""
    given = getattr(model, "angles", ())
    listed = tuple(given) if isinstance(given, tuple | list | range) else (given,)
    return listed if all(type(one) is int for one in listed) else ()


def has_circular_law(model: MarkovModel) -> bool:
    def is_circular(law: Any) -> bool:
        return is_circular(law.components) if isinstance(law, Mixture) else isinstance(law, VonMises)

    state = state_template(model)
    return trait_of(is_circular, lambda: seen_law(model, jnp.zeros(state.shape, state.dtype), jnp.int32(0)))


def warn_of_jumps(model: MarkovModel, y: Float[np.ndarray, "time ..."]) -> None:
    """Look for a component that lies on one turn, mostly moves little, and leaps from end to end."""
    for component, column in enumerate(y.reshape(len(y), -1).T):
        if not TURN - 2 * _NEAR < np.fmax.reduce(column) - np.fmin.reduce(column) < TURN + 2 * _NEAR:
            continue
        times = np.flatnonzero(~np.isnan(column))
        leaps = _crosses_the_cut(column[times[:-1]], column[times[1:]])
        # A direction lingers at the cut, as two outliers in a row do not.
        calm = np.pad(np.abs(np.diff(column[times])) < _NEAR, 1, constant_values=True) | np.pad(leaps, 1)
        leaps &= calm[:-2] & calm[2:]
        if leaps.any() and calm.mean() > 0.5:
            _warn(model, component, times[1:][leaps][0])


def warn_of_step(
    model: MarkovModel, latest: np.ndarray, y: np.ndarray, predicted: Distribution, time: Array
) -> None:
    """The same for a stream, where the prediction too must lie at the cut."""
    for component in np.flatnonzero(_crosses_the_cut(latest, y)):
        expected = np.asarray(_drawn(model, predicted, time)).ravel()[component]
        if int(time) > 0 and min(abs(expected - seen[component]) for seen in (latest, y)) < _NEAR:
            _warn(model, int(component), int(time))


def _crosses_the_cut(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    low = np.minimum(before, after)
    at_an_end = (np.abs(low) < _NEAR) | (np.abs(low + math.pi) < _NEAR)
    return at_an_end & (np.abs(np.abs(after - before) - TURN) < _NEAR)


def _warn(model: MarkovModel, component: int, time: int) -> None:
    if component not in model._angles and _is_narrow(model, component):
        angles = tuple(sorted((*model._angles, component)))
        warn_caller(
            f"component {component} of y jumps by about 2 pi at time {time}, which the observation law takes "
            f"for a huge error; if it is an angle, give {type(model).__name__} the class attribute "
            f"angles = {angles}"
        )


@jit
def _drawn(model: MarkovModel, predicted: Distribution, time: Array) -> Array:
    state = predicted.mean.astype(state_template(model).dtype)
    return seen_law(model, state, time).sample(jax.random.key(0))


@jit
def _is_narrow(model: MarkovModel, component: int) -> Array:
    first, second = jax.random.split(jax.random.key(0))
    law = seen_law(model, first_law(model).sample(first), jnp.int32(0))
    if not has_density(law):
        return jnp.zeros((), bool)
    draw = law.sample(second)
    turn = TURN * marks((component,), draw.shape)
    fall = law.log_prob(draw) - jnp.maximum(law.log_prob(draw + turn), law.log_prob(draw - turn))
    return (fall > _FALL) & (draw.dtype.kind == "f")
