"""Online EM: the forward-only E-step, with an M-step after every observation."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from filtrax.core.arrays import cast, float_type, select
from filtrax.core.compiling import jit
from filtrax.core.distribution import Distribution
from filtrax.core.inference import Plan
from filtrax.core.model import ForwardOnlyEM, Method, Model, Origin, recursion_for
from filtrax.core.parameters import leaves, require_count
from filtrax.core.recursion import Belief, Evidence, Recursion, StepData, Traits
from filtrax.core.runner import Likelihood
from filtrax.core.scan import Cursor, Series, scan_forward
from filtrax.core.series import as_series, require_model
from filtrax.core.status import Status
from filtrax.core.verbs import checked
from filtrax.fitting.held import free_masks
from filtrax.fitting.problem import FreeEntries


class _Learning(NamedTuple):
    model: Any
    statistics: Belief
    seen: Int[Array, ""]
    level: Float[Array, "..."]
    """Each component's first observation; infinite until there is one."""


class OnlineState(eqx.Module):
    """All that online EM carries between calls. Its size does not depend on the data seen."""

    loglik: Float[Array, ""]
    """The sum of each observation's log density under the estimate just before it."""
    status: Status
    _belief: _Learning
    _cursor: Cursor
    _start: Model
    _free_entries: FreeEntries
    _method: Method | None

    @property
    def model(self) -> Any:
        """The latest estimate."""
        return self._belief.model


class OnlinePath(eqx.Module):
    """What online EM made of each observation of one chunk."""

    model: Any
    """The estimate after it: a model whose leaves have a leading time axis."""
    filtered: Distribution
    step_loglik: Float[Array, " time"]


class OnlineEM(eqx.Module):
    """Learn from a stream, in chunks of any size, with no memory of the data::

        state = learner.init(model)
        for chunk in stream:
            state, path = learner.update(state, chunk)

    Observation `n` enters the running statistics with weight `max(n ** -decay, forgetting)`. `decay=1`
    weighs all alike, but is slow to forget statistics gathered under a poor start. With `forgetting` the
    estimates follow drifting parameters, over about `1 / forgetting` observations. The model is left
    alone for the first `burn_in` observations. No state's variance falls below `variance_floor` times
    the least in the starting model.
    """

    burn_in: int = 100
    decay: float = 0.7
    forgetting: float = 0.0
    variance_floor: float = 1e-8

    def __check_init__(self) -> None:
        require_count("burn_in", self.burn_in, 0)
        for name, holds, rule in (
            ("decay", 0.5 < self.decay <= 1, "above 0.5 and at most 1"),
            ("forgetting", 0 <= self.forgetting <= 0.1, "from 0 to 0.1"),
            ("variance_floor", 0 <= self.variance_floor <= 1, "from 0 to 1"),
        ):
            if not holds:
                raise ValueError(f"{name} is {getattr(self, name)!r}, but it must be {rule}")

    def init(self, model: Model, fixed: Any = None, *, method: Method | None = None) -> OnlineState:
        """The state before any data. `fixed` is as for `fit`; the initial law is never learnt."""
        require_model(model)
        if not isinstance(model, ForwardOnlyEM) or model.horizon is not None:
            raise ValueError(
                f"online EM needs an HMM that does not vary in time, but model is this {type(model).__name__}"
            )
        model = cast(model, float_type(model))
        state = _init(self, model, FreeEntries.of(free_masks(model, fixed)), method)
        return checked(state, state.status, model)

    def update(self, state: OnlineState, y: Any) -> tuple[OnlineState, OnlinePath]:
        """Take in the next chunk of the series. How the stream is cut makes no difference."""
        if not isinstance(state, OnlineState):
            raise ValueError(f"state is a {type(state).__name__}, but it must come from init or update")
        y = cast(as_series(state.model, y), state.loglik.dtype)
        state, path = _update(self, state, y)
        return checked((state, path), state.status, state.model, y)


