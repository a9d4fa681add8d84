"""Closed-form EM for the linear model: three regressions, for the start, the steps and the outputs.

The noises' expected moments come straight from the backward pass's scores, so partly missing rows,
singular covariances and a diffuse start need no cases of their own.
"""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core import linalg
from filtrax.core.linalg import matmul
from filtrax.core.parameters import replace
from filtrax.core.recursion import Forward
from filtrax.core.regression import Moments, coefficient_change, covariance_update
from filtrax.core.series import is_observed, precedes_data
from filtrax.kalman import disturbances
from filtrax.kalman.diffuse import DiffuseRecursion
from filtrax.kalman.disturbances import Score, Scores
from filtrax.kalman.recursion import KalmanRecursion
from filtrax.kalman.steps import Gaussian, System


class LinearModel(Protocol):
    """What EM reads of the model, besides the fields that `_REGRESSIONS` names."""

    time_varying: tuple[str, ...]
    stationary: bool

    @property
    def _covariates(self) -> Float[Array, "time k"]: ...

    def matrix(self, name: str) -> Float[Array, "..."]: ...


# Each regression's covariance, and its coefficients in the order of the regressors (x, 1, inputs).
_REGRESSIONS = {
    "process_cov": ("transition", "transition_offset", "transition_input"),
    "observation_cov": ("observation", "observation_offset", "observation_input"),
    "initial_cov": ("initial_mean",),
}


def expect(model: LinearModel, recursion: KalmanRecursion, forward: Forward) -> dict[str, Moments]:
    def read(scores: Scores, system: System, predicted: Gaussian, filtered: Gaussian) -> Any:
        with_state = disturbances.with_state(system.observation)
        return (
            disturbances.moments(filtered, scores.filtered),
            _noise(system.process_cov, scores.following, system.transition, filtered.cov),
            _noise(system.observation_cov, scores.joint, with_state, predicted.cov),
        )

    def backward(forward: Forward) -> tuple[Any, Any]:
        first, steps = disturbances.run_backward(forward, recursion.system, read)
        start = recursion.initial.cov
        means, covs = zip(*steps, _noise(start, first, jnp.zeros_like(start), start), strict=True)
        return means, covs

    # Each mean has a last axis: of terms whose squares add up, the mean itself coming last.
    if isinstance(recursion, DiffuseRecursion):
        means, covs = recursion.expansions(backward, forward)
    else:
        means, covs = backward(forward)
        means = [mean[..., None] for mean in means]
    y = forward.data.y
    inputs = model._covariates
    inputs = inputs[np.minimum(np.arange(len(y)), len(inputs) - 1)]
    known = jnp.concatenate([jnp.ones((len(y), 1), y.dtype), inputs], 1)
    terms = means[0].shape[-1]
    regressors = jnp.concatenate([means[0], jnp.pad(known[..., None], ((0, 0), (0, 0), (terms - 1, 0)))], 1)
    widened = (0, known.shape[1])

    def total(mean: Array, noise: tuple[Array, Array], counts: Array) -> Moments:
        z, e, z_cov, e_cov, cross = (
            jnp.where(counts[:, None, None], part, 0) for part in (regressors, mean, covs[0], *noise)
        )
        z, e = (jnp.moveaxis(part, 1, 0).reshape(part.shape[1], -1) for part in (z, e))
        return Moments(
            counts.sum(dtype=y.dtype),
            linalg.gram(z) + jnp.pad(z_cov.sum(0), (widened, widened)),
            matmul(e, z.T) + jnp.pad(cross.sum(0), ((0, 0), widened)),
            linalg.gram(e) + e_cov.sum(0),
        )

    seen = is_observed(y).any().astype(y.dtype)
    about_start = seen * (linalg.gram(means[3]) + covs[3][0])
    return {
        "process_cov": total(means[1], covs[1], precedes_data(y)),
        "observation_cov": total(means[2], covs[2], is_observed(y)),
        "initial_cov": Moments(seen, seen[None, None], means[3][:, -1:], about_start),
    }


