"""A model states a probability law; a method turns a model into a recursion, and names its runner."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from filtrax.core.arrays import float_type
from filtrax.core.distribution import Distribution
from filtrax.core.inputs import Inputs, Needs, Scales
from filtrax.core.parameters import Parametric, replace
from filtrax.core.protocols import StatisticsFilter
from filtrax.core.recursion import Forward, Recursion
from filtrax.core.runner import Runner


class ColumnAxis(NamedTuple):
    """The axis of a field that runs along a table's columns, so that its entries can bear their names."""

    axis: int
    source: str | None
    """The key of the inputs; or `None` for the observations."""
    first: int = 0
    """The column at which it begins."""


class Model(Parametric):
    _series_inputs: ClassVar[Inputs | None] = None
    """A field only of the copy that a verb makes for one series."""
    _begins_by_em: ClassVar[bool] = False
    """Whether the default fit takes EM's steps first."""

    @property
    def confounded(self) -> tuple[str, ...]:
        """Fields that the data identifies only together. `fit` holds the first unless `fixed` names one."""
        return ()

    @property
    @abc.abstractmethod
    def observation_shape(self) -> tuple[int, ...]: ...

    @property
    def horizon(self) -> int | None:
        """How many times the model covers, if its coefficients vary."""
        return None

    @property
    def capacities(self) -> tuple[int, ...]:
        """If `recursion` takes a capacity and a tolerance, the capacities for an eager call to try."""
        return ()

    @property
    def support(self) -> str:
        """What `rejects` asks of an observation, in words."""
        return "a finite number, or NaN if missing"

    def rejects(self, y: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        """The entries that are not data of this kind at all, as a negative count is not."""
        return jnp.isinf(y)

    @abc.abstractmethod
    def recursion(self) -> Recursion:
        """The default filter: the exact one, else the best deterministic one."""

    def runner(self) -> Runner:
        """How the default filter is executed. No other method is given it."""
        return Runner()

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        """States and observations."""

    def another_start(self, y: Float[Array, "series time ..."], key: PRNGKeyArray) -> Self:
        """A random guess of the same structure, which `fit` then shakes in its own coordinates."""
        return self

    @property
    def _built_model(self) -> "Model":
        """The model that this one stands for."""
        return self

    @property
    def _input_needs(self) -> Needs:
        return Needs()

    @property
    def _column_axes(self) -> dict[str, ColumnAxis]:
        """By each such field's dotted name."""
        return {}

    def _with_inputs(self, inputs: Inputs) -> Self:
        """The model for one series, which reads `_series_inputs` as it would fields that vary in time."""
        kind = type(self) if self._series_inputs is not None else carrying_inputs(type(self))
        return replace(object.__new__(kind), **vars(self) | {"_series_inputs": inputs})

    def _for_scales(self, anchor: Self, free: Any, scales: Scales) -> Self:
        """This model, just moved from `anchor` as though its inputs were standardised, in their own units."""
        return self

    def _another_start_given(self, y: Array, inputs: Inputs, key: PRNGKeyArray) -> Self:
        """`another_start`, for series with these inputs."""
        return self.another_start(y, key)

    @property
    def _impute_on_host(self) -> Callable[[Any], Distribution] | None:
        """For a model whose `impute` has no program of fixed shape, what takes the verb's call."""
        return None

    def _summary_lines(self, scales: Scales | None) -> list[str]:
        """What a fit's summary says besides the parameters."""
        return []

    def _review_fields(self, length: int, free: Sequence[str] = ()) -> None:
        """Warn of a field that seems to be data, if it runs out before `length` or is among the `free`."""

    def _stand_in(self) -> tuple["Model", Any]:
        """A model that forecasts alike by a more widely shared program, and which states are this one's."""
        return self, None

    @property
    def _diffuse_count(self) -> int:
        """How many observations go to fix its unknown start, and say nothing of its parameters."""
        return 0

    @property
    def _starts_allow_padding(self) -> bool:
        """Whether `another_start` is known to ignore missing rows at the end."""
        return True

    def _finer_methods(self) -> Sequence["Method"]:
        """As `Method._finer`, for the default method."""
        return ()

    def _review_series(self, y: Float[Array, "time ..."]) -> None:
        """Warn if known data seems not to be what the model takes it for."""

    def _review_step(self, latest: Array, y: Array, predicted: Distribution, time: Array) -> None:
        """The same in a stream, where `latest` is what was seen before `y`."""


def carrying_inputs(kind: type) -> Any:
    """`kind` with one more field, so that the models that users hold have only their own."""
    return _subclass(kind)  # a plain function, which a stored trace can name


@functools.cache
def _subclass(kind: type) -> Any:
    members = {
        "__annotations__": {"_series_inputs": Any},
        "_series_inputs": eqx.field(default=None, kw_only=True),
        "_without_inputs": kind,
        "__module__": kind.__module__,
    }
    return type(kind)(kind.__name__, (kind,), members)  # type: ignore[misc]


class Origin(NamedTuple):
    """What EM's statistics are measured from, so that an offset in the data costs no precision."""

    model: Any
    level: Float[Array, "..."]
    """A typical observation."""
    centre: Any = None
    """A typical row of the inputs."""


class ClosedFormEM(eqx.Module):
    """The two steps of EM, for a model that has them."""

    def beyond_em(self, method: "Method | None") -> tuple[str, ...]:
        """Fields with no M-step, which EM holds."""
        return ()

    def confines_em(self, free: Any) -> Bool[Array, ""]:
        """Whether a free coefficient acts where there is no noise, so that every step leaves it alone."""
        return jnp.array(False)

    @abc.abstractmethod
    def expect(self, recursion: Any, forward: Forward, origin: Origin) -> PyTree:
        """One series' expected statistics, which add over series."""

    @abc.abstractmethod
    def maximise(self, statistics: Any, free: Any, origin: Origin, floor: Array) -> Self:
        """The M-step. `free` is shaped like the model, each leaf a Python bool or an array of them."""


class ForwardOnlyEM(ClosedFormEM):
    """A model whose E-step can also be a filter."""

    @abc.abstractmethod
    def statistics_filter(self, recursion: Any, origin: Origin, online: bool = False) -> StatisticsFilter:
        """`recursion`, carrying the statistics too. Online, those about the first state are left out."""

    @property
    def least_variance(self) -> Float[Array, "..."]:
        """What an online fit, which has not seen the data, measures its variance floor by."""
        return jnp.ones(self.observation_shape, float_type(self))  # type: ignore[attr-defined]


class Method(eqx.Module):
    serves_em: ClassVar[bool] = False
    """Whether a model's E-step can run on this method's recursion."""
    _offers: ClassVar[tuple[type, ...]] = ()
    """The protocols that it has for every model it suits, so that an error can point to it."""

    @classmethod
    @abc.abstractmethod
    def suits(cls, model: Model) -> bool: ...

    @abc.abstractmethod
    def recursion(self, model: Any) -> Recursion: ...

    def runner(self, model: Any) -> Runner:
        """How this method's recursion is executed."""
        return Runner()

    def _finer(self) -> Sequence["Method"]:
        """What an eager call may try in turn, if this runs out of room or of resolution."""
        return ()

    @property
    def _is_random(self) -> bool:
        return type(self)._redrawn is not Method._redrawn

    def _redrawn(self, draw: Int[Array, ""]) -> Self:
        """The same method with other random numbers, which differ for each `draw`."""
        return self


def for_series(model: Model, inputs: Inputs | None) -> Model:
    model = model._built_model
    return model if inputs is None else model._with_inputs(inputs)


def recursion_for(model: Model, method: Method | None) -> Recursion:
    model = model._built_model
    model.check_shapes()
    if method is None:
        return model.recursion()
    if isinstance(method, Method) and method.suits(model):
        return method.recursion(model)
    suited = [
        "None (the default)",
        *(f"{m.__name__}(...)" for m in Method.__subclasses__() if m.suits(model)),
    ]
    got = f"{type(method).__name__}(...)" if isinstance(method, Method) else repr(method)
    raise ValueError(
        f"method is {got}, which does not suit this {type(model).__name__}; use {' or '.join(suited)}"
    )
