"""The parts of a structural model. Each is independent of the others, and adds a term to the observation."""

import math
import re
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from filtrax.core import linalg
from filtrax.core.parameters import Parametric, parameter, require_count, require_shape, unwrapped
from filtrax.models.linear import LinearGaussian
from filtrax.models.linear.assembled import Block
from filtrax.models.long_memory.bank import memory_bank
from filtrax.models.structured import arma

if TYPE_CHECKING:
    from filtrax.models.structured.structural import Structural

Covariates = Float[Array, "time k"]


class Component(Parametric):
    """One term of a `Structural` model. For your own, give it parameters and a method `build`.

    Example:
        >>> class Echo(fx.components.Component):
        ...     persistence: jax.Array = fx.parameter("unit")
        ...     var: jax.Array = fx.parameter("variance")
        ...
        ...     def build(self):
        ...         return fx.LinearGaussian(self.persistence, self.var, 1, 0, stationary=True)
        >>> list((fx.components.Trend(1.0) + Echo(0.5, 1.0)).components)
        ['trend', 'echo']
    """

    def build(self) -> LinearGaussian:
        """The term as a model of a scalar series, with no inputs and nothing that varies in time."""
        raise NotImplementedError(f"{type(self).__name__} must define build, to give a LinearGaussian")

    def __add__(self, other: Any) -> "Structural":
        from filtrax.models.structured.structural import Structural

        return Structural([self]) + other

    def __radd__(self, other: Any) -> "Structural":
        return self + other

    @property
    def _name(self) -> str:
        return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()

    @property
    def _input_count(self) -> int:
        return 0

    @property
    def _diffuse_count(self) -> int:
        return 0

    def _block(self, u: Covariates) -> Block:
        """`u` holds this component's own columns of the inputs."""
        model = self.build()
        if not isinstance(model, LinearGaussian) or math.prod(model.observation_shape) != 1:
            raise ValueError(f"{type(self).__name__}.build must give a LinearGaussian with one output")
        if model.time_varying or model._input_count:
            raise ValueError(
                f"{type(self).__name__}.build gives a model that varies in time or takes inputs, which a "
                "component cannot; add a Regression or a DriftingRegression beside it"
            )
        transition = model.matrix("transition")
        mean, cov, *_ = model._start
        return Block(
            transition,
            np.ones(transition.shape, bool),
            model.matrix("process_cov"),
            model.matrix("observation")[0],
            np.array(model.diffuse),
            cov,
            mean,
            model.matrix("transition_offset"),
            model.matrix("observation_offset")[0],
            model.matrix("observation_cov")[0, 0],
        )

    def _require_scalars(self, *names: str) -> None:
        for name in names:
            if (value := getattr(self, name)) is not None:
                require_shape(name, value, ())


class Noise(Component):
    """White Gaussian noise.

    Args:
        var: Its variance.

    Example:
        >>> model = fx.components.Trend(1.0) + fx.components.Noise(4.0)  # the local level model
        >>> float(model.build().observation_cov)
        4.0
    """

    var: Float[Array, ""] = parameter("variance")

    def check_shapes(self) -> None:
        self._require_scalars("var")

    def _block(self, u: Covariates) -> Block:
        return _diffuse(np.eye(0), np.zeros(0), np.zeros(0))._replace(noise_var=self.var)


class Trend(Component):
    """A level that wanders, and perhaps a slope that does, from a diffuse start.

        level[t + 1] = level[t] + slope[t] + N(0, level_var)
        slope[t + 1] = damping * slope[t] + N(0, slope_var)

    Args:
        level_var: Without it the trend is smooth or, with no slope either, a constant.
        slope_var: Without it there is no slope. Zero makes the slope constant.
        damping: Between 0 and 1, for a slope that fades. It then starts from its stationary law.

    Example:
        >>> fx.Structural([fx.components.Trend(1.0, 0.1, damping=0.5)]).build().transition.tolist()
        [[1.0, 1.0], [0.0, 0.5]]

    References:
        Harvey (1989), *Forecasting, Structural Time Series Models and the Kalman Filter*, section 2.3.
    """

    level_var: Float[Array, ""] | None = parameter("variance", default=None)
    slope_var: Float[Array, ""] | None = parameter("variance", default=None)
    damping: Float[Array, ""] | None = parameter("unit", default=None)

    def check_shapes(self) -> None:
        self._require_scalars("level_var", "slope_var", "damping")
        if self.damping is not None and self.slope_var is None:
            raise ValueError("damping acts on the slope, so slope_var must be given too")

    @property
    def _diffuse_count(self) -> int:
        return 1 + (self.slope_var is not None and self.damping is None)

    def _block(self, u: Covariates) -> Block:
        level_var = jnp.zeros((), u.dtype) if self.level_var is None else self.level_var
        if self.slope_var is None:
            return _diffuse(np.eye(1), level_var[None], np.ones(1))
        block = _diffuse(np.triu(np.ones((2, 2))), jnp.stack([level_var, self.slope_var]), np.eye(2)[0])
        if self.damping is None:
            return block
        on_slope = np.diag([False, True])
        return block._replace(
            transition=jnp.where(on_slope, self.damping, block.transition.astype(u.dtype)),
            diffuse=np.array([True, False]),
            initial_cov=jnp.where(on_slope, self.slope_var / ((1 - self.damping) * (1 + self.damping)), 0),
        )


