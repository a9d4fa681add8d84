"""A series as a sum of components."""

import itertools
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from filtrax.core import linalg
from filtrax.core.arrays import float_type, namespace, sqrt
from filtrax.core.inputs import Scales
from filtrax.core.model import ColumnAxis
from filtrax.core.parameters import replace, require_count, unwrapped
from filtrax.kalman.differenced import Differenced
from filtrax.models.linear.assembled import Assembled, Block
from filtrax.models.structured import components as parts
from filtrax.models.structured import guess
from filtrax.models.structured.components import Component

_TRENDS = "level", "linear", "smooth", "damped"


class Structural(Assembled):
    """A scalar series as a sum of independent `fx.components`, such as a trend, a season and a noise.

    Trends, seasons and drifting coefficients have diffuse starts. The likelihood is exact, with any gaps.
    `decompose` gives each component's smoothed law.

    Args:
        components: A list of them, or a dict that names them. Adding components with `+` does the same.
            In `fixed` their parameters are `"components.seasonal.var"` and so on.

    Example:
        >>> from filtrax.components import Noise, Seasonal, Trend
        >>> model = Trend(0.0) + Seasonal(2, 0.0) + Noise(1.0)  # a constant level and a fixed season
        >>> fx.decompose(model, [3.0, 1.0, 5.0, 3.0])["trend"].mean.round(2)
        Array([3., 3., 3., 3.], dtype=float32)

    References:
        Harvey (1989), *Forecasting, Structural Time Series Models and the Kalman Filter*.
    """

    components: OrderedDict[str, Any]
    """By name. JAX would sort a plain dict, and the order says which inputs are whose."""

    def __init__(self, components: Sequence[Component] | Mapping[str, Component]) -> None:
        given = [components] if isinstance(components, Component) else components
        pairs = given.items() if isinstance(given, Mapping) else [(None, one) for one in given]
        self.components = OrderedDict()
        for name, one in pairs:
            if not isinstance(one, Component):
                raise ValueError(
                    f"a Structural is a sum of fx.components, but it was given a {type(one).__name__}"
                )
            self.components[_unused(name or one._name, self.components)] = one

    @classmethod
    def from_data(
        cls,
        y: Any,
        trend: str | None = "linear",
        seasonal: Any = None,
        cycle: bool | float = False,
        ar: int = 0,
        inputs: Any = None,
        *,
        memory: bool = False,
        drifting: bool = False,
    ) -> Self:
        """A starting guess, with a white noise beside the components asked for.

        Args:
            y: One series, or a list of them that share the parameters.
            trend: "level", "linear" (level and slope both wander), "smooth" (only the slope does),
                "damped" (the slope fades), or `None` for a constant.
            seasonal: A whole period, for an effect at each step of it; or a list of `(period, harmonics)`.
            cycle: Whether to add a cycle, or a guess at its period.
            ar: The order of an autoregression to add.
            inputs: Regressors, with time leading.
            memory: Whether the noise is fractional, and not white.
            drifting: Whether the regressors' coefficients wander.

        Returns:
            A model to hand to `fit`.

        Example:
            >>> list(fx.Structural.from_data(fx.datasets.el_nino(), "level", seasonal=12).components)
            ['trend', 'seasonal', 'noise']
        """
        if trend is not None and (not isinstance(trend, str) or trend not in _TRENDS):
            raise ValueError(f"trend is {trend!r}, but it must be one of {', '.join(_TRENDS)}, or None")
        if not isinstance(cycle := unwrapped(cycle) or False, int | float) or (
            not isinstance(cycle, bool) and not cycle > 2
        ):
            raise ValueError(f"cycle is {cycle!r}, but it must be True, False, or a period above 2")
        if drifting and inputs is None:
            raise ValueError("drifting is asked for, but there are no inputs whose coefficients could drift")
        layout = guess.Layout(
            trend, _seasons(seasonal), cycle, require_count("ar", ar, 0), bool(memory), bool(drifting)
        )
        return cls(guess.components(y, inputs, layout))

    @property
    def coefficients(self) -> Float[Array, " k"]:
        """The coefficients of its fixed regressions, in the order of the inputs' columns."""
        found = [one.coefficients for one in self.components.values() if isinstance(one, parts.Regression)]
        if not found:
            raise AttributeError("this Structural has no Regression, and so no coefficients")
        return found[0] if len(found) == 1 else jnp.concatenate(found, -1)

    def __add__(self, other: Any) -> "Structural":
        if isinstance(other, int) and other == 0:  # the start of a `sum`
            return self
        joined = OrderedDict(self.components)
        for name, one in (other if isinstance(other, Structural) else Structural([other])).components.items():
            joined[_unused(name, joined)] = one
        return Structural(joined)

    def check_shapes(self) -> None:
        if not self.components:
            raise ValueError("a Structural needs at least one component")
        seasons = [one for one in self.components.values() if isinstance(one, parts.Seasonal)]
        for first, second in itertools.combinations(seasons, 2):
            if (shared := np.isclose(first._frequencies[:, None], second._frequencies, 1e-9, 0).any(1)).any():
                raise ValueError(
                    f"the seasons of {first.period} and {second.period} steps both hold a wave of "
                    f"{1 / first._frequencies[shared][0]:g}, which no data could divide between them; "
                    "give the longer one fewer harmonics"
                )

    @property
    def _input_count(self) -> int:
        return sum(one._input_count for one in self.components.values())

    @property
    def _diffuse_count(self) -> int:
        return sum(one._diffuse_count for one in self.components.values())

    @property
    def _has_free_level(self) -> bool:
        return any(isinstance(one, parts.Trend) for one in self.components.values())

    def _columns(self) -> dict[str, slice]:
        ends = list(itertools.accumulate((one._input_count for one in self.components.values()), initial=0))
        return dict(zip(self.components, map(slice, ends, ends[1:]), strict=False))

    @property
    def _column_axes(self) -> dict[str, ColumnAxis]:
        return {
            f"components.{name}.{field}": ColumnAxis(0, "", own.start)
            for name, own in self._columns().items()
            for field in ("coefficients", "var")
            if own.stop > own.start
        }

    def _blocks(self, u: Float[Array, "time k"]) -> dict[str, Block]:
        return {name: self.components[name]._block(u[:, own]) for name, own in self._columns().items()}

    def _block(self) -> Block:
        return _sum(list(self._blocks(self._covariates).values()), float_type(self))

    def _differenced(self) -> Differenced | None:
        plain = parts.Trend, parts.Seasonal, parts.Noise, parts.Regression
        if not all(type(one) in plain for one in self.components.values()):
            return None
        blocks = self._blocks(self._covariates).values()
        if not self._diffuse_count or not all(one.diffuse.all() for one in blocks):
            return None
        transition = scipy.linalg.block_diag(*(one.transition for one in blocks))
        if (found := _differencing(transition, np.concatenate([one.observation for one in blocks]))) is None:
            return None
        operator, table, log_jacobian = found
        whole = _sum(list(blocks), float_type(self))
        variances = jnp.append(linalg.diagonal(whole.process_cov), whole.noise_var)
        return Differenced(
            operator, linalg.matvec(table.astype(variances.dtype), variances), None, 0.0, log_jacobian
        )

    def _for_scales(self, anchor: Self, free: Any, scales: Scales) -> Self:
        spread = scales.spread[""]
        block = _sum(list(anchor._blocks(spread[None]).values()), spread.dtype)
        unit = sqrt(block.noise_var + (block.observation**2 * linalg.diagonal(block.process_cov)).sum())
        moved = OrderedDict(self.components)
        for name, own in self._columns().items():
            if isinstance(one := moved[name], parts.Regression):
                before = anchor.components[name].coefficients
                moved[name] = replace(
                    one, coefficients=before + (one.coefficients - before) * unit / spread[own]
                )
        return replace(self, components=moved)


