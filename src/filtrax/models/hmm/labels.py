"""The exact filter of a user's model whose state takes finitely many values: it is a hidden Markov model."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from filtrax.core.arrays import epsilon, float_type, is_concrete, ratio
from filtrax.core.distribution import Distribution
from filtrax.core.markov import MarkovModel, first_law, move_law, state_template, trait_of, varies_with
from filtrax.core.recursion import Evidence, StepData, Traits
from filtrax.core.status import Fault, flag
from filtrax.distributions import Binomial, Categorical
from filtrax.methods.observing import log_evidence, mixed_law
from filtrax.models.hmm.forward_backward import LogRecursion

_MOST_LABELS = 4096
_LEAVES = (
    "the state has left the labels of its first law; give that law more, or use method=Particle(count, key)"
)


def count_labels(model: MarkovModel) -> int:
    """How many values its laws show the state to have; zero if they do not, or if there are too many."""
    state = state_template(model)
    if state.shape or state.dtype.kind not in "iu":
        return 0
    first = trait_of(_labels_of, first_law, model)
    later = trait_of(_labels_of, lambda: move_law(model, jnp.zeros((), state.dtype), jnp.int32(0)))
    return max(first, later) if first and max(first, later) <= _MOST_LABELS else 0


def _labels_of(law: Any) -> int:
    if isinstance(law, Binomial):
        return int(np.asarray(law.count).max()) + 1 if is_concrete(law.count) else 0
    if isinstance(law, Categorical):
        return law.probs.shape[-1]
    if hasattr(law, "total_count"):  # NumPyro's
        return int(np.asarray(law.total_count).max()) + 1 if is_concrete(law.total_count) else 0
    return len(law.enumerate_support()) if getattr(law, "has_enumerate_support", False) else 0


class LabelRecursion(LogRecursion):
    """`transition` is that of the first time, which serves for all unless it `varies`."""

    model: MarkovModel = eqx.field(kw_only=True)
    lost: Float[Array, " k"] | None = None
    """What each row of a constant `transition` sent beyond the labels."""

    @classmethod
    def of(cls, model: MarkovModel, labels: int) -> "LabelRecursion":
        values = jnp.arange(labels, dtype=state_template(model).dtype)
        initial = _masses(first_law(model), values).astype(float_type(model))
        time = jnp.int32(0)
        transition, lost = _transition(model, values, time)
        varies = varies_with(lambda t: move_law(model, values[0], t).log_prob(values[0]), time)
        return cls(initial / initial.sum(), transition, None, model=model, lost=None if varies else lost)  # type: ignore[arg-type]

    @property
    def traits(self) -> Traits:
        return Traits(nan_persists=True, drops_mass=True, advice=((Fault.CAPACITY, _LEAVES),))

    @property
    def varies(self) -> bool:
        return self.lost is None

    def transition_at(self, data: StepData) -> Float[Array, "k k"]:
        return self._moves(data)[0]

    def log_densities(self, data: StepData) -> Float[Array, " k"]:
        return log_evidence(self.model, self._values, data.y, data.time, integrated=False)

    def prepare(self, data: StepData) -> Any:
        return super().prepare(data), data

    def update(self, belief: Array, prepared: Any) -> tuple[Array, Any]:
        filtered, total = super().update(belief, prepared[0])
        return filtered, (
            total,
            jax.lax.stop_gradient((jnp.exp(filtered) * self._moves(prepared[1])[1]).sum()),
        )

    def evidence(self, innovation: Any, prepared: Any) -> Evidence:
        total, lost = innovation
        fault = flag(lost > epsilon(lost) ** 0.6, Fault.CAPACITY)
        return super().evidence(total, prepared[0])._replace(fault=fault)

    def law_given(self, probs: Float[Array, " k"], data: StepData, y: Array | None = None) -> Distribution:
        return mixed_law(self.model, self._values, probs, data.time, y)

    @property
    def _values(self) -> Array:
        return jnp.arange(len(self.initial), dtype=state_template(self.model).dtype)

    def _moves(self, data: StepData) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
        return (
            _transition(self.model, self._values, data.time)
            if self.lost is None
            else (self.transition, self.lost)
        )


def _masses(law: Any, values: Array) -> Float[Array, " k"]:
    masses = jnp.exp(jax.vmap(law.log_prob)(values))
    # NumPyro's laws do not check that a value is among their own.
    inside = getattr(law, "support", None)
    return jnp.where(jax.vmap(inside)(values), masses, 0) if callable(inside) else masses


def _transition(
    model: MarkovModel, values: Array, t: Array
) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    law_from = functools.partial(move_law, model, t=t)
    rows = jax.vmap(lambda x: _masses(law_from(x), values))(values).astype(float_type(model))
    totals = rows.sum(1)
    return ratio(rows, totals[:, None]), jnp.abs(1 - totals)