class Seasonal(Component):
    """A pattern that repeats every `period` steps, sums to zero, and changes slowly, from a diffuse start.

    Args:
        period: With no `harmonics` it must be whole, and each step of the season has its own effect.
        var: The variance of the shock to the season's sum or, with `harmonics`, to each sine and cosine.
        harmonics: How many pairs of waves make up the pattern, at most `period / 2`.

    Example:
        Each effect is minus the sum of the others in its season.

        >>> fx.Structural([fx.components.Seasonal(3, 0.1)]).build().transition.tolist()
        [[-1.0, -1.0], [1.0, 0.0]]

    References:
        Durbin and Koopman (2012), *Time Series Analysis by State Space Methods*, section 3.2.2.
    """

    period: float = eqx.field(static=True, converter=unwrapped)
    var: Float[Array, ""] = parameter("variance")
    harmonics: int | None = eqx.field(static=True, default=None, converter=unwrapped)

    def check_shapes(self) -> None:
        self._require_scalars("var")
        require_season(self.period, self.harmonics)

    @property
    def _frequencies(self) -> Float[np.ndarray, " harmonics"]:
        """In turns for each step."""
        return np.arange(1, 1 + (self.harmonics or self.period // 2)) / self.period

    @property
    def _diffuse_count(self) -> int:
        return 2 * len(self._frequencies) - int(self._frequencies[-1] == 0.5)

    def _block(self, u: Covariates) -> Block:
        size = self._diffuse_count
        if self.harmonics is None:
            transition = np.eye(size, k=-1)
            transition[0] = -1
            return _diffuse(transition, jnp.pad(self.var[None], (0, size - 1)), np.eye(size)[0])
        # A half turn has no sine, and so one state.
        turns = scipy.linalg.block_diag(*(_rotation(np, one) for one in self._frequencies))[:size, :size]
        turns[np.abs(turns) < 1e-15] = 0
        return _diffuse(turns, jnp.full(size, self.var), 1.0 - np.arange(size) % 2)


class Cycle(Component):
    """A stationary wave whose phase and size drift.

    It is the first of two states that, at each step, turn by `2 * pi / period`, shrink by `damping`, and take
    independent shocks.

    Args:
        period: Its mean length in steps, above 2.
        damping: Between 0 and 1; the nearer to 1, the more regular.
        var: The variance of the cycle itself. That of its shocks is `var * (1 - damping ** 2)`.

    Example:
        >>> model = fx.Structural([fx.components.Cycle(period=20.0, damping=0.5, var=4.0)])
        >>> float(model.build().process_cov[0, 0])
        3.0

    References:
        Harvey (1989), *Forecasting, Structural Time Series Models and the Kalman Filter*, section 2.3.3.
    """

    period: Float[Array, ""] = parameter(bounds=(2, None))
    damping: Float[Array, ""] = parameter("unit")
    var: Float[Array, ""] = parameter("variance")

    def check_shapes(self) -> None:
        self._require_scalars("period", "damping", "var")

    def _block(self, u: Covariates) -> Block:
        identity = np.eye(2, dtype=u.dtype)
        return Block(
            self.damping * _rotation(jnp, 1 / self.period),
            np.ones((2, 2), bool),
            self.var * (1 - self.damping) * (1 + self.damping) * identity,
            identity[0],
            np.zeros(2, bool),
            self.var * identity,
        )


class ARMA(Component):
    """A stationary and invertible process `(1 - ar(B)) x[t] = (1 + ma(B)) e[t]`, where `B` steps back.

    Args:
        ar: The autoregressive coefficients, from lag one up.
        ma: The moving average's coefficients, from lag one up.
        var: The variance of the shocks `e`.

    Example:
        >>> model = fx.Structural([fx.components.ARMA(ar=[0.5], var=3.0)])
        >>> round(float(model.build().initial_cov[0, 0]), 3)  # 3 / (1 - 0.5 ** 2)
        4.0
    """

    ar: Float[Array, " p"] = parameter("stationary")
    ma: Float[Array, " q"] = parameter("invertible")
    var: Float[Array, ""] = parameter("variance")

    def __init__(self, ar: Any = (), ma: Any = (), var: Any = 1.0) -> None:
        self.ar = arma.as_vector(ar, "ar")
        self.ma = arma.as_vector(ma, "ma")
        self.var = var

    def check_shapes(self) -> None:
        self._require_scalars("var")

    def _block(self, u: Covariates) -> Block:
        block = arma.Process.of(*(arma.polynomial(one, one[:0], 1) for one in (-self.ar, self.ma))).block()
        return block._replace(
            process_cov=self.var * block.process_cov, initial_cov=self.var * block.initial_cov
        )


class FractionalNoise(Component):
    """Noise with long memory: `(1 - B) ** -memory` of white shocks, with none before the series began.

    It is the noise of `FractionalLinear`, and takes 54 states.

    Args:
        var: The variance of the shocks.
        memory: Between -1 and 1. At zero the noise is white.

    Example:
        >>> model = fx.components.Trend(1.0) + fx.components.FractionalNoise(var=1.0, memory=0.3)
        >>> list(model.components)
        ['trend', 'fractional_noise']

    References:
        Hosking (1981), Fractional differencing, *Biometrika* 68, 165-176.
    """

    var: Float[Array, ""] = parameter("variance")
    memory: Float[Array, ""] = parameter("memory")

    def check_shapes(self) -> None:
        self._require_scalars("var", "memory")

    def _block(self, u: Covariates) -> Block:
        """The bank, and then the latest shock, which feeds it."""
        poles, weights = memory_bank(self.memory)
        shock = np.arange(len(poles) + 1) == len(poles)
        feeds = np.outer(~shock, shock)
        cov = jnp.where(np.diag(shock), self.var, 0)
        transition = jnp.where(feeds, 1, jnp.diag(jnp.pad(poles, (0, 1))))
        pattern = feeds | np.eye(len(shock), dtype=bool)
        return Block(
            transition, pattern, cov, jnp.pad(weights, (0, 1), constant_values=1), shock & False, cov
        )


class Regression(Component):
    """The term `inputs[t] @ coefficients`, whose coefficients are parameters with standard errors.

    Regressions take the inputs' columns in the order in which they are added.

    Args:
        coefficients: One for each of its columns.

    Example:
        >>> from filtrax.components import Noise, Regression
        >>> (Regression([2.0, 3.0]) + Regression([5.0]) + Noise(1.0)).coefficients
        Array([2., 3., 5.], dtype=float32)
    """

    coefficients: Float[Array, " k"] = parameter()

    def __init__(self, coefficients: Any) -> None:
        self.coefficients = arma.as_vector(coefficients, "coefficients")

    @property
    def _input_count(self) -> int:
        return self.coefficients.shape[-1]

    def _block(self, u: Covariates) -> Block:
        nothing = _diffuse(np.eye(0), np.zeros(0), np.zeros(0))
        return nothing._replace(observation_offset=linalg.matvec(u, self.coefficients))


class DriftingRegression(Component):
    """The term `inputs[t] @ b[t]`, whose coefficients `b` are states: random walks from a diffuse start.

    Args:
        var: For each of its columns of the inputs, the variance of the coefficient's steps.

    Example:
        >>> from filtrax.components import DriftingRegression, Noise
        >>> model = DriftingRegression([0.1, 0.0]) + Noise(1.0)  # the second coefficient stays constant
        >>> list(model.components)
        ['drifting_regression', 'noise']

    References:
        Durbin and Koopman (2012), *Time Series Analysis by State Space Methods*, section 3.6.
    """

    var: Float[Array, " k"] = parameter("variance")

    def __init__(self, var: Any) -> None:
        self.var = arma.as_vector(var, "var")

    @property
    def _input_count(self) -> int:
        return self.var.shape[-1]

    @property
    def _diffuse_count(self) -> int:
        return self._input_count

    def _block(self, u: Covariates) -> Block:
        return _diffuse(np.eye(len(self.var)), self.var, u)


def require_season(period: Any, harmonics: Any) -> None:
    if isinstance(period, bool) or not isinstance(period, int | float) or not 2 <= period < math.inf:
        raise ValueError(f"a season's period is {period!r}, but it must be a number, at least 2")
    if harmonics is None and period != int(period):
        raise ValueError(f"a period of {period} is not whole, so it needs harmonics, as in [({period}, 4)]")
    if harmonics is not None and require_count("harmonics", harmonics) > period / 2:
        raise ValueError(f"harmonics is {harmonics}, but a period of {period} has at most {int(period / 2)}")


def _diffuse(transition: np.ndarray, variances: Float[Any, " n"], observation: Any) -> Block:
    size = len(transition)
    cov = variances * np.eye(size, dtype=variances.dtype)
    return Block(transition, transition != 0, cov, observation, np.ones(size, bool), np.zeros((size, size)))


def _rotation(xp: Any, turns: Any) -> Float[Any, "2 2"]:
    cos, sin = xp.cos(2 * math.pi * turns), xp.sin(2 * math.pi * turns)
    return xp.array([[cos, sin], [-sin, cos]])
