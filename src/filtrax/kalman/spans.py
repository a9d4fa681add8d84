"""The predicted covariance at the start of every chunk, by an associative scan in square-root form.

A stretch of times is summarised as a function of the state in which it begins. Joining a later stretch to it
is one more of Kalman's steps: the later data is an observation of the state between them.

References:
    Särkkä and García-Fernández (2021), Temporal parallelization of Bayesian smoothers, *IEEE Transactions
    on Automatic Control* 66, 299-306.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core import linalg
from filtrax.core.arrays import epsilon, take
from filtrax.core.chunks import Chunks, prefixes, prepended
from filtrax.core.linalg import matmul
from filtrax.core.recursion import StepData
from filtrax.kalman import steps
from filtrax.kalman.diffuse_units import output_noise
from filtrax.kalman.disturbances import Update
from filtrax.kalman.recursion import KalmanRecursion
from filtrax.kalman.steps import Gaussian, System

_MOST_BLUR = 0.1


class Span(NamedTuple):
    """Given its first state and its data, the state that follows a stretch is Gaussian."""

    effect: Float[Array, "n n"]
    """Of the first state on that one's mean."""
    factor: Float[Array, "n n"]
    """Of its covariance."""
    information: Float[Array, "n n"]
    """A factor of what the data says of the first state."""

    def then(self, later: "Span") -> "Span":
        identity = jnp.eye(len(self.effect), dtype=self.effect.dtype)
        zeros = identity[0] * 0
        system = System(
            later.effect,
            zeros,
            linalg.gram(later.factor),
            later.factor,
            later.information.T,
            zeros,
            identity,
            identity,
            jnp.array(False),
        )
        (effect, factor), rows = _step(self.effect, self.factor, system, zeros)
        return Span(effect, factor, _joined(self.information, rows.T))


def least_noise(recursion: KalmanRecursion, length: int) -> Float[Array, " p"]:
    """A variance, below each output's rounding, that the summaries add to its noise.

    Given a state, a noiseless observation could hold infinite information, and under a moving average that is
    not invertible the state's effect would grow without end. It enters no result: `parallel.py` takes these
    covariances only as a point to expand about.
    """
    noise = output_noise(recursion.constant | recursion.varying)
    # It moves a unit root of the moving average by this share, which must not show over the whole length.
    share = np.clip(_MOST_BLUR / length, epsilon(noise), epsilon(noise) ** 0.75).item()
    return (share * noise) ** 2


def factors_at_starts(
    recursion: KalmanRecursion, first: Float[Array, "n n"], chunks: Chunks, data: StepData
) -> Float[Array, "chunks-1 n n"]:
    """The factors for all chunks but the first, whose own is given. Not to be differentiated.

    A chunk takes over the shock that leads into it, without which its first observation would be all but
    certain in any model that has no observation noise.
    """
    least = jnp.diag(least_noise(recursion, chunks.length))
    is_last = np.arange(1, chunks.length + 1) % chunks.size == 0
    leading_in = take(data, slice(chunks.size - 1, (chunks.count - 1) * chunks.size, chunks.size))
    shocks = jax.vmap(lambda data: recursion.system(data.coefficients).process_factor)(leading_in)

    def step(state: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], Array]:
        data, is_last = row
        system = recursion.system(data.coefficients)
        system = system._replace(
            process_factor=jnp.where(is_last, 0, system.process_factor),
            observation_factor=linalg.cholesky(system.observation_cov + least),
        )
        return _step(*state, system, data.y.ravel())

    identities = chunks.each(jnp.eye(len(first), dtype=first.dtype))
    ends, rows = chunks.scan(step, (identities, prepended(first, shocks)), (data, is_last))
    rows = rows[: len(shocks) * chunks.size].reshape(len(shocks), -1, len(first))
    information = jax.vmap(lambda rows: _joined(jnp.zeros_like(first), rows.T))(rows)
    spans = prefixes(Span.then, Span(*take(ends, slice(-1)), information))
    return jax.vmap(_joined)(spans.factor, shocks)


def _step(
    effect: Float[Array, "n n"], factor: Float[Array, "n n"], system: System, y: Float[Array, " p"]
) -> tuple[tuple[Array, Array], Float[Array, "p n"]]:
    """The next effect and factor, and the rows that this observation adds to the information's factor."""
    belief = Gaussian(jnp.zeros_like(factor[0]), linalg.gram(factor), factor)
    filtered, innovations = steps.update(belief, system, y)
    update = Update.of(system, innovations)
    seen = matmul(update.rows, effect)
    moved = system.moved(effect - matmul(update.gains.T, seen))
    following: Any = steps.predict(filtered, system).factor
    return (moved, following), jnp.sqrt(update.precision)[:, None] * seen


def _joined(*factors: Float[Array, "n _"]) -> Float[Array, "n n"]:
    """A square factor of the sum of their covariances."""
    return linalg.triangularise(jnp.concatenate(factors, 1))[0]