def _unused(name: str, taken: Mapping[str, Any]) -> str:
    names = itertools.chain([name], (f"{name}_{i}" for i in itertools.count(2)))
    return next(one for one in names if one not in taken)


def _seasons(given: Any) -> tuple[tuple[float, int | None], ...]:
    if isinstance(given, tuple) and len(given) == 2 and not isinstance(given[0], list | tuple):
        given = [given]
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    pairs = [
        tuple(map(unwrapped, one)) if isinstance(one, list | tuple) else (unwrapped(one), None)
        for one in listed
    ]
    for pair in pairs:
        if len(pair) != 2:
            raise ValueError(
                f"seasonal holds {pair!r}, but each entry must be a period or (period, harmonics)"
            )
        parts.require_season(*pair)
    return tuple(pairs)  # type: ignore[arg-type]


def _sum(blocks: list[Block], dtype: Any) -> Block:
    if not any(len(one.diffuse) for one in blocks):  # a filter needs a state, even one that does nothing
        zero = np.zeros((1, 1))
        blocks = [*blocks, Block(zero, zero != 0, zero, zero[0], np.zeros(1, bool), zero)]
    ends = np.cumsum([len(one.diffuse) for one in blocks]).tolist()

    def diagonal(name: str, dtype: Any = dtype) -> Any:
        matrices = [getattr(one, name).astype(dtype) for one in blocks]
        xp = namespace(*matrices)
        widths = [(end - len(one), ends[-1] - end) for one, end in zip(matrices, ends, strict=True)]
        return xp.concatenate(
            [xp.pad(one, ((0, 0), width)) for one, width in zip(matrices, widths, strict=True) if len(one)]
        )

    def joined(name: str) -> Any:
        vectors = [getattr(one, name) + np.zeros(len(one.diffuse), dtype) for one in blocks]
        xp = namespace(*vectors)
        time = max((one.shape[:-1] for one in vectors), key=len)
        return xp.concatenate(
            [xp.broadcast_to(one, (*time, one.shape[-1])).astype(dtype) for one in vectors], -1
        )

    return Block(
        diagonal("transition"),
        diagonal("pattern", bool),
        diagonal("process_cov"),
        joined("observation"),
        np.concatenate([one.diffuse for one in blocks]),
        diagonal("initial_cov"),
        joined("initial_mean"),
        joined("transition_offset"),
        sum(one.observation_offset for one in blocks),
        sum(one.noise_var for one in blocks),
    )


def _differencing(
    transition: Float[np.ndarray, "n n"], observation: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, " n+1"], Float[Any, "n+1 n+1"], float] | None:
    """The differences that remove the states' start, their autocovariances for a unit shock to each state and
    to the observation, and the log Jacobian. `None` unless the weights are whole, and so exact."""
    size = len(transition)
    seen = np.array(
        list(itertools.accumulate(range(size), lambda row, _: row @ transition, initial=observation))
    )
    if np.linalg.cond(seen[:-1]) > 1e8:
        return None
    weights = np.append(1, -np.linalg.solve(seen[:-1].T, seen[-1])[::-1])
    if np.abs(weights - (operator := weights.round())).max() > 1e-9:
        return None
    responses = [np.append(0, np.convolve(operator, one)[:size]) for one in seen.T] + [operator]
    table = np.array([np.correlate(one, one, "full")[size:] for one in responses]).T
    return operator, table, float(np.linalg.slogdet(seen[:-1])[1])
