"""`decompose`: each component of a structural model, given all the data."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from filtrax.core import linalg, spoilage
from filtrax.core.compiling import jit
from filtrax.core.inference import Plan, infer
from filtrax.core.model import Method
from filtrax.core.observations import unless_failed
from filtrax.core.recursion import Forward
from filtrax.core.scan import Series
from filtrax.core.screening import Reach
from filtrax.core.series import require_model
from filtrax.core.shell import Call, read_backward, run_verb
from filtrax.core.showing import Tabulated
from filtrax.core.status import Status
from filtrax.distributions.normal import Normal
from filtrax.frames.labels import labelled, labels_of
from filtrax.frames.tables import flattened, frame_of, prefixed
from filtrax.frames.views import Table, View
from filtrax.kalman.steps import Line
from filtrax.models.structured.structural import Structural

if TYPE_CHECKING:
    import pandas as pd


@jax.tree_util.register_pytree_with_keys_class
class Decomposition(Tabulated, dict[str, Normal]):
    """What `decompose` returns: a dict of each component's law, in the model's order."""

    def to_pandas(self, level: float = 0.95, *, index: Any = None) -> "pd.DataFrame":
        """A row for each time, dated like the data.

        Args:
            level: The probability between the columns that end in `lower` and `upper`.
            index: The rows' labels, if not those of the data.

        Returns:
            Columns such as `trend_mean`, `trend_std`, `trend_lower` and `trend_upper`.
        """
        columns: dict[str, Any] = {}
        for name, law in self.items():
            columns |= prefixed(name, law._named_columns(level))
        return frame_of(columns, index, labels_of(self))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Normal]], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), law) for name, law in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], laws: Any) -> Self:
        return cls(zip(names, laws, strict=True))

    def _tabulated(self) -> View:
        means = frame_of(flattened({name: law.mean for name, law in self.items()}), None, labels_of(self))
        return View("Decomposition: each component's mean", [Table.of(means)])


def decompose(model: Any, y: Any, *, inputs: Any = None, method: Method | None = None) -> Decomposition:
    """The law of each component's term at each time, given all the observations.

    Args:
        model: A `Structural`, or a `Parametrised` that builds one.
        y: Observations, shaped `(time,)`. NaN marks those that are missing.
        inputs: As for `filter`.
        method: As for `filter`.

    Returns:
        A normal law with time leading for each component, by name. Where `y` is present their means add up to
        it. A term that the data does not determine has infinite variance.

    Example:
        >>> from filtrax.components import Noise, Seasonal, Trend
        >>> model = Trend(0.0) + Seasonal(2, 0.0) + Noise(1.0)
        >>> fx.decompose(model, [3.0, 1.0, 5.0, 3.0])["seasonal"].mean.round(3)
        Array([ 1., -1.,  1., -1.], dtype=float32)

    References:
        Harvey (1989), *Forecasting, Structural Time Series Models and the Kalman Filter*.
    """
    require_model(model)
    if not isinstance(built := model._built_model, Structural):
        raise ValueError(f"decompose needs a Structural, but model is a {type(built).__name__}; use smooth")
    call = Call(model, y, inputs, None, method)
    terms = run_verb(_decompose, call, reach=Reach.OBSERVATIONS)
    labels = call.labels()
    return labelled(Decomposition({name: labelled(law, labels) for name, law in terms.items()}), labels)


@jit
def _decompose(model: Structural, series: Series, method: Method | None) -> tuple[Any, Status]:
    def read(recursion: Any, forward: Forward) -> tuple[Any, Status]:
        each = dataclasses.replace(recursion, observation_shape=(len(model.components),))
        law, status, _ = read_backward(each.smoothed_lines(forward, _terms(model, series.y)), forward.data)
        terms = Decomposition(
            (name, Normal(law.mean[:, i], law.var[:, i])) for i, name in enumerate(model.components)
        )
        return terms, status.then(spoilage.of_laws([law], data=forward.data))

    return unless_failed(*infer(Plan.of(model, method), series, read))


def _terms(model: Structural, y: Array) -> Line:
    """Each component as a line in the state. What the states leave of an observation is the noises'."""
    blocks = list(model._blocks(model._covariates[: len(y)]).values())
    whole = model._block()
    states = len(whole.diffuse)
    owners = np.repeat(np.arange(len(blocks)), [len(one.diffuse) for one in blocks])
    owned = np.pad(owners == np.arange(len(blocks))[:, None], ((0, 0), (0, states - len(owners))))
    loadings = jnp.broadcast_to(jnp.atleast_2d(whole.observation)[: len(y)], (len(y), states))
    offsets = jnp.stack([jnp.zeros_like(y) + one.observation_offset for one in blocks], 1)
    noises = jnp.stack([jnp.zeros((), y.dtype) + one.noise_var for one in blocks])
    present = ~jnp.isnan(y)
    shares = jnp.where(present[:, None], noises / jnp.where(noises.any(), noises.sum(), 1), 0)
    return Line(
        jnp.where(owned, loadings[:, None], 0) - linalg.outer(shares, loadings),
        offsets + shares * (jnp.where(present, y, 0) - offsets.sum(1))[:, None],
        jnp.diag(noises) - linalg.outer(shares, noises),
    )
