"""Gradient descent on a switching filter's own error."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import control, linalg
from filtrax.core.arrays import cast
from filtrax.core.parameters import replace
from filtrax.core.runner import Runner
from filtrax.core.scan import Series
from filtrax.models.switching.moments import Moments, branched, merged, without_oldest

_WINDOWS = 16
_WINDOW_LENGTH = 400
_PEAK_RATE = 0.02
# Squared error says nothing of the reported variance; the log score keeps it honest.
_CALIBRATION_WEIGHT = 0.5
# Nor does it hold forecasts in place. The likelihood holds the next, and the sample's moments the far ones.
_LIKELIHOOD_WEIGHT = 1.0
_OBSERVATION_MOMENTS_WEIGHT = 2.5
_STATE_MOMENTS_WEIGHT = 0.25

_PROBABILITIES = "initial", "transition"
_COVARIANCES = "initial_cov", "cov"
_REAL = ("initial_mean", "state_transition", "observation_transition", "offset", "feedback")


def refined(
    model: Any, x: Float[Array, "time n"], y: Float[Array, "time p"], steps: int, key: PRNGKeyArray
) -> Any:
    """Adam, on random windows of a standardised sample."""
    length = min(_WINDOW_LENGTH, len(x))
    sample_var = jnp.concatenate([x.var(0), y.var(0)])
    import optax  # slow to load, and needed only here

    optimiser = optax.chain(
        optax.zero_nans(),
        optax.clip_by_global_norm(1.0),
        optax.adam(optax.warmup_cosine_decay_schedule(0, _PEAK_RATE, steps // 20, steps + 1)),
    )

    def window_loss(moved: Any, start: Array) -> Array:
        states, observations = (jax.lax.dynamic_slice_in_dim(part, start, length) for part in (x, y))
        recursion = moved.recursion().for_complete_data()
        forward = Runner().forward(recursion, Series(observations))
        law = jax.vmap(recursion.state_law)(forward.filtered)
        squares = (law.mean - states) ** 2
        score = jax.lax.stop_gradient(squares) / law.var + jnp.log(law.var)
        return jnp.stack([squares.mean(), score.mean(), forward.evidence.loglik.mean() / y.shape[1]])

    def loss(change: dict[str, Array], starts: Array) -> Array:
        moved = _moved(model, change)
        error, score, loglik = jax.lax.map(lambda start: window_loss(moved, start), starts).mean(0)
        of_state, of_observation = jnp.split(_score_with_no_data(moved, sample_var, length), [x.shape[1]])
        drift = _STATE_MOMENTS_WEIGHT * of_state.mean() + _OBSERVATION_MOMENTS_WEIGHT * of_observation.mean()
        return jnp.log(error) + _CALIBRATION_WEIGHT * score - _LIKELIHOOD_WEIGHT * loglik + drift

    def descend(state: tuple[Any, Any], starts: Array) -> tuple[tuple[Any, Any], None]:
        change, memory = state
        updates, memory = optimiser.update(jax.grad(loss)(change, starts), memory)
        return cast((optax.apply_updates(change, updates), memory), x.dtype), None

    names = [name for name in (*_PROBABILITIES, *_COVARIANCES, *_REAL) if getattr(model, name) is not None]
    zeros = {name: jnp.zeros_like(getattr(model, name)) for name in names}
    starts = jax.random.randint(key, (steps, _WINDOWS), 0, len(x) - length + 1)
    (change, _), _ = control.scan(descend, (zeros, optimiser.init(zeros)), starts)
    return _moved(model, change)


def _score_with_no_data(model: Any, sample_var: Float[Array, " d"], length: int) -> Float[Array, " d"]:
    """Each entry's log score: least if its prior keeps the sample's variance, and its mean of zero."""
    moves = model.recursion().moves

    def advance(parts: Moments, _: None) -> tuple[Moments, Moments]:
        return without_oldest(branched(parts, moves))[0], parts

    first = Moments(jnp.log(model.initial), model.initial_mean, model.initial_cov)
    _, parts = control.scan(advance, first, length=length)
    whole, _ = jax.vmap(merged)(parts)
    var = linalg.diagonal(whole.cov)
    return ((whole.mean**2 + sample_var) / var + jnp.log(var)).mean(0)


def _moved(model: Any, change: dict[str, Array]) -> Any:
    """Steps are sized by each pair's own noise, and a slope turns about the mean of the regime it leaves."""
    fields = {name: jax.nn.softmax(jnp.log(getattr(model, name)) + change[name]) for name in _PROBABILITIES}
    for name in _COVARIANCES:
        stretch = jnp.exp(linalg.diagonal(change[name]))[..., None] * jnp.eye(
            change[name].shape[-1], dtype=change[name].dtype
        )
        factor = jnp.matmul(
            linalg.cholesky(getattr(model, name)), jnp.tril(change[name], -1) + stretch, precision="highest"
        )
        fields[name] = linalg.symmetric(jnp.matmul(factor, factor.mT, precision="highest"))
    for name in _REAL:
        if name in change:
            fields[name] = getattr(model, name) + model.unit_of(name) * change[name]
    moved = replace(model, **fields)
    turn = moved.recursion().moves.matrix - model.recursion().moves.matrix
    return replace(moved, offset=moved.offset - linalg.matvec(turn, model.initial_mean[:, None, None]))
