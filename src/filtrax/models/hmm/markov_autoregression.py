"""Hamilton's model: an autoregression about a mean that switches."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.arrays import namespace
from filtrax.core.guessing import guessing_data, weighted_regression
from filtrax.core.inputs import Inputs, Needs, Scales
from filtrax.core.model import ColumnAxis, Model
from filtrax.core.numpy_or_jax import numpy_or_jit
from filtrax.core.parameters import (
    optional_parameter,
    parameter,
    replace,
    require_count,
    require_names,
    require_shape,
)
from filtrax.core.series import scalar_series
from filtrax.models.hmm import chain, covariates, guess
from filtrax.models.hmm.emissions import Autoregressive, Gaussian
from filtrax.models.hmm.emissions.regime_forecast import Regimes
from filtrax.models.hmm.emissions.regression import guess_lines
from filtrax.models.hmm.gaps import Lagged, impute_lagged
from filtrax.models.hmm.histories import HistoryRecursion, Now

_MOST_HISTORIES = 2**15
_SHAREABLE = "mean", "coefficients", "scale", "slopes"


class MarkovAutoregression(Model):
    """Hamilton's model: an autoregression about a mean that switches with a hidden Markov chain.

        z[t] = y[t] - mean[state[t]]
        z[t] ~ N(coefficients[state[t]] @ (z[t - 1], z[t - 2], ...), scale[state[t]] ** 2)

    When the state changes, `y` jumps to the new mean. Under an `HMM` with `lags` it would drift there.
    A step with a missing lag carries no evidence. A step costs `states ** (lags + 1)`, which may be at most
    32,768. Known states may be given as for `HMM`.

    Args:
        initial: The probabilities of the first state, `(states,)`; or `None` for the stationary law.
        transition: `(states, states)`: the probability of moving from the row's state to the column's.
        mean: One for each state, or a scalar that they share.
        coefficients: `(states, lags)`, or one row that they share.
        scale: The shocks' standard deviation: one for each state, or a scalar.
        slopes: `(states, inputs)`, or one row. If given, `slopes[state] @ inputs[t]` is added to the mean.
        transition_slopes: `(states, states, inputs)`: how inputs move the probabilities, as for `HMM`.

    Example:
        >>> model = fx.MarkovAutoregression(None, [[0.8, 0.2], [0.1, 0.9]], [-1.0, 1.0], [[0.3]], 0.5)
        >>> fx.viterbi(model, [1.2, 0.9, -1.1, -0.8])
        Array([1, 1, 0, 0], dtype=int32)

    References:
        Hamilton (1989), A new approach to the economic analysis of nonstationary time series and the business
        cycle, *Econometrica* 57, 357-384. Filardo (1994), Business-cycle phases and their transitional
        dynamics, *Journal of Business and Economic Statistics* 12, 299-308.
    """

    initial: Float[Array, " k"] | None = parameter("probabilities")
    transition: Float[Array, "k k"] = parameter("probabilities")
    mean: Float[Array, "*k"] = parameter()
    coefficients: Float[Array, "k lags"] = parameter()
    scale: Float[Array, "*k"] = parameter("scale")
    slopes: Float[Array, "k inputs"] | None = optional_parameter()
    transition_slopes: Float[Array, "k k inputs"] | None = optional_parameter()

    @classmethod
    def from_data(
        cls, y: Any, states: int = 2, lags: int = 1, *, inputs: Any = None, shared: str | Sequence[str] = ()
    ) -> Self:
        """A starting guess, with a stationary start and states in order of increasing mean.

        Args:
            y: One series, or a list of them.
            states: How many there are.
            lags: The autoregression's order.
            inputs: As for `HMM.from_data`.
            shared: Which of "mean", "coefficients", "scale" and "slopes" all states have in common.

        Returns:
            A model to hand to `fit`.
        """
        series = scalar_series(y, cls.__name__)
        data = guessing_data(y, inputs, keys=guess.KEYS)._replace(y=series)
        states = require_count("states", states)
        lags = require_count("lags", lags)
        names = require_names("shared", shared, _SHAREABLE)
        u = data.u.get("emission", data.u.get(""))
        # With its coefficients its own, a state can differ though it shares all of these.
        own = [name for name in names if name != "coefficients"]
        means: Any = guess.guess_emission(
            data, states, "gaussian", own, {}, may_share_all="coefficients" not in names
        )
        coefficients = _autoregression(series, u, lags, 1 if "coefficients" in names else states)
        return cls(
            None,
            guess.guess_transition(series, states, 0),
            means.mean,
            coefficients,
            means.scale,
            slopes=means.slopes,
            transition_slopes=covariates.no_slopes(states, data.u.get("transition")),
        )

    @property
    def states(self) -> int:
        """The number of states."""
        return self.transition.shape[-1]

    @property
    def lags(self) -> int:
        """The order of the autoregression."""
        return self.coefficients.shape[-1]

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return ()

    def check_shapes(self) -> None:
        why = ": a row and a column for each state"
        require_shape("transition", self.transition, (self.transition.shape[-1:] or (1,)) * 2, why=why)
        if self.initial is not None:
            require_shape("initial", self.initial, (self.states,), why=f", as there are {self.states} states")
        self._means.check_states(self.states)
        self._deviations.check_states(self.states)
        covariates.check_slopes(self)
        if self.states ** (self.lags + 1) > _MOST_HISTORIES:
            raise ValueError(
                f"{self.states} states and {self.lags} lags make more than {_MOST_HISTORIES:,} histories; "
                "use fewer, or an HMM with lags, whose cost does not grow so"
            )

    def inert_entries(self, name: str) -> np.ndarray | bool:
        return name == "transition_slopes" and covariates.inert_slopes(self)

    def unit_of(self, name: str) -> Float[ArrayLike, "..."]:
        return self._means.unit_of(name) if name in ("mean", "slopes", "coefficients") else 1.0

    def another_start(self, y: Float[Array, "series time"], key: PRNGKeyArray) -> Self:
        return self._another_start_given(y, Inputs({}), key)

    def recursion(self) -> HistoryRecursion:
        transition = covariates.at_every_time(self)
        first = transition if transition.ndim == 2 else transition[0]
        initial = chain.stationary(first) if self.initial is None else chain.normalised(self.initial)
        levels = self._levels()
        inputs = self._series_inputs
        if self.slopes is None:
            levels = jnp.tile(levels, (self.lags + 1, 1))
        else:
            levels = jnp.stack([jnp.roll(levels, lag, 0) for lag in range(self.lags + 1)], 1)
        now = Now(transition, levels, inputs and inputs.labels)
        varies = transition.ndim == 3, self.slopes is not None, True
        constant, varying = (
            Now(*(part if does == wanted else None for part, does in zip(now, varies, strict=True)))
            for wanted in (False, True)
        )
        coefficients = jnp.broadcast_to(self.coefficients, (self.states, self.lags))
        return HistoryRecursion(
            initial, constant, varying, coefficients, jnp.broadcast_to(self.scale, self.states)
        )

    def sample(self, key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
        """The deviations before the data are zero."""
        chain_key, noise_key = jax.random.split(key)
        states = chain.sample_chain(
            self.recursion().initial, covariates.at_every_time(self), chain_key, steps
        )
        levels = self._levels()
        return states, levels[np.arange(steps) % len(levels), states] + self._deviations.sample_series(
            noise_key, states
        )

    def _check_together(self) -> None:
        if self.initial is None:
            chain.require_one_stationary_law("transition", self.transition)

    @property
    def _column_axes(self) -> dict[str, ColumnAxis]:
        return {"slopes": ColumnAxis(-1, "emission"), "transition_slopes": ColumnAxis(-1, "transition")}

    @property
    def _input_needs(self) -> Needs:
        # A row's inputs reach later observations through its deviation, whatever its own lags.
        needs = covariates.needs(self._means._columns, self.transition_slopes, self.states, 0)
        return needs._replace(memory=self.lags)

    def _for_scales(self, anchor: Self, free: Any, scales: Scales) -> Self:
        model = covariates.for_scales(self, anchor, free, scales)
        if self.slopes is None:
            return model
        means = self._means._for_scales(
            anchor._means, free, scales.centre["emission"], scales.spread["emission"]
        )
        return replace(model, mean=means.mean, slopes=means.slopes)

    def _another_start_given(self, y: Array, inputs: Inputs, key: PRNGKeyArray) -> Self:
        rows, u = jax.tree.map(
            lambda part: jax.lax.collapse(part[:, : y.shape[1]], 0, 2), (y, inputs.u.get("emission"))
        )
        means = self._means._another_start(rows, u, self.states, key)
        return replace(self, mean=means.mean, slopes=means.slopes)

    def _summary_lines(self, scales: Scales | None) -> list[str]:
        return [covariates.summary_line(self, scales)]

    @property
    def _impute_on_host(self) -> Any:
        return impute_lagged

    def _as_lagged(self) -> Lagged:
        recursion = self.recursion()
        levels = self._levels()[..., None]
        cov = recursion.scale.reshape(-1, 1, 1) ** 2
        regimes = Regimes(0 * levels[:1], recursion.coefficients[:, None], cov, levels)
        return Lagged(recursion.initial, covariates.at_every_time(self), regimes, recursion.varying.label)

    def _levels(self) -> Float[Array, "time k"]:
        """Each state's mean, in one row unless it has regressors."""
        levels = jnp.broadcast_to(self.mean, (1, self.states))
        if self.slopes is None:
            return levels
        if self._series_inputs is None:
            raise ValueError("this MarkovAutoregression needs inputs for its emission; pass them as inputs=")
        return levels + linalg.matmul(self._series_inputs.u["emission"], self.slopes.T)

    @property
    def _means(self) -> Gaussian:
        return replace(object.__new__(Gaussian), mean=self.mean, scale=self.scale, slopes=self.slopes)

    @property
    def _deviations(self) -> Autoregressive:
        zero = np.zeros((), self.scale.dtype)
        fields = {"intercept": zero, "coefficients": self.coefficients, "scale": self.scale, "slopes": None}
        return replace(object.__new__(Autoregressive), **fields)


@numpy_or_jit
def _autoregression(
    y: Float[Array, " time"], u: Float[Array, "time m"] | None, lags: int, rows: int
) -> Float[Array, "rows lags"]:
    """Coefficients that leave half of the series' persistence to the states."""
    xp = namespace(y)
    errors = y[:, None] if u is None else weighted_regression(y[:, None], u, xp.ones_like(y))[2]
    lines, _ = guess_lines(errors, None, 1, lags, None)
    # Alike in every state they might stay so.
    shares = xp.linspace(0.4, 0.6, rows, dtype=y.dtype) if rows > 1 else xp.full(1, 0.5, y.dtype)
    return shares[:, None] * lines[0, :, 1:]
