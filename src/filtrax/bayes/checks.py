"""Whether a posterior's draws can be trusted."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from filtrax.bayes.chains import Run
from filtrax.bayes.kernels import require_blackjax
from filtrax.core.compiling import jit
from filtrax.core.model import Model
from filtrax.core.parameters import leaves
from filtrax.models.switching import Switching

# Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
_MOST_R_HAT = 1.01
_LEAST_SIZE_PER_CHAIN = 100
# Beyond this a pseudo-marginal chain sticks at lucky estimates (Doucet, Pitt, Deligiannidis and Kohn, 2015).
_MOST_NOISE = 2.5
_MOST_SWITCHED = 0.05
_MOST_COMPARED = 600
_OF_THE_CHAIN = "initial", "transition", "generator", "transition_slopes"


class Mixing(NamedTuple):
    r_hat: Float[np.ndarray, " entries"]
    ess_bulk: Float[np.ndarray, " entries"]
    ess_tail: Float[np.ndarray, " entries"]


def mixing(values: Float[np.ndarray, "chains draws entries"]) -> Mixing:
    return Mixing(*(np.asarray(one).reshape(-1) for one in _mixing(values)))


@jit
def _mixing(values: Float[Any, "chains draws entries"]) -> tuple[Array, Array, Array]:
    diagnostics = require_blackjax().diagnostics
    return diagnostics.rhat(values), diagnostics.ess_bulk(values), diagnostics.ess_tail(values)


def doubts(run: Run, names: list[str], found: Mixing, switched: float) -> list[str]:
    """Each reason not to trust the draws, with its remedy."""
    chains, draws = run.records.divergent.shape
    reasons = []
    if switched > _MOST_SWITCHED:
        reasons.append(
            f"the states' labels switch in {switched:.0%} of the draws, so a summary of one state mixes "
            "several, though forecasts of y hold; give the states priors that tell them apart, or use fewer"
        )
    if not (found.r_hat <= _MOST_R_HAT).all():
        worst = found.r_hat.argmax()
        reasons.append(
            f"R-hat is {found.r_hat[worst]:.3f} for {names[worst]}, so the chains do not agree; "
            "raise warmup and draws, and look for a second mode"
        )
    sizes = np.minimum(found.ess_bulk, found.ess_tail)
    if not (sizes >= _LEAST_SIZE_PER_CHAIN * chains).all():
        worst = sizes.argmin()
        reasons.append(
            f"{names[worst]} has only {sizes[worst]:.0f} effective draws, "
            f"under {_LEAST_SIZE_PER_CHAIN} a chain; raise draws"
        )
    if failed := run.records.failed.sum():
        reasons.append(
            f"the filter failed in {failed} of {chains * draws} transitions, and the posterior is cut off "
            f"where it did: {run.failure}"
        )
    if diverged := (run.records.divergent & ~run.records.failed).sum():
        reasons.append(
            f"{diverged} of {chains * draws} transitions diverged, so part of the posterior may be missed; "
            "raise acceptance towards 1, or tighten the priors"
        )
    if run.noise > _MOST_NOISE:
        reasons.append(
            f"the log-likelihood's Monte Carlo error is {run.noise:.2g}, so the chains stick; "
            "raise the method's count until it is near 1"
        )
    return reasons


def switched_share(anchor: Model, draws: Model) -> float:
    """The share of draws whose hidden states match the others' best in another order than their own."""
    from scipy.optimize import linear_sum_assignment

    features = _features_of_states(anchor, draws)
    if features is None:
        return 0.0
    centre, spread = features[0], features.std((0, 1))
    for _ in range(4):
        scale = np.maximum(spread, 1e-6 * features.std((0, 1))) + np.finfo(float).tiny
        costs = (((features[:, None] - centre[:, None]) / scale) ** 2).sum(-1)
        orders = np.array([linear_sum_assignment(cost)[1] for cost in costs])
        matched = np.take_along_axis(features, orders[..., None], 1)
        centre, spread = matched.mean(0), matched.std(0).mean(0)
    return float(1 - np.unique(orders, axis=0, return_counts=True)[1].max() / len(orders))


def _features_of_states(anchor: Model, draws: Model) -> Float[np.ndarray, "draws states features"] | None:
    """What sets each state apart, in evenly spaced draws; `None` for a model with no hidden chain."""
    found = leaves(anchor._built_model)
    chain = [leaf for leaf in found if leaf.name in _OF_THE_CHAIN[1:3] and not leaf.constraint.entrywise]
    if not chain:
        return None
    states = chain[0].value.shape[-1]
    some: Any = thinned(draws, _MOST_COMPARED)
    built = some if anchor._built_model is anchor else _built(some)
    columns = []
    for leaf, values in zip(found, jax.tree.leaves(built), strict=True):
        if leaf.trainable and leaf.name not in _OF_THE_CHAIN and leaf.value.shape[:1] == (states,):
            values = np.asarray(values, float)
            if isinstance(leaf.owner, Switching) and not leaf.name.startswith("initial"):
                values = values[:, np.arange(states), np.arange(states)]  # those of staying in a state
            columns.append(values.reshape(len(values), states, -1))
    return np.concatenate(columns, -1) if columns else None


def thinned(draws: Model, most: int) -> Model:
    """Evenly spaced draws from every chain, along one leading axis."""
    chains, length = next(leaf for leaf in jax.tree.leaves(draws) if eqx.is_array(leaf)).shape[:2]
    count = min(most, chains * length)
    index = np.divmod(np.arange(count) * (chains * length) // count, length)

    def pick(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        values = np.asarray(leaf)
        is_held = values.strides[:2] == (0, 0)
        return np.broadcast_to(values[0, 0], (count, *values.shape[2:])) if is_held else values[index]

    return jax.tree.map(pick, draws)


@jit
def _built(models: Model) -> Model:
    return eqx.filter_vmap(lambda model: model._built_model)(models)