class _Learner(Recursion):
    settings: OnlineEM
    first: Any
    free_entries: FreeEntries
    method: Method | None

    @property
    def traits(self) -> Traits:
        return Traits(lags=recursion_for(self.first, self.method).traits.lags)

    def start(self) -> _Learning:
        level = jnp.full(self.first.observation_shape, jnp.inf, float_type(self.first))
        return _Learning(self.first, self._filter(self.first, level).start(), jnp.int32(0), level)

    def update(self, belief: _Learning, data: StepData) -> tuple[_Learning, Evidence]:
        observed = ~jnp.isnan(data.y).all()
        seen = belief.seen + observed
        level = jnp.where(jnp.isinf(belief.level) & ~jnp.isnan(data.y), data.y, belief.level)
        count = jnp.maximum(seen, 2).astype(level.dtype)
        before, now = (
            jnp.maximum(n**-self.settings.decay, self.settings.forgetting) for n in (count - 1, count)
        )
        # The statistics are sums in which the latest observation has weight one.
        keep = jnp.where(observed, before * (1 - now) / now, 1)

        recursion = self._filter(belief.model, level)
        prepared = recursion.prepare(data)
        totals, innovation = recursion.update(recursion.discounted(belief.statistics, keep), prepared)
        floor = self.settings.variance_floor * self.first.least_variance
        free = self.free_entries.like(self.first)
        fitted = belief.model.maximise(recursion.statistics(totals), free, self._origin(level), floor)
        model = select(observed & (seen > self.settings.burn_in), self._off_zero(fitted, count), belief.model)
        return _Learning(model, totals, seen, level), recursion.evidence(innovation, prepared)

    def predict(self, belief: _Learning, data: StepData) -> _Learning:
        return belief._replace(
            statistics=self._filter(belief.model, belief.level).predict(belief.statistics, data)
        )

    def state_law(self, belief: _Learning) -> Distribution:
        return self._filter(belief.model, belief.level).state_law(belief.statistics)

    def _origin(self, level: Array) -> Origin:
        return Origin(self.first, jnp.where(jnp.isinf(level), 0, level))

    def _filter(self, model: Any, level: Array) -> Any:
        return model.statistics_filter(recursion_for(model, self.method), self._origin(level), online=True)

    def _off_zero(self, fitted: Model, count: Array) -> Model:
        """Count the start as one observation, or a symbol unseen so far would be impossible for ever."""
        values = [
            leaf.value + (start - leaf.value) / count if leaf.constraint.keeps_zeros else leaf.value
            for leaf, start in zip(leaves(fitted), jax.tree.leaves(self.first), strict=True)
        ]
        return self.free_entries.restore(self.first, jax.tree.unflatten(jax.tree.structure(fitted), values))


@jit
def _init(settings: OnlineEM, model: Model, free_entries: FreeEntries, method: Method | None) -> OnlineState:
    zero = jnp.zeros((), float_type(model))
    learner = _Learner(settings, model, free_entries, method)
    cursor = Cursor.at_start(learner.traits.lags, model.observation_shape, zero.dtype)
    status = Plan.of(model, method).start_status()
    return OnlineState(zero, status, learner.start(), cursor, model, free_entries, method)


@jit
def _update(settings: OnlineEM, state: OnlineState, y: Array) -> tuple[OnlineState, OnlinePath]:
    learner = _Learner(settings, state._start, state._free_entries, state._method)
    cursor = state._cursor
    forward = scan_forward(learner, state._belief, cursor.data(Series(y), None))
    found = Likelihood.of(forward)
    status = state.status.then(Plan.of(state._start, state._method).data_status(y, cursor.time)).then(
        found.status
    )
    loglik = status.settle(state.loglik + found.value)
    laws = jax.vmap(learner.state_law)(forward.filtered)
    following = dataclasses.replace(
        state, loglik=loglik, status=status, _belief=forward.final, _cursor=cursor.after(y)
    )
    return following, OnlinePath(forward.filtered.model, laws, forward.evidence.loglik)
