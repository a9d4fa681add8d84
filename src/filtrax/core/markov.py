"""Models given by three laws, which is all that the general methods need."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from filtrax.core import control
from filtrax.core.angles import Angles, marks, nearest
from filtrax.core.distribution import Distribution
from filtrax.core.inputs import parameters_of
from filtrax.core.model import Model

Trait = TypeVar("Trait")

_PILOT_PATHS = 64
_PILOT_STEPS = 200


class MarkovModel(Model):
    """A law is a `Distribution`, or a `Custom` sampler, with or without a log density."""

    @abc.abstractmethod
    def initial_law(self) -> Any:
        """The law of `x[0]`."""

    @abc.abstractmethod
    def transition_law(self, x: Array, t: Int[Array, ""]) -> Any:
        """The law of `x[t + 1]` given `x[t] = x`."""

    @abc.abstractmethod
    def observation_law(self, x: Array, t: Int[Array, ""]) -> Any:
        """The law of `y[t]` given `x[t] = x`."""

    @property
    def has_laws(self) -> bool:
        """Whether this instance really is described by the three laws."""
        return True

    @property
    def _angles(self) -> Angles:
        return ()

    @property
    def _reacts(self) -> bool:
        """Whether a move depends on the observation that it leaves."""
        return False

    def _quick_evidence(self, x: Array, y: Array) -> Array | None:
        """The observation's log density, if a formula is quicker than its law."""
        return None

    def _move_after(self, x: Array, y: Array) -> Any:
        """If so, the law of the next state given this one and `y`, which may be missing."""
        raise NotImplementedError

    def state_range(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Where a grid should lie: by default, twice as wide as some short simulations."""
        keys = jax.random.split(jax.random.key(0), _PILOT_PATHS)
        steps = min(_PILOT_STEPS, self.horizon or _PILOT_STEPS)
        model = self
        rows = None
        if (inputs := self._series_inputs) is not None and inputs.pilot is not None:
            model = self._with_inputs(inputs.pilot)
        elif inputs is not None:  # any row may drive the state far
            steps = min(inputs.size, self.horizon or inputs.size)
            rows = inputs.rows
        states = jax.lax.stop_gradient(jax.vmap(lambda key: sample_by_laws(model, key, steps)[0])(keys))
        if rows is not None:
            states = jnp.where(jnp.arange(steps) < rows, states, states[:, :1])
        low = states.min()
        high = states.max()
        return low - (high - low) / 2, high + (high - low) / 2


def first_law(model: MarkovModel) -> Any:
    return with_row(model.initial_law, model, 0)()


def move_law(model: MarkovModel, x: Array, t: Array, y: Array | None = None) -> Any:
    """The law of `x[t + 1]` given `x[t]`, and given `y[t]` if that is passed."""
    if y is not None and model._reacts:
        return model._move_after(x, y)
    return _called(model.transition_law, model, x, t)


def seen_law(model: MarkovModel, x: Array, t: Array) -> Any:
    return _called(model.observation_law, model, x, t)


def with_row(function: Callable[..., Any], model: Model, t: Array | int) -> Callable[..., Any]:
    """`function`, with its parameters `u` and `dt`, if it has them, set to those of time `t`."""
    if model._series_inputs is None:
        return function
    row = model._series_inputs.at(t)
    wanted = parameters_of(function)
    given = {"u": row.u.get(""), "dt": row.dt}
    return functools.partial(
        function, **{name: value for name, value in given.items() if name in wanted and value is not None}
    )


def _called(law_of: Callable[..., Any], model: Model, x: Array, t: Array) -> Any:
    if model._series_inputs is None:
        return law_of(x, t)
    names = list(parameters_of(law_of))
    given = with_row(law_of, model, t)
    if {"u", "dt"}.isdisjoint(names[2:3]):
        return given(x, t)
    return given(x, t=t) if "t" in names else given(x)


def intervals_of(model: Model, held: Float[Array, "*gaps"] | None) -> Float[Array, "*time"]:
    """The time from each observation to the next: the series' own, or else those that the model holds."""
    if model._series_inputs is not None and model._series_inputs.dt is not None:
        return model._series_inputs.dt
    if held is None:
        raise ValueError(f"this {type(model).__name__} is in continuous time; pass times=")
    # The step out of the last time leads nowhere; a long one keeps every probability off zero.
    return jnp.append(held, held.max(initial=0)) if held.ndim else held


def has_laws(model: Model) -> bool:
    return isinstance(model, MarkovModel) and model.has_laws


def has_density(law: Any) -> bool:
    return getattr(law, "log_prob", None) is not None


def without_density(model: MarkovModel) -> list[str]:
    """The names of the laws that can only be sampled."""
    like = state_template(model)

    def laws() -> dict[str, Any]:
        x = jnp.zeros(like.shape, like.dtype)
        return {
            "initial_law": first_law(model),
            "transition_law": move_law(model, x, jnp.int32(0)),
            "observation_law": seen_law(model, x, jnp.int32(0)),
        }

    return trait_of(lambda found: [name for name, law in found.items() if not has_density(law)], laws)


def require_densities(model: MarkovModel, user: str) -> None:
    """Raise unless all three laws have one. `user` names what needs them."""
    if lacking := without_density(model):
        remedy = "method=Ensemble(count, key)"
        if "observation_law" not in lacking:
            remedy = "method=Particle(count, key) or Ensemble(count, key); to fit, using=IteratedFiltering()"
        raise ValueError(
            f"{type(model).__name__}.{lacking[-1]} gives a law with no log_prob, which {user} needs; "
            f"give it one, or use {remedy}"
        )


def state_template(model: MarkovModel) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(lambda: first_law(model).sample(jax.random.key(0)))


def sample_by_laws(model: MarkovModel, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
    def advance(x: Array, given: tuple[Array, PRNGKeyArray]) -> tuple[Array, Array]:
        t, key = given
        return jnp.asarray(move_law(model, x, t).sample(key), x.dtype), x

    first, moves, looks = jax.random.split(key, 3)
    times = jnp.arange(steps, dtype=jnp.int32)
    _, states = control.scan(advance, first_law(model).sample(first), (times, jax.random.split(moves, steps)))
    y = sample_each(functools.partial(seen_law, model), looks, states, times)
    return states, nearest(y, 0, marks(model._angles, y.shape[1:]))


def sample_each(law_of: Callable[..., Any], key: PRNGKeyArray, *rows: Array) -> Array:
    """One draw from `law_of(*row)` for each row."""
    if issubclass(trait_of(type, law_of, *(row[0] for row in rows)), Distribution):
        return jax.vmap(law_of)(*rows).sample(key)  # one key for the batch halves the hashing
    return jax.vmap(lambda key, *row: law_of(*row).sample(key))(jax.random.split(key, len(rows[0])), *rows)


def trait_of(read: Callable[[Any], Trait], law_of: Callable[..., Any], *arguments: Any) -> Trait:
    """Something static about a law, such as its class, found without computing it."""
    found = []
    jax.eval_shape(lambda: found.append(read(law_of(*arguments))))
    return found[0]


def varies_with(function: Callable[[Array], PyTree], like: Array | jax.ShapeDtypeStruct) -> bool:
    """Whether `function`'s result is computed from its argument at all."""
    batched = []

    @jax.custom_batching.custom_vmap
    def probe(result: PyTree) -> PyTree:
        return result

    @probe.def_vmap
    def record(size: int, flags: list[PyTree], result: PyTree) -> tuple[PyTree, PyTree]:
        batched.extend(jax.tree.leaves(flags))
        return result, flags[0]

    rows = jnp.zeros((2, *like.shape), like.dtype)
    jax.eval_shape(lambda: jax.vmap(lambda row: probe(jax.lax.stop_gradient(function(row))))(rows))
    return any(batched)


class Undescribed(Distribution):
    """Stands for a `Custom` law in a result, so that the rest of the result can still be read."""

    wanted: str = eqx.field(static=True)

    def _refuse(self, *_: Any) -> NoReturn:
        raise NotImplementedError(
            f"residuals, fitted, impute and the observations' forecast need observation_law "
            f"to give {self.wanted}"
        )

    mean = var = property(_refuse)  # type: ignore[assignment]
    log_prob = log_tails = sample = _quantile = _refuse  # type: ignore[assignment]
