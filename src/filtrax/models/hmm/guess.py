"""The starting guess of a hidden Markov model."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core.arrays import is_concrete, on_device, via_host
from filtrax.core.compiling import jit
from filtrax.core.guessing import GuessingData
from filtrax.core.inputs import parameters_of
from filtrax.core.linalg import matmul
from filtrax.core.numpy_or_jax import numpy_or_jit, to_host
from filtrax.core.scan import Cursor, Series
from filtrax.models.hmm.emissions import Emission, Independent, emission_class
from filtrax.models.hmm.emissions.built_in import BuiltIn
from filtrax.models.hmm.emissions.clusters import memberships

KEYS = "emission", "transition", "labels"
_STICKINESS = 0.8


def guess_emission(
    data: GuessingData,
    states: int,
    emission: Any,
    shared: Any,
    options: dict[str, Any],
    may_share_all: bool = False,
) -> Emission:
    y = data.y
    u = data.u.get("emission", data.u.get(""))
    names = [shared] if isinstance(shared, str) else shared
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"shared is {shared!r}, but it must list the names of the emission's parameters")
    if isinstance(emission, list | tuple):
        guess: Emission = _of_components(y, u, states, emission, options)
    else:
        vector = y.shape[1:] not in ((), (1,))
        plain, lagged = (
            ("multivariate_gaussian", "vector_autoregressive") if vector else ("gaussian", "autoregressive")
        )
        guess = _guess(emission or (lagged if "lags" in options else plain), y, u, states, options)
    guess = _sharing(guess, list(names), may_share_all or states == 1)
    if "labels" in data.u and is_concrete(data):
        known = np.asarray(data.u["labels"]) == np.arange(states)
        guess = _matched(guess, y, u, known.astype(y.dtype))
    return guess


def guess_transition(y: Float[Array, "time ..."], states: int, lags: int) -> Any:
    sticky = (_STICKINESS * np.eye(states) + (1 - _STICKINESS) / states).astype(y.dtype)
    # With lags a state need not last to explain a run, so the data has a say in how long one does.
    return _nearer_the_data(sticky, y) if lags else sticky


def _guess(emission: Any, y: Array, u: Array | None, states: int, options: dict[str, Any]) -> Emission:
    kind = emission_class(emission)
    if u is None:
        return kind.from_data(y, states, **options)
    if "inputs" not in parameters_of(kind.from_data):
        raise ValueError(
            f"inputs is given, but {kind.__name__} takes no regressors; "
            'for covariates in the transitions, pass inputs={"transition": ...}'
        )
    return kind.from_data(y, states, inputs=u, **options)  # type: ignore[call-arg]


def _of_components(y: Array, u: Array | None, states: int, kinds: Sequence[Any], options: Any) -> Independent:
    if y.shape[1:] != (len(kinds),):
        raise ValueError(
            f"emission lists {len(kinds)} kinds, one for each component, but y has shape {y.shape}"
        )
    columns = [via_host(lambda xp, y, i=i: y[:, i], y) for i in range(len(kinds))]
    takes = ["inputs" in parameters_of(emission_class(kind).from_data) for kind in kinds]
    own = [u if regresses or not any(takes) else None for regresses in takes]
    parts = [_guess(*given, states, options) for given in zip(kinds, columns, own, strict=True)]
    if is_concrete(
        (y, u)
    ):  # each part's states rise with its own mean, but the components need not rise together
        weights = np.asarray(_responsibilities(parts[0], columns[0], own[0], states))
        parts[1:] = [_matched(*given, weights) for given in zip(parts[1:], columns[1:], own[1:], strict=True)]
    return Independent(parts)


def _sharing(emission: Emission, names: list[str], may_share_all: bool) -> Emission:
    parts = emission.parts if isinstance(emission, Independent) else [emission]
    known = {name: None for part in parts if isinstance(part, BuiltIn) for name in part._names}
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"shared names {unknown[0]!r}, but this emission can share {', '.join(known) or 'nothing'}"
        )
    if names and not may_share_all and set(known) <= set(names):
        raise ValueError("shared names every parameter, so the states would not differ")
    parts = [part._sharing(tuple(names)) if names and isinstance(part, BuiltIn) else part for part in parts]
    return Independent(parts) if isinstance(emission, Independent) else parts[0]


def _matched(
    emission: Emission, y: Array, u: Array | None, weights: Float[np.ndarray, "time states"]
) -> Emission:
    """With its states in the order that best agrees with `weights`."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    ours = np.asarray(_responsibilities(emission, y, u, weights.shape[1]))
    agreement = weights.T @ ours - np.outer(weights.sum(0), ours.mean(0))
    return on_device(to_host(emission)._relabelled(linear_sum_assignment(agreement, maximize=True)[1]))


@jit
def _responsibilities(
    emission: Emission, y: Array, u: Array | None, states: int
) -> Float[Array, "time states"]:
    y = y.reshape(len(y), *emission.observation_shape)
    data = Cursor.at_start(emission.lags, y.shape[1:], y.dtype).data(Series(y), None)
    logs = jax.vmap(lambda y, past, u: emission._at(u).evidence(y, past) + jnp.zeros(states))(y, data.past, u)
    return jnp.nan_to_num(jax.nn.softmax(logs), nan=1 / states)


@numpy_or_jit
def _nearer_the_data(
    transition: Float[np.ndarray, "k k"], y: Float[Array, "time ..."]
) -> Float[Array, "k k"]:
    """Halfway to how often the observations move between their clusters."""
    clusters = memberships(y, len(transition), None)
    moves = matmul(clusters[:-1].T, clusters[1:]) + 1
    return (transition + moves / moves.sum(1, keepdims=True)) / 2
