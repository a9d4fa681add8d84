"""The verbs that give each observation's own law: `fitted` and `impute`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from filtrax.core import linalg, spoilage
from filtrax.core.arrays import as_float, log, via_host
from filtrax.core.compiling import jit
from filtrax.core.distribution import Distribution
from filtrax.core.forecasting import one_step_laws
from filtrax.core.inference import Plan, infer
from filtrax.core.model import Method, Model
from filtrax.core.parallel import InParallel
from filtrax.core.protocols import Imputer
from filtrax.core.recursion import Forward, Recursion
from filtrax.core.runner import Runner
from filtrax.core.scan import Series
from filtrax.core.screening import Reach
from filtrax.core.series import require_model
from filtrax.core.shell import Call, read_backward, require_protocol, run_verb
from filtrax.core.status import Status
from filtrax.frames.labels import labelled


def fitted(
    model: Model, y: Any, *, inputs: Any = None, times: Any = None, method: Method | None = None
) -> Distribution:
    """The law of each observation given those before it: the one-step forecasts.

    Args:
        model: Any model.
        y: Observations, shaped `(time, ...)`. A missing one has a forecast too.
        inputs: As for `filter`.
        times: As for `filter`.
        method: As for `filter`.

    Returns:
        A distribution with time leading. It is NaN where an autoregression lacks one of its lags and, under
        a transform, everywhere after a failure.

    Example:
        >>> fx.fitted(fx.LinearGaussian(0.5, 1.0, 1.0, 0.0, 0.0, 1.0), [2.0, 4.0, 0.0]).mean
        Array([0., 1., 2.], dtype=float32)
    """
    call = Call(model, y, inputs, times, method)
    return labelled(run_verb(_fitted, call, reach=Reach.OBSERVATIONS), call.labels())


def impute(
    model: Model, y: Any, *, inputs: Any = None, times: Any = None, method: Method | None = None
) -> Distribution:
    """The law of each observation given all those that are present, earlier and later.

    Args:
        model: Any model.
        y: Observations, shaped `(time, ...)`. NaN marks those to fill.
        inputs: As for `filter`.
        times: As for `filter`.
        method: As for `filter`.

    Returns:
        A distribution with time leading. Where `y` is present it is a point mass. Under a transform, a
        failure makes it NaN.

    Example:
        >>> fx.impute(fx.LinearGaussian.local_level(1.0, 1.0), [1.0, None, 3.0]).mean.round(1)
        Array([1., 2., 3.], dtype=float32)

    References:
        Durbin and Koopman (2012), *Time Series Analysis by State Space Methods*, section 4.10.
    """
    call = Call(model, y, inputs, times, method)
    require_model(model)
    on_host = model._built_model._impute_on_host
    if on_host:
        call.review()
    law = on_host(call) if on_host else run_verb(_impute, call, reach=Reach.OBSERVATIONS)
    return labelled(law, call.labels())


class Imputed(Distribution):
    """A point mass at each entry that is present, and `law` at the others."""

    y: Float[Array, "..."]
    """Zero where it is missing."""
    present: Bool[Array, "..."]
    law: Distribution

    @classmethod
    def of(cls, y: Float[Array, "..."], law: Distribution) -> "Imputed":
        return cls(jnp.where(jnp.isnan(y), 0, y), ~jnp.isnan(y), law)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._either(self.y, self.law.mean)

    @property
    def var(self) -> Float[Array, "..."]:
        return via_host(lambda xp, present, var: xp.where(present, 0, var), self.present, self.law.var)

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        return jnp.where(linalg.outer(~self.present, ~self.present), self.law.cov, 0)  # type: ignore[attr-defined]

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        x = as_float(x, "x")
        atoms = log(jnp.where(self.present & (x != self.y), 0.0, 1.0).astype(self.y.dtype))
        density = self.law.log_prob(x)
        if density.ndim == atoms.ndim:
            return jnp.where(self.present, atoms, density)
        return atoms.sum(-1) + jnp.where(
            self.present.all(-1), 0, self.law.log_prob(jnp.where(self.present, jnp.nan, x))
        )

    def log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        reached = (as_float(x, "x") >= self.y).astype(self.y.dtype)
        below, above = self.law.log_tails(x)
        return jnp.where(self.present, log(reached), below), jnp.where(self.present, log(1 - reached), above)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return jnp.where(self.present, self.y, self.law.sample(key, shape))

    def _quantiles(self, levels: Float[Array, "..."]) -> Float[Array, "..."]:
        return self._either(self.y, self.law._quantiles(levels))

    def _holds_nan(self, axes: int) -> Bool[Array, "..."]:
        return self.law._holds_nan(axes) & ~self.present.all(range(axes, self.present.ndim))

    def _either(self, known: Array, other: Array) -> Array:
        return via_host(lambda xp, *parts: xp.where(*parts), self.present, known, other)


@jit
def _fitted(model: Model, series: Series, method: Method | None) -> tuple[Distribution, Status]:
    def read(recursion: Recursion, forward: Forward) -> tuple[Distribution, Status]:
        laws = one_step_laws(recursion, forward)
        status = spoilage.of_records(recursion, forward)
        return laws, status if recursion.traits.lags else status.then(
            spoilage.of_laws([laws], data=forward.data)
        )

    return unless_failed(*infer(Plan.of(model, method), series, read))


@jit
def _impute(model: Model, series: Series, method: Method | None) -> tuple[Distribution, Status]:
    plan = Plan.of(model, method)
    require_protocol(Imputer, plan, method)

    def read(recursion: Any, forward: Forward) -> tuple[Distribution, Status]:
        law, status, _ = read_backward(recursion.impute(forward), forward.data)
        law = Imputed.of(forward.data.y, law)
        return law, status.then(spoilage.of_laws([law], data=forward.data))

    runner = plan.runner if isinstance(plan.runner, InParallel) else Runner()
    return unless_failed(*infer(plan._replace(runner=runner), series, read))


def unless_failed(
    found: tuple[Distribution, Status], _: Array, status: Status
) -> tuple[Distribution, Status]:
    """A law has no status, so a failure must show in its values."""
    law, backward = found
    status = status.then(backward)

    def spoilt(leaf: Array) -> Array:
        return jnp.where(status.ok, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    return jax.tree.map(spoilt, law), status
