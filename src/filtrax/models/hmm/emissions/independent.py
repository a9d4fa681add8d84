"""One emission for each component of a vector."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from filtrax import distributions
from filtrax.core.arrays import namespace
from filtrax.core.model import Origin
from filtrax.core.parameters import replace
from filtrax.models.hmm.emissions.base import Emission


class Independent(Emission):
    """A vector whose components have emissions of their own, and are independent given the state.

    Any components may be missing. It has an M-step for EM if every part has. Each part with `slopes` is given
    all the emission's inputs.

    Args:
        parts: For each component an emission of scalars, with no lags. In `fixed` they are
            `"emission.parts.0.mean"` and so on.

    Example:
        >>> from filtrax.emissions import Gaussian, Independent, Poisson
        >>> both = Independent([Gaussian([0.0, 5.0], 1.0), Poisson([1.0, 9.0])])
        >>> both.law().mean.tolist()  # a row for each state
        [[0.0, 1.0], [5.0, 9.0]]
    """

    parts: tuple[Emission, ...]

    def __init__(self, parts: Sequence[Emission]) -> None:
        if (
            not isinstance(parts, list | tuple)
            or not parts
            or not all(isinstance(p, Emission) for p in parts)
        ):
            raise ValueError("parts must be a list of one or more emissions")
        for i, part in enumerate(parts):
            if part.lags or part.observation_shape:
                raise ValueError(
                    f"parts[{i}] has lags or emits a vector, but each must emit one number alone"
                )
        if len({part._columns for part in parts} - {0}) > 1:
            raise ValueError("the parts' slopes differ in their number of inputs, but each is given them all")
        self.parts = tuple(parts)

    @classmethod
    def from_data(cls, y: Any, states: int) -> Self:
        """Always raises: give `HMM.from_data` a list of kinds, as `emission=["gaussian", "poisson"]`.

        Args:
            y: Not used.
            states: Not used.
        """
        raise ValueError('give a kind of emission for each component, such as ["gaussian", "poisson"]')

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return (len(self.parts),)

    @property
    def support(self) -> str:
        return "; ".join(f"in component {i}, {part.support}" for i, part in enumerate(self.parts))

    @property
    def least_variance(self) -> Float[Array, " p"]:
        return jnp.stack([part.least_variance for part in self.parts])

    def rejects(self, y: Float[Array, "... p"]) -> Bool[Array, "... p"]:
        found = [part.rejects(y[..., i]) for i, part in enumerate(self.parts)]
        return namespace(*found).stack(found, -1)

    def check_states(self, states: int) -> None:
        for part in self.parts:
            part.check_states(states)

    def compensated(self, anchor: Self, free: Any, level: Array) -> Self:
        return self._of(
            part.compensated(anchor.parts[i], free.parts[i], level[i]) for i, part in self._numbered
        )

    def log_prob(self, y: Float[Array, " p"]) -> Float[Array, " states"]:
        return self.evidence(y, y[None][:0])

    def evidence(self, y: Float[Array, " p"], past: Array) -> Float[Array, " states"]:
        return sum((part.evidence(y[i], past[:, i]) for i, part in self._numbered), jnp.zeros((), y.dtype))

    def law(self) -> distributions.Independent:
        return distributions.Independent([part.law() for part in self.parts])

    def sample(self, key: PRNGKeyArray, state: Int[Array, ""]) -> Array:
        keys = jax.random.split(key, len(self.parts))
        return jnp.stack([part.sample(keys[i], state) for i, part in self._numbered], -1)

    def stand_in(self) -> Float[Array, " p"]:
        return jnp.stack([part.stand_in() for part in self.parts])

    def another_start(self, y: Float[Array, "time p"], states: int, key: PRNGKeyArray) -> Self:
        return self._another_start(y, None, states, key)

    def increments(self, y: Array, past: Array, origin: Origin) -> PyTree:
        return self._increments(y, past, None, origin)

    def maximise(self, sums: Any, free: Any, origin: Origin, floor: Array) -> Self:
        def fitted(i: int, part: Emission) -> Emission:
            if all(mask is False for mask in jax.tree.leaves(free.parts[i])):
                return part
            return part.maximise(sums[i], free.parts[i], _of_part(origin, i), floor[i])

        return self._of(fitted(*numbered) for numbered in self._numbered)

    @property
    def _columns(self) -> int:
        return max(part._columns for part in self.parts)

    def _at(self, u: Array | None) -> Self:
        return self._of(part._at(u) for part in self.parts)

    def _increments(self, y: Array, past: Array, u: Array | None, origin: Origin) -> PyTree:
        return [
            part._increments(y[i], past[:, i], _own(part, u), _of_part(origin, i))
            for i, part in self._numbered
        ]

    def _for_scales(self, anchor: Self, free: Any, centre: Array, spread: Array) -> Self:
        return self._of(
            part._for_scales(anchor.parts[i], free.parts[i], centre, spread) for i, part in self._numbered
        )

    def _another_start(self, y: Array, u: Array | None, states: int, key: PRNGKeyArray) -> Self:
        """Each part's states come in a random order, since the components need not rise together."""

        def shuffled(i: int, part: Emission) -> Emission:
            guess_key, order_key = jax.random.split(jax.random.fold_in(key, i))
            guess = part._another_start(y[:, i], _own(part, u), states, guess_key)
            return (
                guess._relabelled(jax.random.permutation(order_key, states))
                if i and guess is not part
                else guess
            )

        return self._of(shuffled(*numbered) for numbered in self._numbered)

    @property
    def _numbered(self) -> list[tuple[int, Emission]]:
        return list(enumerate(self.parts))

    def _of(self, parts: Any) -> Self:
        return replace(self, parts=tuple(parts))


def _own(part: Emission, u: Array | None) -> Array | None:
    return u if part._columns else None


def _of_part(origin: Origin, i: int) -> Origin:
    return Origin(origin.model.parts[i], origin.level[i], origin.centre)
