"""Kalman's filter and smoother block by block, leaving alone a covariance that has stopped changing."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from filtrax.core import control, linalg
from filtrax.core.arrays import epsilon, take
from filtrax.core.protocols import Checked
from filtrax.core.recursion import Evidence, Forward, StepData
from filtrax.core.rules import with_rules
from filtrax.core.runner import Likelihood, Runner
from filtrax.core.scan import (
    Series,
    block_layout,
    join_blocks,
    scan_blocks,
    scan_forward,
    split_blocks,
    step_data,
    without_padding,
)
from filtrax.core.time_loops import scan_times
from filtrax.kalman import disturbances, steps
from filtrax.kalman.diffuse import DiffuseRecursion
from filtrax.kalman.disturbances import Moments, Score
from filtrax.kalman.gains import Gains, shared_logliks
from filtrax.kalman.recursion import KalmanRecursion
from filtrax.kalman.steps import Gaussian, Innovation, System

Out = TypeVar("Out")

_LEAST_STEPS = 200
_LEAST_EAGER_WORK = 20_000
# Below this, storing a step's laws costs more than computing them, and only the likelihood gains.
_LEAST_STATES = 4
# The full recursion itself wanders by a few roundings from step to step.
_ROUNDINGS = 16
# A steady state is noticed only between blocks, so they are shorter where a full step costs more.
_BLOCK = 128
_SHORT_BLOCK = 64
_LEAST_STATES_FOR_SHORT_BLOCKS = 16


class SteadyState(Runner):
    """For a `KalmanRecursion`. Derivatives take the plain scan: a covariance can settle before they do.

    An accelerator takes every step in full, so as not to branch between blocks.
    """

    def forward(self, recursion: KalmanRecursion, series: Series) -> Forward:
        pays = (
            _can_settle(recursion, series.y, series.length is not None)
            and len(recursion.initial.mean) >= _LEAST_STATES
        )
        return _either(pays, _forward, super().forward, recursion, series)

    def fold(self, recursion: KalmanRecursion, series: Series) -> tuple[Gaussian, Likelihood]:
        return _either(
            _can_settle(recursion, series.y, series.length is not None),
            _fold,
            super().fold,
            recursion,
            series,
        )

    def smooth(self, recursion: KalmanRecursion, forward: Forward) -> Checked:
        def steady(recursion: KalmanRecursion, forward: Forward) -> Moments:
            return recursion.run_backward(lambda one: _smoothed_moments(recursion, one), forward)

        padded = forward.data.remaining is not None
        pays = _can_settle(recursion, forward.data.y, padded) and len(recursion.initial.mean) >= _LEAST_STATES
        moments = _either(pays, steady, KalmanRecursion.moments, recursion, forward)
        return recursion.smoothed_laws(forward, moments)

    def shared_logliks(self, recursion: Any, ys: Float[Array, "batch time ..."]) -> Array | None:
        return None if isinstance(recursion, DiffuseRecursion) else shared_logliks(recursion, ys)


def _can_settle(recursion: KalmanRecursion, y: Float[Array, "time ..."], eager: bool) -> bool:
    # A lone call, unlike a row of a batch, must gain enough to be worth twice the compilation.
    if eager and len(y) * (len(recursion.initial.mean) + y.size // len(y)) ** 2 < _LEAST_EAGER_WORK:
        return False
    only_offsets_vary = all(name.endswith("_offset") for name in recursion.varying)
    return only_offsets_vary and not recursion.factored and len(y) >= _LEAST_STEPS


def _either(pays: bool, steady: Callable[..., Out], plain: Callable[..., Out], *arguments: Any) -> Out:
    """`steady(*arguments)` if it pays and is not differentiated, else `plain(*arguments)`."""
    if not pays:
        return plain(*arguments)
    return with_rules(
        lambda given: steady(*given), arguments, derivative=lambda _, jvp: jvp(lambda given: plain(*given))
    )


def _block_size(recursion: KalmanRecursion) -> int:
    return _BLOCK if len(recursion.initial.mean) < _LEAST_STATES_FOR_SHORT_BLOCKS else _SHORT_BLOCK


def _unchanged(before: Float[Array, "n n"], after: Float[Array, "n n"]) -> Bool[Array, ""]:
    std = jnp.sqrt(jnp.abs(linalg.diagonal(before)))
    return (jnp.abs(after - before) <= _ROUNDINGS * epsilon(std) * linalg.outer(std, std)).all()


class _Steady(NamedTuple):
    """The step that a complete observation would take next, and whether it leaves the covariance as it is."""

    reached: Bool[Array, ""]
    filtered: Gaussian
    innovations: Innovation
    gains: Gains

    @classmethod
    def at(cls, recursion: KalmanRecursion, belief: Gaussian) -> "_Steady":
        system = recursion.system(take(recursion.varying, 0))
        filtered, innovations = steps.update(belief, system, jnp.zeros_like(system.observation_offset))
        reached = _unchanged(belief.cov, steps.predict(filtered, system).cov) & innovations.used.all()
        if belief.diffuse is not None:
            reached &= belief.diffuse.has_faded(belief.cov)
            filtered = filtered._replace(diffuse=belief.diffuse)
            innovations = innovations._replace(diffuse=belief.diffuse.no_rows(len(system.observation)))
        return cls(reached, recursion.record(filtered), innovations, Gains.of(system, innovations))


_Carry = tuple[Gaussian, _Steady]


def _start(recursion: KalmanRecursion) -> _Carry:
    belief = recursion.start()
    unreached = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _Steady.at(recursion, belief)))
    return belief, unreached


def _forward(recursion: KalmanRecursion, series: Series) -> Forward:
    def filter_block(carry: _Carry, data: StepData) -> tuple[_Carry, Any]:
        return _filter_block(recursion, carry, data, lambda forward: forward._replace(data=None, final=None))

    (final, _), records = scan_blocks(
        filter_block, _start(recursion), series, 0, recursion.varying, _block_size(recursion)
    )
    return records._replace(data=step_data(recursion, series), final=final)


def _fold(recursion: KalmanRecursion, series: Series) -> tuple[Gaussian, Likelihood]:
    def filter_block(state: tuple[_Carry, Likelihood], data: StepData) -> tuple[Any, None]:
        carry, more = _filter_block(recursion, state[0], data, Likelihood.of)
        return (carry, state[1].then(more)), None

    start = _start(recursion), Likelihood.empty(series.y.dtype)
    ((final, _), likelihood), _ = scan_blocks(
        filter_block, start, series, 0, recursion.varying, _block_size(recursion)
    )
    return final, likelihood


def _filter_block(
    recursion: KalmanRecursion, carry: _Carry, data: StepData, read: Callable[[Any], Out]
) -> tuple[_Carry, Out]:
    belief, steady = carry

    def in_full() -> tuple[_Carry, Out]:
        forward = scan_forward(recursion, belief, data)
        return (forward.final, _Steady.at(recursion, forward.final)), read(forward)

    def means_only() -> tuple[_Carry, Out]:
        forward = _forward_at_steady_state(recursion, belief, steady, data)
        return (forward.final, steady), read(forward)

    return control.shortcut_on_cpu(
        steady.reached & ~jnp.isnan(without_padding(data.y, data).sum()), means_only, in_full
    )


def _forward_at_steady_state(
    recursion: KalmanRecursion, belief: Gaussian, steady: _Steady, data: StepData
) -> Forward:
    systems = jax.vmap(lambda data: recursion.system(data.coefficients))(data)
    last, means, standardised = steady.gains.repeated(systems, belief.mean, data)
    length, outputs = standardised.shape
    errors = standardised * jnp.sqrt(steady.innovations.var)
    updated = means + linalg.matmul(errors, steady.innovations.gain[:, outputs:])
    constant = recursion.record(belief), steady.filtered, steady.innovations
    predicted, filtered, innovations = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (length,)), constant)
    records = (
        predicted._replace(mean=means),
        filtered._replace(mean=updated),
        innovations._replace(error=errors),
        Evidence(steady.gains.log_norm - (standardised**2).sum(1) / 2, jnp.zeros(length, jnp.int32)),
    )
    return Forward(data, *without_padding(records, data), belief._replace(mean=last))


def _smoothed_moments(recursion: KalmanRecursion, forward: Forward) -> Moments:
    system = recursion.system(take(forward.data.coefficients, 0))
    length = len(forward.data.y)
    layout = block_layout(length, _block_size(recursion))
    # A row of zeros is an update that says nothing.
    records = split_blocks((forward.filtered, forward.innovations), *layout, "constant")
    blocks = *records, split_blocks(forward.data, *layout, "edge")
    _, moments = control.scan(
        lambda score, block: _smooth_block(system, score, *block),
        disturbances.no_score(forward.final),
        blocks,
        reverse=True,
    )
    return join_blocks(moments, length)


def _smooth_block(
    system: System, following: Score, filtered: Gaussian, innovations: Innovation, data: StepData
) -> tuple[Score, Moments]:
    def step(score: Score, record: tuple[Gaussian, Innovation]) -> tuple[Score, Any]:
        earlier, scores = disturbances.step_back(score, system, record[1])
        return earlier, disturbances.moments(record[0], scores.filtered)

    first, innovation = take((filtered, innovations), 0)
    earlier, (_, cov) = step(following, (first, innovation))
    steady = _unchanged(following.information, earlier.information)
    # A step that repeats the one before is repeated for as long as the data is complete.
    repeats = [(leaf[0] == leaf[1]).all() for leaf in (filtered.cov, innovations.gain, innovations.var)]
    steady &= jnp.stack(repeats).all() & innovations.used.all()

    def means_only() -> tuple[Score, Moments]:
        def mean_step(gradient: Array, record: tuple[Array, Array]) -> tuple[Array, Array]:
            mean, error = record
            score = following._replace(gradient=gradient)
            earlier, (mean, _) = step(score, (first._replace(mean=mean), innovation._replace(error=error)))
            return earlier.gradient, mean

        gradient, means = control.scan(
            mean_step, following.gradient, (filtered.mean, innovations.error), reverse=True
        )
        return following._replace(gradient=gradient), (means, jax.lax.broadcast(cov, (len(means),)))

    def in_full() -> tuple[Score, Moments]:
        if len(first.mean) >= steps.LEAST_LARGE:
            return disturbances.in_few_products(following, system, filtered, innovations, data)
        return scan_times(data, step, following, (filtered, innovations), reverse=True)

    return control.shortcut_on_cpu(steady, means_only, in_full)
