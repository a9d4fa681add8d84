"""The exact filter and smoother of the switching model.

The state never feeds back into the regimes or the observations. So regimes and observations form a hidden
Markov model of their own, and the state's mean and covariance given each regime follow linearly.
Later data bears on `x[t]` only through the regime at `t`, so smoothing just reweights those moments.

`z` stacks the state and the observation. With complete data only the state's part need be carried.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core import control, linalg
from filtrax.core.arrays import log, quick_log, relative, select, take
from filtrax.core.distribution import Distribution
from filtrax.core.protocols import Forecaster, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData
from filtrax.core.runner import Runner
from filtrax.core.scan import Series
from filtrax.core.time_loops import at_last_time, scan_times
from filtrax.distributions.mixture import Mixture
from filtrax.distributions.normal import LOG_2PI, gaussian


class RegimeMixture(Mixture):
    """One component for each regime, with the state's exact mean and covariance given that regime.

    Those laws are not really Gaussian, so quantiles and densities are approximate.
    """

    @property
    def regime_probs(self) -> Float[Array, "*batch regimes"]:
        return self.weights

    def columns(self) -> dict[str, Float[Array, "..."]]:
        return super().columns() | {"regime": self.weights}


class Moves(NamedTuple):
    """For each pair of regimes, `z' = matrix @ z + offset + noise`."""

    log_probs: Float[Array, "k k"]
    matrix: Float[Array, "k k d d"]
    offset: Float[Array, "k k d"]
    cov: Float[Array, "k k d d"]


class Conditioning(NamedTuple):
    """How some components of `y'` are taken into a move."""

    gain: Float[Array, "k k d p"]
    cov: Float[Array, "k k d d"]
    whitener: Float[Array, "k k p p"]
    log_norm: Float[Array, "k k"]


class Moments(NamedTuple):
    log_probs: Float[Array, " k"]
    mean: Float[Array, "k d"]
    cov: Float[Array, "k d d"]
    y: Float[Array, " p"]


class Ahead(NamedTuple):
    """A prediction, left as the moments it starts from: the correction needs both regimes of a pair."""

    previous: Moments
    first: Bool[Array, ""]
    law: Distribution | None = None
    """In a record, the predicted law of the state."""


class SwitchingRecursion(Recursion, Smoother, Forecaster):
    moves: Moves
    opening: Moves
    """The initial law, as a move from nowhere."""
    state_shape: tuple[int, ...] = eqx.field(static=True)
    observation_shape: tuple[int, ...] = eqx.field(static=True)
    states: int = eqx.field(static=True)
    complete: Conditioning | None = None
    """For the usual moves and the opening, stacked, if no data is missing."""

    def for_complete_data(self) -> "SwitchingRecursion":
        present = jnp.ones(self.moves.offset.shape[-1] - self.states, bool)
        both = jax.tree.map(lambda *parts: jnp.stack(parts), self.moves, self.opening)
        return dataclasses.replace(self, complete=jax.vmap(_conditioning, (0, None))(both, present))

    def start(self) -> Ahead:
        regimes, _, size = self.moves.offset.shape
        dtype = self.moves.offset.dtype
        carried = self.states if self.complete else size
        shapes = (regimes, carried), (regimes, carried, carried), (size - self.states,)
        mean, cov, y = (jnp.zeros(shape, dtype) for shape in shapes)
        return Ahead(Moments(log(jnp.eye(regimes, dtype=dtype)[0]), mean, cov, y), jnp.array(True))

    def update(self, belief: Ahead, data: StepData) -> tuple[Moments, tuple[Array, Array]]:
        previous, first, _ = belief
        y = data.y.ravel()
        n = self.states
        moves = select(first, self.opening, self.moves)
        present = ~jnp.isnan(y)
        lag = previous.y
        if self.complete:
            taken = take(self.complete, first.astype(jnp.int32))
        else:
            # A component that depends on a missing lag carries no evidence.
            depends = (moves.matrix[..., n:, n:] != 0).any((0, 1))
            usable = present & ~(depends & jnp.isnan(lag)).any(-1)
            lag = jnp.nan_to_num(lag)
            taken = _conditioning(moves, usable)
            y = jnp.where(present, y, 0)
        error = y - linalg.matvec(moves.matrix[..., n:, n:], lag) - moves.offset[..., n:]
        density = taken.log_norm - (linalg.matvec(taken.whitener, error[..., None, :]) ** 2).sum(-1) / 2
        offset = moves.offset + linalg.matvec(taken.gain, error[..., None, :])
        moves = Moves(moves.log_probs + density, moves.matrix, offset, taken.cov)
        log_probs, mean, cov, kernel = _merge(
            previous, self._of_state(moves, lag) if self.complete else moves
        )
        if not self.complete:
            known = jnp.pad(present, (n, 0))
            mean = jnp.where(known, jnp.pad(y, (n, 0)), mean)
            cov = jnp.where(known[:, None] | known, 0, cov)
        log_probs, top = relative(log_probs)
        total = jnp.log(jnp.exp(log_probs).sum())
        return Moments(log_probs - total, mean, cov, data.y.ravel()), (top + total, kernel)

    def predict(self, belief: Moments, data: StepData) -> Ahead:
        return Ahead(belief, jnp.array(False))

    def evidence(self, innovation: tuple[Array, Array], data: StepData) -> Evidence:
        return Evidence(innovation[0])

    def record(self, belief: Moments | Ahead) -> Moments | Ahead:
        if isinstance(belief, Moments):
            return belief
        # Merged inside the loop, the pairs of regimes are never stored for every time.
        previous = belief.previous
        moves = select(belief.first, self.opening, self.moves)
        _, mean, cov, _ = _merge(previous, self._of_state(moves, previous.y))
        probs = jnp.exp(previous.log_probs[:, None] + moves.log_probs).sum(0)
        return belief._replace(law=RegimeMixture(probs, gaussian(mean, cov, self.state_shape)))

    def state_law(self, belief: Moments | Ahead) -> Distribution:
        if isinstance(belief, Ahead):
            assert belief.law is not None
            return belief.law
        log_probs, mean, cov, _ = belief
        n = self.states
        return RegimeMixture(jnp.exp(log_probs), gaussian(mean[:, :n], cov[:, :n, :n], self.state_shape))

    def observation_law(self, belief: Ahead, data: StepData) -> Distribution:
        log_probs, mean, cov = (part.reshape(-1, *part.shape[2:]) for part in _pairs(*self._pending(belief)))
        n = self.states
        return Mixture(jnp.exp(log_probs), gaussian(mean[:, n:], cov[:, n:, n:], self.observation_shape))

    def forecast(self, belief: Ahead, data: StepData) -> tuple[Distribution, Distribution]:
        def advance(previous: Moments, data: StepData) -> tuple[Moments, tuple[Distribution, Distribution]]:
            ahead = Ahead(previous, jnp.array(False))
            following = Moments(*_merge(previous, self.moves)[:3], previous.y)  # type: ignore[call-arg]
            return following, (general.state_law(following), general.observation_law(ahead, data))

        general = dataclasses.replace(self, complete=None)
        return control.scan(advance, self._pending(belief)[0], data)[1]

    def smooth(self, forward: Forward) -> Distribution:
        def step_back(probs: Array, kernel: Array) -> tuple[Array, Array]:
            earlier = linalg.matvec(kernel, probs)
            return earlier / earlier.sum(), probs

        last = jnp.exp(at_last_time(forward.data, forward.filtered.log_probs))
        _, probs = scan_times(forward.data, step_back, last, forward.innovations[1], reverse=True)
        return eqx.tree_at(lambda law: law.weights, jax.vmap(self.state_law)(forward.filtered), probs)

    def _of_state(self, moves: Moves, lag: Float[Array, " p"]) -> Moves:
        """The moves into the state alone, from as much of `z` as is carried."""
        n = self.states
        matrix = moves.matrix[..., :n, :]
        offset = moves.offset[..., :n]
        if self.complete:
            offset = offset + linalg.matvec(matrix[..., n:], lag)
            matrix = matrix[..., :n]
        return Moves(moves.log_probs, matrix, offset, moves.cov[..., :n, :n])

    def _pending(self, belief: Ahead) -> tuple[Moments, Moves]:
        """The previous moments of all of `z`, and the move that awaits them."""
        previous = belief.previous
        if self.complete:
            known = (0, len(previous.y))
            mean = jnp.concatenate([previous.mean, jnp.tile(previous.y, (len(previous.mean), 1))], 1)
            previous = previous._replace(mean=mean, cov=jnp.pad(previous.cov, ((0, 0), known, known)))
        return previous, select(belief.first, self.opening, self.moves)


class CompleteData(Runner):
    """For a `SwitchingRecursion`: with nothing missing, gains are constant and `y` need not be carried."""

    def shortcut(
        self, recursion: SwitchingRecursion, series: Series
    ) -> tuple[Bool[Array, ""], SwitchingRecursion]:
        y = series.y
        complete = (~jnp.isnan(y).reshape(len(y), -1).any(1)).sum(dtype=jnp.int32)
        return complete == (len(y) if series.length is None else series.length), recursion.for_complete_data()

    @staticmethod
    def expects_shortcut(model: Any, y: np.ndarray, free: Any) -> bool:
        return not np.isnan(y).any()


def _conditioning(moves: Moves, present: Bool[Array, " p"]) -> Conditioning:
    def one(cov: Float[Array, "d d"]) -> Conditioning:
        cross = jnp.where(present[:, None], cov[-len(present) :], 0)
        lower, pivots = linalg.ldl(jnp.where(present, cross[:, -len(present) :], 0))
        safe = jnp.where(present, pivots, 1)
        whitener = (
            linalg.solve_unit_lower(lower, jnp.diag(present.astype(cov.dtype))) / jnp.sqrt(safe)[:, None]
        )
        white = linalg.matmul(whitener, cross)
        log_norm = -jnp.where(present, jnp.log(safe) + LOG_2PI, 0).sum() / 2
        return Conditioning(linalg.matmul(white.T, whitener), cov - linalg.gram(white.T), whitener, log_norm)

    return jax.vmap(jax.vmap(one))(moves.cov)


def _pairs(previous: Moments, moves: Moves) -> tuple[Array, Array, Array]:
    """The log weight, mean and covariance of each pair of regimes."""
    mean = linalg.matvec(moves.matrix, previous.mean[:, None, None]) + moves.offset
    cov = jax.vmap(jax.vmap(linalg.congruence, (0, None)))(moves.matrix, previous.cov) + moves.cov
    return previous.log_probs[:, None] + moves.log_probs, mean, cov


def _merge(previous: Moments, moves: Moves) -> tuple[Array, Array, Array, Array]:
    """The same for each arriving regime, and the law of the regime it came from."""
    log_weights, means, covs = _pairs(previous, moves)
    top = jax.lax.stop_gradient(log_weights.max(0))
    weights = jnp.exp(log_weights - jnp.where(jnp.isneginf(top), 0, top))
    total = jnp.where(jnp.isneginf(top), 1, weights.sum(0))
    kernel = weights * (1 / total)
    mean = (kernel[..., None] * means).sum(0)
    # Covariances about the new mean: raw second moments would cancel.
    cov = (kernel[..., None, None] * (covs + linalg.outer(means - mean, means - mean))).sum(0)
    return top + quick_log(total), mean, cov, kernel
