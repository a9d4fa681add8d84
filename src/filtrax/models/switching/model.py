"""The switching model."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from filtrax.core import control, linalg
from filtrax.core.arrays import log
from filtrax.core.compiling import can_steer
from filtrax.core.model import Model
from filtrax.core.parameters import parameter, require_shape
from filtrax.core.warning import warn_caller
from filtrax.models.hmm import chain
from filtrax.models.switching import learning
from filtrax.models.switching.moments import Moves
from filtrax.models.switching.recursion import CompleteData, GeneralRecursion, history_length


class Switching(Model):
    """A linear model that switches between regimes, built so that its filter is exact and quick.

    The regimes follow a Markov chain. When it moves from `i` to `j`:

        x[t + 1] = state_transition[i, j] @ x[t] + feedback[i, j] @ y[t] + e
        y[t + 1] = observation_transition[i, j] @ y[t] + f
        (e, f)   ~ N(offset[i, j], cov[i, j])

    The state never feeds the observations, which is why the likelihood, the regimes' probabilities and the
    state's mean and covariance are exact. `approximate` learns one that stands in for a nonlinear model.
    `viterbi` gives the likeliest regimes, and `sample_paths` draws the state.

    Every observation that is present is used. Results stay exact through one incomplete row, or two in a row
    with three regimes, or three with two. After a longer run they match moments, and are approximate.

    Args:
        initial: `(k,)`: the probability of starting in each of the `k` regimes.
        transition: `(k, k)`, with rows that sum to one.
        initial_mean: `(k, n + p)`: in each first regime, the mean of the `n` states and then the `p` outputs.
        initial_cov: `(k, n + p, n + p)`. Hold it in a fit, or it can shrink onto the first observation.
        state_transition: `(k, k, n, n)`, or `(k, k)` for a scalar state.
        observation_transition: `(k, k, p, p)`, or `(k, k)` for a scalar observation.
        offset: `(k, k, n + p)`.
        cov: `(k, k, n + p, n + p)`.
        feedback: `(k, k, n, p)`, less the axis of a scalar variable. By default there is none.

    Example:
        The state is near -1 or 1 as `y` is near -5 or 5. At `y = 0` only the last regime says which.

        >>> means, covs, zero = [[-1, -5], [1, 5]], [np.eye(2)] * 2, np.zeros((2, 2))
        >>> sticky = [[0.9, 0.1], [0.1, 0.9]]
        >>> model = fx.Switching([0.5, 0.5], sticky, means, covs, zero, zero, [means] * 2, [covs] * 2)
        >>> [round(x, 2) for x in fx.filter(model, [-5.0, 5.0, 0.0]).filtered.mean.tolist()]
        [-1.0, 1.0, 0.8]

    References:
        Derrode and Pieczynski, *Fast filter in non-linear systems with application to stochastic volatility
        model*.
    """

    initial: Float[Array, " k"] = parameter("probabilities")
    transition: Float[Array, "k k"] = parameter("probabilities")
    initial_mean: Float[Array, "k n+p"] = parameter()
    initial_cov: Float[Array, "k n+p n+p"] = parameter("covariance")
    state_transition: Float[Array, "k k n n"] = parameter()
    observation_transition: Float[Array, "k k p p"] = parameter()
    offset: Float[Array, "k k n+p"] = parameter()
    cov: Float[Array, "k k n+p n+p"] = parameter("covariance")
    feedback: Float[Array, "k k n p"] | None = parameter(default=None)

    @classmethod
    def approximate(
        cls,
        model: Any,
        regimes: int,
        key: PRNGKeyArray | None = None,
        *,
        steps: int = 20_000,
        feedback: bool = False,
        refine: int = 0,
    ) -> Self:
        """Learn a switching model that mimics another model, and filters far more quickly.

        A Gaussian HMM is fitted to states and observations together, and each pair of its regimes gets a
        regression.

        Args:
            model: A stationary model to simulate, or a sample `(states, observations)`.
            regimes: How many.
            key: A random key, needed to simulate or to refine.
            steps: How many steps to simulate; more are taken if `refine` is asked for.
            feedback: Whether the last observation enters the state's move.
            refine: How many steps of gradient descent then lower the filter's squared error itself, while
                holding forecasts to the sample. About 1,000 are enough.

        Returns:
            A `Switching` whose state and observation are shaped like those of `model`.
        """
        return learning.approximate(cls, model, regimes, key, steps, feedback, refine)

    @property
    def state_shape(self) -> tuple[int, ...]:
        """`(n,)`, or `()` for a scalar state."""
        return self.state_transition.shape[2:3]

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self.observation_transition.shape[2:3]

    def check_shapes(self) -> None:
        x = self.state_shape
        y = self.observation_shape
        one = self.initial.shape[-1:] or (1,)
        pair = one * 2
        z = (math.prod(x) + math.prod(y),)
        shapes = {
            "initial": one,
            "transition": pair,
            "state_transition": pair + x * 2,
            "observation_transition": pair + y * 2,
            "initial_mean": one + z,
            "initial_cov": one + z * 2,
            "offset": pair + z,
            "cov": pair + z * 2,
            "feedback": pair + x + y,
        }
        for name, shape in shapes.items():
            if (value := getattr(self, name)) is not None:
                require_shape(
                    name, value, shape, why=f", for {one[0]} regimes and {z[0]} states and outputs together"
                )

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        n = math.prod(self.state_shape)
        std = jnp.sqrt(linalg.diagonal(self.cov))
        if name == "feedback":
            return (std[..., :n, None] / std[..., None, n:]).reshape(getattr(self, name).shape)
        return {"offset": std, "initial_mean": jnp.sqrt(linalg.diagonal(self.initial_cov))}.get(name, 0.3)

    def recursion(self) -> GeneralRecursion:
        n = math.prod(self.state_shape)
        p = math.prod(self.observation_shape)
        pair = self.transition.shape
        corner = jnp.zeros((*pair, n, p), self.cov.dtype)
        top = (
            self.state_transition.reshape(*pair, n, n),
            corner if self.feedback is None else self.feedback.reshape(corner.shape),
        )
        matrix = jnp.block([list(top), [corner.mT, self.observation_transition.reshape(*pair, p, p)]])
        moves = Moves(log(chain.normalised(self.transition)), matrix, self.offset, linalg.symmetric(self.cov))
        opening = Moves(
            log(chain.normalised(self.initial)),
            0 * corner[..., :1, :1],
            self.initial_mean,
            linalg.symmetric(self.initial_cov),
        )
        opening = jax.tree.map(lambda part, like: jnp.broadcast_to(part, like.shape), opening, moves)
        return GeneralRecursion(moves, opening, self.state_shape, self.observation_shape, n)

    def runner(self) -> CompleteData:
        return CompleteData()

    def _review_series(self, y: Float[Array, "time ..."]) -> None:
        regimes = len(self.transition)
        if regimes == 1 or not can_steer((self, y)) or not np.asarray(self.observation_transition).any():
            return
        missing = np.isnan(np.asarray(y)).reshape(len(y), -1)
        last = np.flatnonzero(~missing.all(1)).max(initial=0)
        edges = np.concatenate([[-1], np.flatnonzero(~missing[:last].any(1)), [last]])
        gaps = np.diff(edges) - 1
        if gaps.max() >= history_length(regimes):
            warn_caller(
                f"y has a gap of {gaps.max()} from time {edges[gaps.argmax()] + 1}, but a switching model of "
                f"{regimes} regimes is exact through gaps of at most {history_length(regimes) - 1}; "
                "results in and near it are approximate, and smoothed variances may be much too large"
            )

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        return self.sample_with_regimes(key, steps)[1:]

    def sample_with_regimes(self, key: PRNGKeyArray, steps: int) -> tuple[Int[Array, " steps"], Array, Array]:
        """Simulate, and keep the regimes.

        Args:
            key: A random key.
            steps: The length of the series.

        Returns:
            The regimes, and the states and observations that `simulate` gives for this key.
        """
        recursion = self.recursion()
        chain_key, noise_key = jax.random.split(key)
        regimes = chain.sample_chain(self.initial, self.transition, chain_key, steps)
        noise = jax.random.normal(noise_key, (steps, self.offset.shape[-1]), self.offset.dtype)
        factor = linalg.cholesky(recursion.moves.cov)

        def advance(z: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            i, j, noise = given
            z = (
                linalg.matvec(recursion.moves.matrix[i, j], z)
                + self.offset[i, j]
                + linalg.matvec(factor[i, j], noise)
            )
            return z, z

        first = self.initial_mean[regimes[0]] + linalg.matvec(
            linalg.cholesky(self.initial_cov[regimes[0]]), noise[0]
        )
        z = jnp.concatenate(
            [first[None], control.scan(advance, first, (regimes[:-1], regimes[1:], noise[1:]))[1]]
        )
        x, y = jnp.split(z, [recursion.states], 1)
        return regimes, x.reshape(steps, *self.state_shape), y.reshape(steps, *self.observation_shape)