def _noise(
    cov: Float[Array, "m m"], score: Score, matrix: Float[Array, "k n"], state_cov: Float[Array, "n n"]
) -> tuple[Float[Array, " m"], tuple[Float[Array, "m m"], Float[Array, "m n"]]]:
    """A noise's mean; and its covariance, and that with the state; given all the data.

    The noise is added to the first entries of `matrix @ state`, and `score` is that of the sum.
    """
    size = len(cov)
    return linalg.matvec(cov, score.gradient[:size]), (
        cov - linalg.congruence(cov, score.information[:size, :size]),
        -matmul(cov, matmul(score.information[:size], matmul(matrix, state_cov))),
    )


def maximise(model: LinearModel, statistics: dict[str, Moments], free: Any) -> Any:
    dynamics = "process_cov", *_REGRESSIONS["process_cov"]
    if model.stationary and (moving := [name for name in dynamics if _is_free(model, free, name)]):
        raise ValueError(
            f"EM has no closed form for {', '.join(moving)} under a stationary start; "
            "list them in fixed, or fit with LBFGS()"
        )
    fields: dict[str, Array] = {}
    for cov_name, names in _REGRESSIONS.items():
        fields |= _regress(model, cov_name, names, statistics[cov_name], free)
    return replace(
        model, **{name: value.reshape(getattr(model, name).shape) for name, value in fields.items()}
    )


def _is_free(model: LinearModel, free: Any, name: str) -> bool:
    return getattr(model, name) is not None and getattr(free, name) is not False


def is_confined(model: LinearModel, free: Any) -> Bool[Array, ""]:
    confined = jnp.array(False)
    for cov_name, names in _REGRESSIONS.items():
        if cov_name not in model.time_varying:
            noiseless = _in_null_space(model.matrix(cov_name))
            for name in names:
                if (value := getattr(model, name)) is not None:
                    entries = jnp.broadcast_to(getattr(free, name), value.shape).reshape(len(noiseless), -1)
                    confined |= (entries.any(1) & noiseless).any()
    return confined


def _in_null_space(cov: Float[Array, "n n"]) -> Bool[Array, " n"]:
    """The components that enter some combination with no variance."""
    lower, pivots = linalg.ldl(cov)
    combinations = linalg.solve_unit_lower(lower, jnp.eye(len(cov), dtype=cov.dtype))
    return ((pivots == 0)[:, None] & (combinations != 0)).any(0)


def _regress(
    model: LinearModel, cov_name: str, names: tuple[str, ...], moments: Moments, free: Any
) -> dict[str, Array]:
    cov = model.matrix(cov_name)
    size = len(moments.ee)
    columns = {}
    start = 0
    for name in names:
        width = 1 if name.endswith(("offset", "mean")) else model.matrix(name).shape[-1]
        if _is_free(model, free, name):
            columns[name] = range(start, start + width)
        start += width
    if columns and cov_name in model.time_varying:
        raise ValueError(
            f"EM has no closed form for {', '.join(columns)} while {cov_name} varies in time; "
            "list them in fixed, or fit with LBFGS()"
        )

    def mask(name: str, width: int) -> Array:
        return jnp.broadcast_to(getattr(free, name), getattr(model, name).shape).reshape(size, width)

    fields = {}
    change = jnp.zeros_like(moments.ez)
    if columns:
        moving = jnp.array([column for block in columns.values() for column in block])
        partly = any(getattr(free, name) is not True for name in columns)
        entries = jnp.concatenate([mask(name, len(block)) for name, block in columns.items()], 1)
        chosen = moments._replace(zz=moments.zz[moving][:, moving], ez=moments.ez[:, moving])
        change = change.at[:, moving].set(coefficient_change(chosen, cov, entries if partly else None))
        for name, block in columns.items():
            fields[name] = model.matrix(name).reshape(size, -1) + change[:, block.start : block.stop]
    if not _is_free(model, free, cov_name):
        return fields
    target = moments.residual_cov(change)
    cov_free = getattr(free, cov_name)
    if getattr(model, cov_name).ndim == 1:
        cov = linalg.diagonal(cov)
        updated = jnp.where(cov_free, linalg.diagonal(target), cov)
        variances = updated
    else:
        updated = covariance_update(cov, target, cov_free is True or mask(cov_name, size))
        variances = linalg.diagonal(updated)
    # A variance that falls to zero can round past it.
    return fields | {cov_name: jnp.where((moments.cases > 0) & (variances >= 0).all(), updated, cov)}
