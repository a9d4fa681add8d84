"""Online EM: the forward-only E-step, with an M-step after every observation."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from filtrax.core.arrays import cast, float_type, select, take
from filtrax.core.binding import read, takes_some
from filtrax.core.compiling import jit
from filtrax.core.distribution import Distribution
from filtrax.core.inference import Plan
from filtrax.core.inputs import Inputs
from filtrax.core.intake import as_times
from filtrax.core.model import ForwardOnlyEM, Method, Model, Origin, for_series, recursion_for
from filtrax.core.parameters import leaves, require_count
from filtrax.core.recent import Clock, Row, as_clock
from filtrax.core.recursion import Belief, Evidence, Recursion, StepData, Traits
from filtrax.core.runner import Likelihood
from filtrax.core.scan import Cursor, Series, scan_forward
from filtrax.core.screening import Reach, is_no_gap
from filtrax.core.series import as_series, require_model
from filtrax.core.shell import checked
from filtrax.core.showing import PublicFields
from filtrax.core.status import Fault, Status, flag
from filtrax.fitting.held import free_masks
from filtrax.fitting.problem import FreeEntries


class _Learning(NamedTuple):
    model: Any
    statistics: Belief
    seen: Int[Array, ""]
    level: Float[Array, "..."]
    """Each component's first observation; infinite until there is one."""
    centre: Any = None
    """The first row of the inputs."""


class OnlineState(PublicFields, eqx.Module):
    """All that online EM carries between calls. Its size does not depend on the data seen.

    Attributes:
        loglik: The sum of each observation's log density under the estimate just before it.
        status: Whether the filter has succeeded so far.
    """

    loglik: Float[Array, ""]
    """The sum of each observation's log density under the estimate just before it."""
    status: Status
    _belief: _Learning
    _cursor: Cursor
    _start: Model
    _free_entries: FreeEntries
    _method: Method | None
    _clock: Clock | None = None
    """The last time seen."""

    @property
    def model(self) -> Any:
        """The latest estimate."""
        return self._belief.model


class OnlinePath(PublicFields, eqx.Module):
    """What online EM made of each observation of one chunk.

    Attributes:
        model: The estimate after it: a model whose leaves have a leading time axis.
        filtered: The law of the state given the stream up to it.
        step_loglik: Its log density under the estimate just before it.
    """

    model: Any
    filtered: Distribution
    step_loglik: Float[Array, " time"]


