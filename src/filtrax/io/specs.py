"""Models and methods from plain data, as a config holds them. Only built-in classes can be named."""

import difflib
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from filtrax.core.arrays import to_numpy
from filtrax.core.capacity import Exact
from filtrax.core.model import Method, Model
from filtrax.core.parameters import require_count
from filtrax.distributions import ChiMixture
from filtrax.distributions.rational import RationalDensity
from filtrax.methods.ensemble import Ensemble
from filtrax.methods.grid import Grid
from filtrax.methods.heuristics import MaxProduct, PlugIn
from filtrax.methods.linearised import Extended, Unscented
from filtrax.methods.particle import Particle
from filtrax.models import hmm, linear
from filtrax.models.factors import DynamicFactor
from filtrax.models.hmm import emissions
from filtrax.models.long_memory import Deterministic, FractionalHMM, FractionalLinear
from filtrax.models.multiplicative import Multiplicative
from filtrax.models.parallel import Parallel
from filtrax.models.rational import Rational
from filtrax.models.structured import ARIMA, Structural, components
from filtrax.models.switching import Switching
from filtrax.models.volatility import StochasticVolatility


def _particle(count: int, seed: int = 0, resample_below: float = 0.5) -> Particle:
    return Particle(count, jax.random.key(seed), resample_below=resample_below)


def _ensemble(count: int, seed: int = 0, inflation: float | None = None) -> Ensemble:
    return Ensemble(count, jax.random.key(seed), inflation)


FAMILIES: dict[str, Any] = {
    "linear_gaussian": linear.LinearGaussian,
    "local_level": linear.LinearGaussian.local_level,
    "hmm": hmm.HMM,
    "fractional_linear": FractionalLinear,
    "fractional_hmm": FractionalHMM,
    "deterministic": Deterministic,
    "rational": Rational,
    "multiplicative": Multiplicative,
    "stochastic_volatility": StochasticVolatility,
    "switching": Switching,
    "continuous_time_hmm": hmm.ContinuousTimeHMM,
    "continuous_linear": linear.ContinuousLinear,
    "markov_autoregression": hmm.MarkovAutoregression,
    "arima": ARIMA,
    "structural": Structural,
    "dynamic_factor": DynamicFactor,
}
METHODS: dict[str, Any] = {
    "kalman": linear.Kalman,
    "parallel": Parallel,
    "max_product": MaxProduct,
    "grid": Grid,
    "plug_in": PlugIn,
    "exact": Exact,
    "particle": _particle,
    "ensemble": _ensemble,
    "extended": Extended,
    "unscented": Unscented,
}
_DENSITIES: dict[str, Any] = {
    "cauchy": RationalDensity.cauchy,
    "student_t": RationalDensity.student_t,
    "polynomials": RationalDensity.from_polynomials,
}
EMISSIONS = emissions.BY_NAME
COMPONENTS: dict[str, Any] = {
    "trend": components.Trend,
    "seasonal": components.Seasonal,
    "cycle": components.Cycle,
    "arma": components.ARMA,
    "regression": components.Regression,
    "drifting_regression": components.DriftingRegression,
    "fractional_noise": components.FractionalNoise,
    "noise": components.Noise,
}
_MOST_POINTS = 10_000
# Whole numbers that size arrays.
_LIMITS = {
    "states": 512,
    "lags": 256,
    "factors": 64,
    "harmonics": 256,
    "symbols": 10**5,
    "k": 1000,
    "points": 4096,
    "capacity": 4096,
    "count": 10**6,
}
# Arguments that are themselves described by a table.
_PARTS: dict[str, dict[str, Any]] = {
    "emission": EMISSIONS,
    "initial": _DENSITIES | {"chi_mixture": ChiMixture},
    "process_noise": _DENSITIES,
    "observation_noise": _DENSITIES,
}


def suggestion(name: Any, known: Iterable[str]) -> str:
    names = sorted(known)
    near = difflib.get_close_matches(str(name).lower(), names, 1, 0.5)
    return f"did you mean {near[0]!r}?" if near else f"the choices are {', '.join(names)}"


def lookup(table: Mapping[str, Any], name: Any, where: str) -> Any:
    key = name.strip().lower().replace("-", "_") if isinstance(name, str) else ""
    if key not in table:
        raise ValueError(f"{where} is {'missing' if name is None else repr(name)}; {suggestion(name, table)}")
    return table[key]


