"""A Markov chain seen in fractional noise."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from filtrax.core import linalg
from filtrax.core.arrays import on_device, ratio, via_host
from filtrax.core.inputs import Scales
from filtrax.core.joint_constraints import share_out
from filtrax.core.model import ForwardOnlyEM, Method, Model, Origin
from filtrax.core.parameters import parameter, replace, require_count, require_shape
from filtrax.core.recursion import Forward
from filtrax.models.hmm import HMM, chain
from filtrax.models.long_memory import operators
from filtrax.models.long_memory.bank import BankSystem
from filtrax.models.long_memory.lattice import LatticeRecursion, PathSums

_PATHS_PER_STATE = (32, 128, 512)
# The harm of a fold is about the error it leaves in a filtered probability.
_TOLERANCE = 3e-2
_GUESSED_MEMORY = 0.1


class FractionalHMM(Model, ForwardOnlyEM):
    """A hidden Markov chain seen in noise with long memory.

        y[t] = mean[state[t]] + scale * (1 - B) ** -memory e[t],    e[t] ~ N(0, 1)

    `B` steps back in time, and there are no shocks before the series. The filter follows the likeliest paths
    of the chain, and folds each of the others into the most alike; the status fails if that may move a
    filtered probability by about 0.03. `method=fx.Exact(paths, tolerance)` sets both. EM holds `memory`.

    Args:
        initial: The probabilities of the first state, `(states,)`; or `None` for the stationary law.
        transition: `(states, states)`, with rows that sum to one.
        mean: One for each state.
        scale: The standard deviation of the shocks, the same in every state.
        memory: Between -1 and 1. At zero the noise is white.

    Example:
        >>> model = fx.FractionalHMM.from_data([0.9, 1.1, 5.9, 6.1], states=2)
        >>> model.mean.round(1)
        Array([1., 6.], dtype=float32)

    References:
        Deng (2011), *Measure Change and Filtering*, PhD thesis, University of Calgary, chapter 5.
    """

    initial: Float[Array, " k"] | None = parameter("probabilities")
    transition: Float[Array, "k k"] = parameter("probabilities")
    mean: Float[Array, " k"] = parameter()
    scale: Float[Array, ""] = parameter("scale")
    memory: Float[Array, ""] = parameter("memory")

    @classmethod
    def from_data(cls, y: Any, states: int = 2) -> Self:
        """A starting guess: that of a Gaussian HMM, with a little memory.

        Args:
            y: One scalar series, or a list of them.
            states: How many there are.

        Returns:
            A model to hand to `fit`.
        """
        guess: Any = HMM.from_data(y, states, "gaussian")
        scale = via_host(lambda xp, scales: scales.mean(), guess.emission.scale)
        return cls(
            None,
            guess.transition,
            guess.emission.mean,
            scale,
            on_device(np.asarray(_GUESSED_MEMORY, scale.dtype)),
        )

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def capacities(self) -> tuple[int, ...]:
        return tuple(paths * len(self.mean) for paths in _PATHS_PER_STATE)

    def beyond_em(self, method: Method | None) -> tuple[str, ...]:
        return ("memory",)

    def check_shapes(self) -> None:
        states = self.transition.shape[-1:] or (1,)
        for name, shape in {
            "transition": states * 2,
            "initial": states,
            "mean": states,
            "scale": (),
            "memory": (),
        }.items():
            if (value := getattr(self, name)) is not None:
                require_shape(name, value, shape, why=f", for {states[0]} states")
        if self.initial is None:
            chain.require_one_stationary_law("transition", self.transition)

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        return self.scale

    def _summary_lines(self, scales: Scales | None) -> list[str]:
        return [chain.durations_in_words(1 - np.diag(self.transition))]

    def recursion(self, capacity: int | None = None, tolerance: float | None = None) -> LatticeRecursion:
        size = require_count("capacity", capacity or self.capacities[0], len(self.mean))
        return dataclasses.replace(
            self.plug_in(), rule="best", size=size, tolerance=_TOLERANCE if tolerance is None else tolerance
        )

    def plug_in(self) -> LatticeRecursion:
        transition = chain.normalised(self.transition)
        initial = chain.stationary(transition) if self.initial is None else chain.normalised(self.initial)
        system = BankSystem.of(self.memory, self.scale)
        return LatticeRecursion(initial, transition, self.mean, system, self.memory, "sum", len(self.mean))

    def max_product(self) -> LatticeRecursion:
        return dataclasses.replace(self.plug_in(), rule="max")

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        recursion = self.plug_in()
        chain_key, noise_key = jax.random.split(key)
        states = chain.sample_chain(recursion.initial, recursion.transition, chain_key, steps)
        return states, self.mean[states] + self.scale * operators.noise(noise_key, steps, self.memory)

    def expect(self, recursion: Any, forward: Forward, origin: Origin) -> PyTree:
        raise NotImplementedError(
            "each path carries its own statistics, so the E-step is always forward-only"
        )

    def statistics_filter(
        self, recursion: LatticeRecursion, origin: Origin, online: bool = False
    ) -> LatticeRecursion:
        if online:
            raise ValueError(
                "online EM needs an HMM: a change of means would rewrite all of a FractionalHMM's memory"
            )
        return dataclasses.replace(recursion, with_statistics=True)

    def maximise(self, statistics: PathSums, free: Any, origin: Origin, floor: Array) -> Self:
        """The means are the least-squares fit to the differenced indicators of the states."""
        first, jumps, products, observations = statistics
        moves = jnp.broadcast_to(free.mean, self.mean.shape)
        normal = jnp.where(linalg.outer(moves, moves), products[1:, 1:], 0)
        slope = jnp.where(moves, products[1:, 0], 0)
        change = linalg.solve_psd(normal, slope[:, None])[:, 0]
        var = jnp.maximum(
            ratio(products[0, 0] - (change * slope).sum(), observations), jnp.minimum(floor, self.scale**2)
        )
        model = replace(self, mean=self.mean + change, scale=jnp.sqrt(var))
        if self.initial is None:
            return replace(
                model, transition=chain.stationary_update(self.transition, free.transition, jumps, first)
            )
        return replace(
            model,
            initial=share_out(self.initial, free.initial, first),
            transition=share_out(self.transition, free.transition, jumps),
        )