class OnlineEM(eqx.Module):
    """Learn a hidden Markov model from a stream, with an M-step after every observation.

    It keeps running statistics, and none of the data. Observation `n` enters them with the weight
    `max(n ** -decay, forgetting)`. Start with `init`, and hand each chunk to `update`.

    Args:
        burn_in: The model is left alone for this many observations.
        decay: Above 0.5 and at most 1. One weighs all observations alike, but is slow to forget statistics
            gathered under a poor start.
        forgetting: From 0 to 0.1. If it is positive the estimates follow drifting parameters, over about
            `1 / forgetting` observations.
        variance_floor: No state's variance falls below this share of the least in the starting model.

    Example:
        >>> start = fx.HMM([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], fx.emissions.Gaussian([0.0, 10.0], 1.0))
        >>> learner = fx.OnlineEM(burn_in=20)
        >>> state = learner.init(start)
        >>> for chunk in np.tile([1.5, 2.5, 7.5, 8.5], (4, 25)):
        ...     state, path = learner.update(state, chunk)
        >>> state.model.emission.mean.round(1)
        Array([2., 8.], dtype=float32)

    References:
        Cappé (2011), Online EM algorithm for hidden Markov models, *Journal of Computational and Graphical
        Statistics* 20, 728-749.
        Deng (2011), *Measure Change and Filtering*, PhD thesis, University of Calgary, chapters 2 to 4.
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
        """Start learning.

        Args:
            model: The starting guess, which must not vary in time. Its initial law is never learnt.
            fixed: The parameters to hold, as for `fit`.
            method: How to filter, if not by the model's default.

        Returns:
            The `OnlineState` before any data.
        """
        require_model(model)
        if not isinstance(model, ForwardOnlyEM) or model.horizon is not None:
            raise ValueError(
                f"online EM needs an HMM that does not vary in time, but model is this {type(model).__name__}"
            )
        model = cast(model, float_type(model))
        row = Row.blank(model._input_needs, float_type(model))
        state = _init(self, model, FreeEntries.of(free_masks(model, fixed)), method, row)
        return checked(state, state.status, model)

    def update(
        self, state: OnlineState, y: Any, *, inputs: Any = None, times: Any = None
    ) -> tuple[OnlineState, OnlinePath]:
        """Take in the next chunk of the series. How the stream is cut makes no difference.

        Args:
            state: From `init` or the last `update`.
            y: The chunk, shaped `(time, ...)`. NaN marks what is missing.
            inputs: The chunk's own rows of the inputs.
            times: The time of each of its observations, for a model in continuous time.

        Returns:
            The next state, whose `model` is the latest estimate; and an `OnlinePath` through the chunk.
        """
        if not isinstance(state, OnlineState):
            raise ValueError(f"state is a {type(state).__name__}, but it must come from init or update")
        dtype = state.loglik.dtype
        data = cast(as_series(state.model, y), dtype)
        given = None
        ends = None
        if takes_some(state.model, inputs, times):
            given = read(state.model, y, data, inputs, times, Reach.CHUNK)
        if times is not None:
            moments = as_times(times, "times").ravel()
            ends = as_clock(moments[0], dtype), as_clock(moments[len(data) - 1], dtype)
        state, path = _update(self, state, data, given, ends)
        return checked((state, path), state.status, state.model, data)


class _Learner(Recursion):
    settings: OnlineEM
    first: Any
    free_entries: FreeEntries
    method: Method | None

    example: Inputs | None
    """One row. Each step's coefficients are its own row, in which `dt` is the time since the last."""

    @property
    def traits(self) -> Traits:
        return Traits(lags=recursion_for(for_series(self.first, self.example), self.method).traits.lags)

    def start(self) -> _Learning:
        level = jnp.full(self.first.observation_shape, jnp.inf, float_type(self.first))
        row = None if self.example is None else self.example.at(0)
        belief = _Learning(self.first, None, jnp.int32(0), level, None if row is None else row.u)
        return belief._replace(statistics=self._filter(belief, row).start())

    def update(self, belief: _Learning, data: StepData) -> tuple[_Learning, Evidence]:
        row = data.coefficients
        if row is not None:
            statistics = self._moved(belief, data) if row.dt is not None else belief.statistics
            opening = self._filter(belief, row).start(), belief.centre and row.u
            statistics, centre = select(data.time == 0, opening, (statistics, belief.centre))
            belief = belief._replace(statistics=statistics, centre=centre)
        observed = ~jnp.isnan(data.y).all()
        seen = belief.seen + observed
        level = jnp.where(jnp.isinf(belief.level) & ~jnp.isnan(data.y), data.y, belief.level)
        count = jnp.maximum(seen, 2).astype(level.dtype)
        before, now = (
            jnp.maximum(n**-self.settings.decay, self.settings.forgetting) for n in (count - 1, count)
        )
        # The statistics are sums in which the latest observation has weight one.
        keep = jnp.where(observed, before * (1 - now) / now, 1)

        belief = belief._replace(level=level)
        recursion = self._filter(belief, row)
        prepared = recursion.prepare(_scheduled(recursion, data))
        totals, innovation = recursion.update(recursion.discounted(belief.statistics, keep), prepared)
        floor = self.settings.variance_floor * self.first.least_variance
        free = self.free_entries.like(self.first)
        fitted = belief.model.maximise(recursion.statistics(totals), free, self._origin(belief), floor)
        model = select(observed & (seen > self.settings.burn_in), self._off_zero(fitted, count), belief.model)
        return belief._replace(model=model, statistics=totals, seen=seen), recursion.evidence(
            innovation, prepared
        )

    def predict(self, belief: _Learning, data: StepData) -> _Learning:
        waits = data.coefficients is not None and data.coefficients.dt is not None
        return belief if waits else belief._replace(statistics=self._moved(belief, data))

    def state_law(self, belief: _Learning) -> Distribution:
        return self._filter(belief, self.example and self.example.at(0)).state_law(belief.statistics)

    def _moved(self, belief: _Learning, data: StepData) -> Belief:
        recursion = self._filter(belief, data.coefficients)
        return recursion.predict(belief.statistics, _scheduled(recursion, data))

    def _origin(self, belief: _Learning) -> Origin:
        return Origin(self.first, jnp.where(jnp.isinf(belief.level), 0, belief.level), belief.centre)

    def _filter(self, belief: _Learning, row: Inputs | None) -> Any:
        model: Any = for_series(belief.model, row and row.mapped(lambda leaf: leaf[None]))
        return model.statistics_filter(recursion_for(model, self.method), self._origin(belief), online=True)

    def _off_zero(self, fitted: Model, count: Array) -> Model:
        """Count the start as one observation, or a symbol unseen so far would be impossible for ever."""
        values = [
            leaf.value + (start - leaf.value) / count if leaf.constraint.keeps_zeros else leaf.value
            for leaf, start in zip(leaves(fitted), jax.tree.leaves(self.first), strict=True)
        ]
        return self.free_entries.restore(self.first, jax.tree.unflatten(jax.tree.structure(fitted), values))