def call(function: Callable[..., Any], arguments: Mapping[str, Any], where: str) -> Any:
    """`function(**arguments)`, naming any key that is unknown or missing."""
    parameters = inspect.signature(function).parameters.values()
    named = {p.name: p for p in parameters if p.kind is not p.VAR_KEYWORD}
    for key in arguments:
        if key not in named and len(named) == len(parameters):
            raise ValueError(f"{where}.{key} is not a known key; {suggestion(key, set(named) - {'y'})}")
    for key, value in arguments.items():
        if isinstance(value, int) and value > _LIMITS.get(key, value):
            raise ValueError(f"{where}.{key} is {value:,}, past the limit of {_LIMITS[key]:,}")
        if key in _LIMITS and isinstance(value, int) and value < 1 and key != "lags":
            raise ValueError(f"{where}.{key} is {value}, but it must be at least 1")
    if missing := [name for name, p in named.items() if p.default is p.empty and name not in arguments]:
        raise ValueError(f"{where} lacks {', '.join(missing)}")
    try:
        return function(**arguments)
    except (ValueError, TypeError) as error:
        # Options that are passed on to a part are checked only there.
        if unknown := re.search(r"unexpected keyword argument '(\w+)'", str(error)):
            raise ValueError(f"{where}.{unknown[1]} is not a known key for this model") from None
        raise ValueError(f"in {where}: {error}") from None


def build_model(spec: Mapping[str, Any], where: str = "model") -> Model:
    """The model whose `family` and constructor arguments `spec` holds."""
    return _build(FAMILIES, spec, where)


def guess_model(
    family: str, y: Any, options: Mapping[str, Any], where: str = "model", inputs: Any = None
) -> Model:
    constructor = lookup(FAMILIES, family, f"{where}.family")
    owner = getattr(constructor, "__self__", constructor)
    if not hasattr(owner, "from_data"):
        raise ValueError(f"the {family} family cannot be guessed from data; give its parameters")
    if owner is not constructor and options:
        raise ValueError(
            f"{where}.guess.{next(iter(options))} is not a known key; {family} takes no options, "
            "and linear_gaussian takes states"
        )
    if inputs is not None:
        if not {"inputs", "options"} & set(inspect.signature(owner.from_data).parameters):
            raise ValueError(f"the {family} family takes no inputs")
        options = {**options, "inputs": inputs}
    return call(owner.from_data, {**options, "y": y}, f"{where}.guess")


def build_method(spec: Mapping[str, Any] | None, where: str = "method") -> Method | None:
    return None if spec is None else _build(METHODS, spec, where, tag="name")


def _build(table: Mapping[str, Any], spec: Mapping[str, Any], where: str, tag: str = "family") -> Any:
    constructor = lookup(table, spec.get(tag), f"{where}.{tag}")
    arguments = {key: _argument(key, value, f"{where}.{key}") for key, value in spec.items() if key != tag}
    # TOML has no null: leaving `initial` out asks for the stationary law.
    if "initial" in inspect.signature(constructor).parameters:
        arguments.setdefault("initial", None)
    return call(constructor, arguments, where)


def _argument(key: str, value: Any, where: str) -> Any:
    """A table is a part of the model, or evenly spaced points."""
    if key == "parts" and isinstance(value, list):
        return [_argument("emission", part, f"{where}[{i}]") for i, part in enumerate(value)]
    if key == "components" and isinstance(value, list) and all(isinstance(part, Mapping) for part in value):
        return [_build(COMPONENTS, part, f"{where}[{i}]") for i, part in enumerate(value)]
    if not isinstance(value, Mapping):
        return value
    if key in _PARTS:
        return _build(_PARTS[key], value, where)
    if (
        set(value) != {"from", "to", "count"}
        or require_count(f"{where}.count", value["count"]) > _MOST_POINTS
    ):
        raise ValueError(
            f"{where} is a table, so it must hold from, to, and a count of at most {_MOST_POINTS:,}"
        )
    return np.linspace(
        to_numpy(value["from"], f"{where}.from"), to_numpy(value["to"], f"{where}.to"), value["count"]
    )
