"""Laws for observations not yet seen, and the residuals that compare them with what came."""

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import control
from filtrax.core.distribution import Distribution
from filtrax.core.protocols import Checked, CheckedLaws, Forecaster, Residuals
from filtrax.core.recursion import Belief, Forward, Recursion, StepData
from filtrax.core.scores import normal_scores
from filtrax.core.status import first_of
from filtrax.core.time_loops import scan_times


def laws_ahead(
    recursion: Recursion, belief: Belief, ahead: StepData
) -> tuple[Distribution, Distribution, Array | None]:
    """The laws of state and observation at each time ahead, and any faults, from the first's belief."""
    if isinstance(recursion, Forecaster):
        (state, observation), faults, _ = Checked.of(recursion.forecast(belief, ahead))
        return state, observation, faults
    return predictions(recursion, belief, ahead)


def predictions(
    recursion: Recursion, belief: Belief, ahead: StepData
) -> tuple[Distribution, Distribution, Array | None]:
    """The same, by filtering with the data missing."""

    def step(
        belief: Belief, data: StepData
    ) -> tuple[Belief, tuple[Distribution, Distribution, Array | None]]:
        laws = recursion.state_law(recursion.record(belief)), recursion.observation_law(belief, data)
        prepared = recursion.prepare(data)
        filtered, innovation = recursion.update(belief, prepared)
        # Prediction can lose mass too, which a filter with no evidence reports.
        fault = recursion.evidence(innovation, prepared).fault if recursion.traits.drops_mass else None
        if isinstance(recursion, CheckedLaws):
            fault = first_of(fault, recursion.law_fault(recursion.record(belief)))
        return recursion.predict(filtered, data), (*laws, fault)

    return control.scan(step, belief, ahead)[1]


def one_step_laws(recursion: Recursion, forward: Forward) -> Distribution:
    """The law of each observation given those before it."""
    if forward.parallel is not None or not isinstance(recursion, Residuals):
        return jax.vmap(recursion.observation_law)(forward.predicted, forward.data)

    # Its records may hold too little, so it filters again.
    def step(belief: Belief, data: StepData) -> tuple[Belief, Distribution]:
        filtered, _ = recursion.update(belief, recursion.prepare(data))
        return recursion.predict(filtered, data), recursion.observation_law(belief, data)

    return scan_times(forward.data, step, recursion.start(), forward.data)[1]


def quantile_residuals(recursion: Recursion, forward: Forward, key: PRNGKeyArray) -> Float[Array, "time ..."]:
    if isinstance(recursion, Residuals):
        return recursion.residuals(forward)
    return normal_scores(one_step_laws(recursion, forward), forward.data.y, key)
