"""The backward pass in covariance form: Bryson and Frazier's smoother.

It carries the gradient of the later data's log-likelihood in the state's mean, and the variance of
that gradient. It inverts nothing, so it is smooth at singular models, and gives EM its statistics.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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
        information = linalg.symmetric(linalg.congruence(matrix.T, self.information))
        return Score(matvec(matrix.T, self.gradient), information)

    def of_state(self, observation: Float[Array, "p n"]) -> "Score":
        """The score of `x`, from that of `(observation @ x, x)`, with no product of two large matrices."""
        outputs = len(observation)

        def columns(matrix: Array) -> Array:
            return matrix[:, outputs:] + matmul(matrix[:, :outputs], observation)

        return Score(columns(self.gradient[None])[0], columns(columns(self.information).T))


class Scores(NamedTuple):
    """The scores that the backward pass meets at one time."""

    following: Score
    """Of the next state."""
    filtered: Score
    joint: Score
    """Of the observation and state before the update."""


def moments(belief: Gaussian, score: Score) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean and covariance given all the data."""
    cov = belief.cov - linalg.congruence(belief.cov, score.information)
    return belief.mean + matvec(belief.cov, score.gradient), linalg.symmetric(cov)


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
    zeros = jnp.zeros_like(belief.cov[0])
    return Score(zeros, outer(zeros, zeros))


def step_back(following: Score, system: System, innovations: Innovation) -> tuple[Score, Scores]:
    """The score of a predicted state from that of the next, and the scores met on the way."""
    outputs = len(system.observation)
    at_filtered = following.pull_back(system.transition)
    joint, _ = linalg.over_rows(
        lambda score, i: (_undo(score, take(innovations, i), i), None),
        Score(*(jnp.pad(part, (outputs, 0)) for part in at_filtered)),
        outputs,
        reverse=True,
    )
    return joint.of_state(system.observation), Scores(following, at_filtered, joint)


def _undo(score: Score, innovation: Innovation, i: Any) -> Score:
    """Carry a score back through one scalar update, adding that component's own evidence."""
    unit = (jnp.arange(len(innovation.gain)) == i).astype(innovation.gain.dtype)
    precision = ratio(1, jnp.where(innovation.used, innovation.var, 0))
    gain = innovation.gain
    gradient = score.gradient + unit * (precision * innovation.error - (gain * score.gradient).sum())
    crossed = linalg.vecmat(gain, score.information)
    half = (precision + (crossed * gain).sum()) * unit / 2 - crossed
    return Score(gradient, score.information + (outer(unit, half) + outer(half, unit)))
