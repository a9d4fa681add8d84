"""The verbs on whole series, written once for every model.

Each is a jitted body inside the shell of `shell.py`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import spoilage
from filtrax.core.arrays import cast, float_type
from filtrax.core.batching import in_turn_on_cpu
from filtrax.core.binding import bound_to_simulate
from filtrax.core.compiling import can_steer, jit
from filtrax.core.dating import require_same_columns
from filtrax.core.forecasting import laws_ahead, quantile_residuals
from filtrax.core.inference import Plan, infer, infer_final, likelihood
from filtrax.core.model import Method, Model
from filtrax.core.parameters import admissible, require_count
from filtrax.core.protocols import Decoder, PathSampler, Smoother
from filtrax.core.recursion import Forward, Recursion
from filtrax.core.results import FilterResult, Forecast, SmoothResult
from filtrax.core.scan import Series, steps_ahead
from filtrax.core.screening import Reach
from filtrax.core.series import require_horizon, require_model
from filtrax.core.shell import (
    Call,
    checked,
    filter_fields,
    read_backward,
    require_key,
    require_protocol,
    run_verb,
)
from filtrax.core.status import Fault, Status, flag


def simulate(
    model: Model, key: PRNGKeyArray, steps: int, *, inputs: Any = None, times: Any = None
) -> tuple[Array, Array]:
    """Draw a series from a model.

    Args:
        model: Any model.
        key: A random key.
        steps: How many times to draw.
        inputs: As for `filter`.
        times: As for `filter`.

    Returns:
        The states and the observations, each with time leading.

    Example:
        >>> halving = fx.LinearGaussian(0.5, 0.0, 1.0, 0.0, 8.0, 0.0)
        >>> states, y = fx.simulate(halving, jax.random.key(0), 3)
        >>> print(y)
        [8. 4. 2.]
    """
    require_model(model)
    steps = require_count("steps", steps)
    built = model._built_model
    built = bound_to_simulate(cast(built, float_type(built)), steps, inputs, times)
    require_horizon(built, steps)
    built._review_fields(steps)
    return checked(*_simulate(built, require_key(key), steps), model)


def loglik(
    model: Model, y: Any, *, inputs: Any = None, times: Any = None, method: Method | None = None
) -> Float[Array, ""]:
    """The log-likelihood. It can be differentiated with respect to the model.

    Args:
        model: Any model.
        y: Observations, shaped `(time, ...)`. NaN marks those that are missing.
        inputs: As for `filter`.
        times: As for `filter`.
        method: As for `filter`.

    Returns:
        The log density of `y`: `-inf` if it is impossible and, under a transform, NaN on any other failure.
        Observations that only fix a diffuse start add nothing but their change of units.

    Example:
        >>> print(f"{fx.loglik(fx.LinearGaussian.local_level(1.0, 1.0), [0.0, 0.0]):.3f}")  # N(0, 3) at zero
        -1.468

    References:
        Schweppe (1965), Evaluation of likelihood functions for Gaussian signals, *IEEE Transactions on
        Information Theory* 11, 61-70.
    """
    call = Call(model, y, inputs, times, method)
    return run_verb(_loglik, call, reach=Reach.EVIDENCE, time_axis=None, tolerated=Fault.IMPOSSIBLE)


def filter(
    model: Model, y: Any, *, inputs: Any = None, times: Any = None, method: Method | None = None
) -> FilterResult:
    """The law of each state given the observations up to its time.

    Args:
        model: Any model.
        y: Observations, shaped `(time, ...)`: an array, a list, or a pandas or Polars series or frame. NaN
            marks those that are missing.
        inputs: Covariates, for a model that takes them: an array or frame with time leading, or a dict of
            them. Row `t` acts on `y[t]` and on the move from `t` to `t + 1`. Rows past `y` are not used.
        times: When each observation was made, for a model in continuous time. Dates count in days.
        method: How to filter, if not by the model's default.

    Returns:
        The filtered and predicted laws with time leading, and the log-likelihood.

    Example:
        >>> fx.filter(fx.LinearGaussian.local_level(1.0, 1.0), [1.0, 4.0]).filtered.mean.round(1)
        Array([1., 3.], dtype=float32)

    References:
        Särkkä and Svensson (2023), *Bayesian Filtering and Smoothing*, second edition.
    """
    call = Call(model, y, inputs, times, method)
    return run_verb(_filter, call)._labelled(call.labels())


def smooth(
    model: Model, y: Any, *, inputs: Any = None, times: Any = None, method: Method | None = None
) -> SmoothResult:
    """The law of each state given all the observations, earlier and later.

    Args:
        model: Any model that has a smoother.
        y: As for `filter`.
        inputs: As for `filter`.
        times: As for `filter`.
        method: As for `filter`.

    Returns:
        All that `filter` gives, and the `smoothed` laws.

    Example:
        >>> print(fx.smooth(fx.LinearGaussian.local_level(1.0, 1.0), [1.0, 4.0]).smoothed.mean.round(1))
        [2. 3.]

    References:
        Särkkä and Svensson (2023), *Bayesian Filtering and Smoothing*, second edition.
    """
    call = Call(model, y, inputs, times, method)
    return run_verb(_smooth, call)._labelled(call.labels())


def forecast(
    model: Model, y: Any, steps: int, *, inputs: Any = None, times: Any = None, method: Method | None = None
) -> Forecast:
    """The laws of the state and the observation at the times after the end of `y`.

    They take the parameters as known, so their intervals leave out the error of a fit. Those of a
    `posterior` do not.

    Args:
        model: Any model.
        y: As for `filter`.
        steps: How many times ahead.
        inputs: As for `filter`, with `len(y) + steps` rows.
        times: The same.
        method: As for `filter`.

    Returns:
        The laws, with the step leading. `to_pandas()` gives them dates and intervals.

    Example:
        >>> y = pd.Series([1.0, 4.0], pd.period_range("2024-11", periods=2, freq="M"))
        >>> table = fx.forecast(fx.LinearGaussian.local_level(1.0, 1.0), y, 2).to_pandas()
        >>> print(*table.index, *table["mean"].round(1))
        2025-01 2025-02 3.0 3.0

    References:
        Durbin and Koopman (2012), *Time Series Analysis by State Space Methods*, section 4.11.
    """
    steps = require_count("steps", steps)
    require_model(model)
    stand_in, states = model._stand_in() if can_steer(model) else (model, None)
    call = Call(stand_in, y, inputs, times, method)
    require_same_columns(model, y, inputs)
    found = run_verb(_forecast, call, steps, ahead=steps, time_axis=None)
    if states is not None:
        found = Forecast(found.state._marginal(states), found.observation, found.status)
    return found._labelled(call.labels(steps))


def observations_ahead(call: Call, steps: int, size: int, alike: bool) -> Forecast:
    """`forecast` with no states, for one of many series that share a `size`; their models may be `alike`."""
    call = call if alike else call._replace(model=call.model._stand_in()[0])
    return run_verb(_observations_ahead, call, steps, ahead=steps, time_axis=None, least_size=size)


def viterbi(
    model: Model, y: Any, *, inputs: Any = None, times: Any = None, method: Method | None = None
) -> Array:
    """The likeliest whole path of states, which need not pass through each time's likeliest state.

    Args:
        model: Any model that has such a path, as an `HMM` does.
        y: As for `filter`.
        inputs: As for `filter`.
        times: As for `filter`.
        method: As for `filter`.

    Returns:
        The states, with time leading. Under a transform, a failure fills them with NaN, or -1 for labels.

    Example:
        >>> chain = fx.HMM(None, [[0.9, 0.1], [0.1, 0.9]], fx.emissions.Gaussian([0.0, 5.0], 1.0))
        >>> print(fx.viterbi(chain, [0.2, 4.6, 5.3]))
        [0 1 1]

    References:
        Viterbi (1967), Error bounds for convolutional codes and an asymptotically optimum decoding algorithm,
        *IEEE Transactions on Information Theory* 13, 260-269.
    """
    return run_verb(_viterbi, Call(model, y, inputs, times, method))


def sample_paths(
    model: Model,
    y: Any,
    key: PRNGKeyArray,
    count: int,
    *,
    inputs: Any = None,
    times: Any = None,
    method: Method | None = None,
) -> Array:
    """Draws of the whole path of states, given all the observations.

    Args:
        model: Any model that has a law on paths.
        y: As for `filter`.
        key: A random key.
        count: How many paths to draw.
        inputs: As for `filter`.
        times: As for `filter`.
        method: As for `filter`.

    Returns:
        The paths, shaped `(count, time, ...)`.

    Example:
        >>> chain = fx.HMM(None, [[0.9, 0.1], [0.1, 0.9]], fx.emissions.Gaussian([0.0, 9.0], 1.0))
        >>> fx.sample_paths(chain, [0.0, 9.0, 9.0], jax.random.key(0), 2).tolist()
        [[0, 1, 1], [0, 1, 1]]

    References:
        Carter and Kohn (1994), On Gibbs sampling for state space models, *Biometrika* 81, 541-553.
    """
    call = Call(model, y, inputs, times, method)
    return run_verb(_sample_paths, call, require_key(key), require_count("count", count), time_axis=1)


def residuals(
    model: Model,
    y: Any,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Any = None,
    times: Any = None,
    method: Method | None = None,
) -> Float[Array, "time ..."]:
    """One-step quantile residuals: independent and standard normal under the model.

    Args:
        model: Any model.
        y: As for `filter`.
        key: Randomises the residuals of discrete data. Without it they are the same on every call.
        inputs: As for `filter`.
        times: As for `filter`.
        method: As for `filter`.

    Returns:
        An array shaped like `y`, which is NaN where a step has no forecast or no data.

    Example:
        >>> print(fx.residuals(fx.LinearGaussian.local_level(1.0, 1.0), [1.0, 4.0]).round(2))  # 3 / sqrt(3)
        [ nan 1.73]

    References:
        Dunn and Smyth (1996), Randomized quantile residuals, *Journal of Computational and Graphical
        Statistics* 5, 236-244.
    """
    # An arbitrary seed: key(0) may well have simulated the data.
    key = jax.random.key(0x5C07E5) if key is None else require_key(key)
    return run_verb(_residuals, Call(model, y, inputs, times, method), key, reach=Reach.EVIDENCE)


def _void_unless(ok: Array, values: Array) -> Array:
    """A bare array has no status, so a failure must show in its values."""
    return jnp.where(ok, values, jnp.nan if jnp.issubdtype(values.dtype, jnp.floating) else -1)


@jit
def _simulate(model: Model, key: PRNGKeyArray, steps: int) -> tuple[tuple[Array, Array], Status]:
    model.check_shapes()
    status = Status.at(flag(~admissible(model), Fault.INVALID_PARAMETERS), 0)
    if model._series_inputs is not None and model._series_inputs.status is not None:
        status = status.then(model._series_inputs.status)
    x, y = model.sample(key, steps)
    finite = jnp.isfinite(x).reshape(steps, -1).all(1) & jnp.isfinite(y).reshape(steps, -1).all(1)
    overflow = Status.first_in(flag(~finite, Fault.NOT_FINITE))
    return (_void_unless(status.ok, x), _void_unless(status.ok, y)), status.then(overflow)


@jit
def _loglik(model: Model, series: Series, method: Method | None) -> tuple[Array, Status]:
    return likelihood(Plan.of(model, method), series)[1:]


@jit
@in_turn_on_cpu
def _filter(model: Model, series: Series, method: Method | None) -> tuple[FilterResult, Status]:
    def read(recursion: Recursion, forward: Forward) -> tuple[dict[str, Any], Status]:
        fields = filter_fields(recursion, forward)
        spoilt = spoilage.of_pass(recursion, [fields["predicted"], fields["filtered"]], forward.data)
        return fields, spoilage.of_records(recursion, forward).then(spoilt)

    (fields, spoilt), value, status = infer(Plan.of(model, method), series, read)
    status = status.then(spoilt)
    return FilterResult(**fields, loglik=value, status=status), status


@jit
@in_turn_on_cpu
def _smooth(model: Model, series: Series, method: Method | None) -> tuple[SmoothResult, Status]:
    plan = Plan.of(model, method)
    require_protocol(Smoother, plan, method)

    def read(recursion: Recursion, forward: Forward) -> tuple[dict[str, Any], Status]:
        fields = filter_fields(recursion, forward)
        fields["smoothed"], status, dropped = read_backward(
            plan.runner.smooth(recursion, forward), forward.data
        )
        fields["truncation_error"] = jnp.maximum(fields["truncation_error"], dropped)
        laws = [fields[name] for name in ("predicted", "filtered", "smoothed")]
        status = spoilage.of_records(recursion, forward).then(status)
        return fields, status.then(spoilage.of_pass(recursion, laws, forward.data))

    (fields, backward), value, status = infer(plan, series, read)
    status = status.then(backward)
    return SmoothResult(**fields, loglik=value, status=status), status


@jit
def _forecast(model: Model, series: Series, method: Method | None, steps: int) -> tuple[Forecast, Status]:
    plan = Plan.of(model, method)
    ahead = steps_ahead(plan.recursion, series, steps)

    (state, observation, faults), _, status = infer_final(
        plan, series, functools.partial(laws_ahead, ahead=ahead)
    )
    status = status.then(Status.at(flag(jnp.isnan(ahead.past[0]).any(), Fault.MISSING_LAGS), ahead.time[0]))
    if faults is not None:
        status = status.then(Status.first_in(faults, ahead.time[0]))
    status = status.then(spoilage.of_laws([state, observation], ahead.time[0]))
    return Forecast(state, observation, status), status


@jit
def _observations_ahead(*arguments: Any) -> tuple[Forecast, Status]:
    found, status = _forecast(*arguments)
    return Forecast(None, found.observation, status), status  # type: ignore[arg-type]


@jit
def _viterbi(model: Model, series: Series, method: Method | None) -> tuple[Array, Status]:
    plan = Plan.of(model, method)
    require_protocol(Decoder, plan, method)
    return _paths(plan, series, lambda recursion, forward: recursion.viterbi(forward))


@jit
def _sample_paths(
    model: Model, series: Series, method: Method | None, key: PRNGKeyArray, count: int
) -> tuple[Array, Status]:
    plan = Plan.of(model, method)
    require_protocol(PathSampler, plan, method)
    return _paths(plan, series, lambda recursion, forward: recursion.sample_paths(forward, key, count))


@jit
def _residuals(
    model: Model, series: Series, method: Method | None, key: PRNGKeyArray
) -> tuple[Array, Status]:
    def read(recursion: Recursion, forward: Forward) -> tuple[Array, Status]:
        return read_backward(quantile_residuals(recursion, forward, key), forward.data)[:2]

    return _bare_array(Plan.of(model, method), series, read)


def _paths(plan: Plan, series: Series, compute: Callable[[Any, Forward], Any]) -> tuple[Array, Status]:
    def read(recursion: Recursion, forward: Forward) -> tuple[Array, Status]:
        paths, status, _ = read_backward(compute(recursion, forward), forward.data)
        return paths, status.then(spoilage.of_last(recursion, forward))

    return _bare_array(plan, series, read)


def _bare_array(
    plan: Plan, series: Series, read: Callable[[Any, Forward], tuple[Array, Status]]
) -> tuple[Array, Status]:
    (values, backward), _, status = infer(plan, series, read)
    status = status.then(backward)
    return _void_unless(status.ok, values), status