def _scheduled(recursion: Recursion, data: StepData) -> StepData:
    return data._replace(coefficients=take(recursion.schedule(), 0))


@jit
def _init(
    settings: OnlineEM, model: Model, free_entries: FreeEntries, method: Method | None, row: Row
) -> OnlineState:
    zero = jnp.zeros((), float_type(model))
    example = row.alone(zero.dtype) if row.u or row.clock is not None else None
    learner = _Learner(settings, model, free_entries, method, example)
    cursor = Cursor.at_start(learner.traits.lags, model.observation_shape, zero.dtype)
    status = Plan.of(for_series(model, example), method).start_status()
    return OnlineState(zero, status, learner.start(), cursor, model, free_entries, method, row.clock)


@jit
def _update(
    settings: OnlineEM, state: OnlineState, y: Array, inputs: Inputs | None, ends: tuple[Clock, Clock] | None
) -> tuple[OnlineState, OnlinePath]:
    cursor = state._cursor
    status = state.status
    rows = None
    if inputs is not None:
        rows = inputs.mapped(jnp.asarray)
        if inputs.status is not None:
            status = status.then(Status.at(inputs.status.code, cursor.time + inputs.status.step))
        if rows.dt is not None and ends is not None and state._clock is not None:
            gap = jnp.where(cursor.time > 0, (ends[0] - state._clock).sum(), 1)
            status = status.then(Status.at(flag(is_no_gap(gap, True), Fault.INVALID_TIMES), cursor.time))
            rows = rows._replace(dt=jnp.append(gap, rows.dt[:-1]))
    example = rows and rows.mapped(lambda leaf: leaf[:1])
    learner = _Learner(settings, state._start, state._free_entries, state._method, example)
    forward = scan_forward(learner, state._belief, cursor.data(Series(y), rows))
    found = Likelihood.of(forward)
    plan = Plan.of(for_series(state._start, example), state._method)
    status = status.then(plan.data_status(y, cursor.time)).then(found.status)
    loglik = status.settle(state.loglik + found.value)
    laws = jax.vmap(learner.state_law)(forward.filtered)
    following = dataclasses.replace(
        state,
        loglik=loglik,
        status=status,
        _belief=forward.final,
        _cursor=cursor.after(y),
        _clock=ends and ends[1],
    )
    return following, OnlinePath(forward.filtered.model, laws, forward.evidence.loglik)
