"""The backward pass in covariance form: Bryson and Frazier's smoother.

It carries the gradient of the later data's log-likelihood in the state's mean, and the variance of
that gradient. It inverts nothing, so it is smooth at singular models, and gives EM its statistics.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from filtrax.core import linalg
from filtrax.core.arrays import ratio, take
from filtrax.core.chunks import Composition
from filtrax.core.linalg import matmul, matvec, outer
from filtrax.core.parallel import scan_back
from filtrax.core.recursion import Forward, StepData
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


class Scores(NamedTuple):
    """The scores that the backward pass meets at one time."""

    following: Score
    """Of the next state."""
    filtered: Score
    innovations: Innovation

    @property
    def joint(self) -> Score:
        """Of the observation and state before the update."""
        outputs = len(self.innovations.error)
        return linalg.over_rows(
            lambda score, i: (_undo(score, take(self.innovations, i), i), None),
            Score(*(jnp.pad(part, (outputs, 0)) for part in self.filtered)),
            outputs,
            reverse=True,
        )[0]


def moments(belief: Gaussian, score: Score) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean and covariance given all the data."""
    explained = matmul(matmul(belief.cov, score.information), belief.cov)
    return belief.mean + matvec(belief.cov, score.gradient), belief.cov - linalg.symmetric(explained)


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

    last = no_score(forward.final)
    records = forward.data.coefficients, forward.predicted, forward.filtered, forward.innovations
    return scan_back(forward, step, last, records, lambda: _composition(last, system_at))


def _composition(nothing: Score, system_at: Callable[[PyTree], System]) -> Composition:
    """A stretch is the effect of its first state on the one that follows it, and its own data's score."""

    def extend(stretch: tuple[Array, Score], record: Any) -> tuple[Array, Score]:
        now, _, _, innovations = record
        system = system_at(now)
        update = Update.of(system, innovations)
        effect = matmul(stretch[0], system.transition)
        effect -= matmul(matmul(effect, update.gains.T), update.rows)
        return effect, update.undone(stretch[1].pull_back(system.transition))

    def apply(stretch: tuple[Array, Score], following: Score) -> Score:
        return jax.tree.map(jnp.add, following.pull_back(stretch[0]), stretch[1])

    def combine(later: tuple[Array, Score], earlier: tuple[Array, Score]) -> tuple[Array, Score]:
        return matmul(later[0], earlier[0]), apply(earlier, later[1])

    identity = jnp.eye(len(nothing.gradient), dtype=nothing.gradient.dtype)
    return Composition((identity, nothing), extend, combine, apply)


def smoothed_moments(forward: Forward, system_at: Callable[[PyTree], System]) -> Moments:
    return run_backward(
        forward, system_at, lambda scores, _, __, filtered: moments(filtered, scores.filtered)
    )[1]


def no_score(belief: Gaussian) -> Score:
    zeros = jnp.zeros_like(belief.cov[0])
    return Score(zeros, outer(zeros, zeros))


def step_back(following: Score, system: System, innovations: Innovation) -> tuple[Score, Scores]:
    """The score of a predicted state from that of the next, and the scores met on the way."""
    at_filtered = following.pull_back(system.transition)
    return Update.of(system, innovations).undone(at_filtered), Scores(following, at_filtered, innovations)


def in_few_products(
    following: Score, system: System, filtered: Gaussian, innovations: Innovation, data: StepData
) -> tuple[Score, Moments]:
    """The backward pass under a constant system, with all but two products of each step out of its loop.

    Past a few states a step is no longer one kernel, and each operation in it has a price.
    """
    updates = jax.vmap(lambda one: Update.of(system, one))(innovations)
    seen = jax.vmap(matmul, (0, None))(updates.rows, system.transition)
    pushes = (seen * updates.surprise[..., None]).sum(1)

    def step(score: Score, given: tuple[Array, ...]) -> tuple[Score, Score]:
        gains, seen, weighted, push = given
        kept = system.transition - matmul(gains.T, seen)
        information = linalg.congruence(kept.T, score.information) + matmul(seen.T, weighted)
        return Score(linalg.vecmat(score.gradient, kept) + push, information), score

    rows = updates.gains, seen, seen * updates.precision[..., None], pushes
    scores = scan_times(data, step, following.pull_back(system.transition), rows, reverse=True)[1]
    return take(updates, 0).undone(take(scores, 0)), jax.vmap(moments)(filtered, scores)


class Update(NamedTuple):
    """It adds `gains.T @ errors` to the mean, and the errors fall by `rows` as the state rises."""

    gains: Float[Array, "... p n"]
    rows: Float[Array, "... p n"]
    precision: Float[Array, "... p"]
    surprise: Float[Array, "... p"]

    @classmethod
    def of(cls, system: System, innovations: Innovation) -> "Update":
        outputs = len(system.observation)
        rows = linalg.solve_unit_lower(innovations.gain[:, :outputs].T, system.observation)
        precision = ratio(1, jnp.where(innovations.used, innovations.var, 0))
        return cls(innovations.gain[:, outputs:], rows, precision, precision * innovations.error)

    def undone(self, after: Score) -> Score:
        gains, rows, precision, surprise = self
        crossed = matmul(gains, after.information)
        half = (matmul(matmul(crossed, gains.T), rows) + precision[:, None] * rows) / 2 - crossed
        return Score(
            after.gradient + linalg.vecmat(surprise - matvec(gains, after.gradient), rows),
            after.information + (matmul(rows.T, half) + matmul(half.T, rows)),
        )


def _undo(score: Score, innovation: Innovation, i: Any) -> Score:
    """Carry a score back through one scalar update, adding that component's own evidence."""
    unit = (jnp.arange(len(innovation.gain)) == i).astype(innovation.gain.dtype)
    precision = ratio(1, jnp.where(innovation.used, innovation.var, 0))
    gain = innovation.gain
    gradient = score.gradient + unit * (precision * innovation.error - (gain * score.gradient).sum())
    crossed = linalg.vecmat(gain, score.information)
    half = (precision + (crossed * gain).sum()) * unit / 2 - crossed
    return Score(gradient, score.information + (outer(unit, half) + outer(half, unit)))
