"""The backward pass in covariance form: Bryson and Frazier's smoother, with Durbin and Koopman's
exact diffuse terms.

It carries the gradient of the later data's log-likelihood in the state's mean, and the variance of
that gradient. It inverts nothing, so it is smooth at singular models, and gives EM its statistics.
A diffuse start doubles both: their leading terms are stacked on those of order `1 / k`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from filtrax.core import linalg
from filtrax.core.arrays import ratio, take
from filtrax.core.linalg import matmul, matvec, outer
from filtrax.core.recursion import Forward
from filtrax.core.time_loops import scan_times
from filtrax.kalman.steps import Gaussian, Innovation, System

Moments = tuple[Float[Array, "time n"], Float[Array, "time n n"]]


class Score(NamedTuple):
    gradient: Float[Array, "... m"]
    information: Float[Array, "... m m"]

    def pull_back(self, matrix: Float[Array, "n k"]) -> "Score":
        """The score of `u`, from that of `matrix @ u`."""
        stacked = jax.scipy.linalg.block_diag(*[matrix.T] * (len(self.gradient) // len(matrix)))
        return Score(
            matvec(stacked, self.gradient), linalg.symmetric(linalg.congruence(stacked, self.information))
        )

    def of_state(self, observation: Float[Array, "p n"]) -> "Score":
        """The score of `x`, from that of `(observation @ x, x)`, with no product of two large matrices."""
        outputs, states = observation.shape
        starts = range(0, len(self.gradient), outputs + states)

        def columns(matrix: Array) -> Array:
            blocks = [matrix[:, start : start + outputs + states] for start in starts]
            return jnp.hstack(
                [block[:, outputs:] + matmul(block[:, :outputs], observation) for block in blocks]
            )

        return Score(columns(self.gradient[None])[0], columns(columns(self.information).T))


class Scores(NamedTuple):
    """The scores that the backward pass meets at one time."""

    following: Score
    """Of the next state."""
    filtered: Score
    joint: Score
    """Of the observation and state before the update."""


def score_to_mean(belief: Gaussian) -> Float[Array, "n m"]:
    """The matrix that turns a score of this belief into a change of its mean."""
    if belief.diffuse is None:
        return belief.cov
    return jnp.concatenate([belief.cov, linalg.gram(belief.diffuse)], 1)


def moments(belief: Gaussian, score: Score) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean and covariance given all the data."""
    reach = score_to_mean(belief)
    cov = belief.cov - linalg.congruence(reach, score.information)
    return belief.mean + matvec(reach, score.gradient), linalg.symmetric(cov)


def with_state(observation: Float[Array, "p n"]) -> Float[Array, "p+n n"]:
    return jnp.concatenate([observation, jnp.eye(observation.shape[1], dtype=observation.dtype)])


def run_backward(
    forward: Forward, system_at: Callable[[PyTree], System], read: Callable[..., PyTree]
) -> tuple[Score, PyTree]:
    """The score of the first state, and `read(scores, system, predicted, filtered)` at every time."""

    def step(following: Score, record: Any) -> tuple[Score, PyTree]:
        now, predicted, filtered, innovations = record
        system = system_at(now)
        earlier, scores = step_back(following, system, innovations)
        return earlier, read(scores, system, predicted, filtered)

    records = forward.data.coefficients, forward.predicted, forward.filtered, forward.innovations
    return scan_times(forward.data, step, no_score(forward.final), records, reverse=True)


def smoothed_moments(forward: Forward, system_at: Callable[[PyTree], System]) -> Moments:
    return run_backward(
        forward, system_at, lambda scores, _, __, filtered: moments(filtered, scores.filtered)
    )[1]


def no_score(belief: Gaussian) -> Score:
    zeros = jnp.zeros_like(score_to_mean(belief)[0])
    return Score(zeros, outer(zeros, zeros))


def step_back(following: Score, system: System, innovations: Innovation) -> tuple[Score, Scores]:
    """The score of a predicted state from that of the next, and the scores met on the way."""
    outputs, states = system.observation.shape
    at_filtered = following.pull_back(system.transition)
    joint, _ = linalg.over_rows(
        lambda score, i: (_undo(score, take(innovations, i), i), None),
        _prepend_zeros(at_filtered, states, outputs),
        outputs,
        reverse=True,
    )
    return joint.of_state(system.observation), Scores(following, at_filtered, joint)


def _prepend_zeros(score: Score, states: int, count: int) -> Score:
    orders = len(score.gradient) // states
    padding = (0, 0), (count, 0)
    gradient = jnp.pad(score.gradient.reshape(orders, states), padding).ravel()
    information = jnp.pad(score.information.reshape(orders, states, orders, states), padding * 2)
    return Score(gradient, information.reshape(len(gradient), -1))


def _undo(score: Score, innovation: Innovation, i: Any) -> Score:
    """Carry a score back through one scalar update, adding that component's own evidence."""
    unit = (jnp.arange(len(innovation.gain)) == i).astype(innovation.gain.dtype)
    precision = ratio(1, jnp.where(innovation.used, innovation.var, 0))
    if innovation.diffuse_row is None:
        units = unit[None]
        gains = innovation.gain[None]
        precisions = precision[None, None]
    else:
        inverse = ratio(1, innovation.diffuse_var)
        zeros = jnp.zeros_like(unit)
        second_gain = (innovation.row - innovation.var * innovation.gain) * inverse
        units = jnp.block([[unit, zeros], [zeros, unit]])
        gains = jnp.block([[innovation.gain, zeros], [second_gain, innovation.gain]])
        precisions = jnp.array([[precision, inverse], [inverse, -innovation.var * inverse**2]])
    gradient = score.gradient + matvec(
        units.T, precisions[0] * innovation.error - matvec(gains, score.gradient)
    )
    crossed = matmul(gains, score.information)
    half = matmul(precisions + matmul(crossed, gains.T), units) / 2 - crossed
    return Score(gradient, score.information + (matmul(units.T, half) + matmul(half.T, units)))
