"""Differentiable filtering, smoothing and fitting of state-space models on JAX."""

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from types import ModuleType as _ModuleType
from warnings import warn as _warn

from filtrax import components, distributions, emissions, fractional
from filtrax.bayes.density import log_density
from filtrax.bayes.sampling import posterior
from filtrax.core import compiling as _compiling
from filtrax.core.capacity import Exact
from filtrax.core.observations import fitted, impute
from filtrax.core.parameters import parameter
from filtrax.core.results import FilterResult, Forecast, SmoothResult
from filtrax.core.status import FilterError, Status
from filtrax.core.streaming import init, step
from filtrax.core.verbs import filter, forecast, loglik, residuals, sample_paths, simulate, smooth, viterbi
from filtrax.distributions.rational import RationalDensity
from filtrax.experiments.monte_carlo import monte_carlo
from filtrax.fitting.backtesting import backtest
from filtrax.fitting.each import fit_each
from filtrax.fitting.em import EM
from filtrax.fitting.fit import FitWarning, fit
from filtrax.fitting.lbfgs import LBFGS
from filtrax.fitting.online import OnlineEM
from filtrax.fitting.result import FitResult
from filtrax.fitting.selection import select
from filtrax.host.cache import cache_programs
from filtrax.host.waiting import compiling_notice as _compiling_notice
from filtrax.io.storage import load, save
from filtrax.iterated.optimiser import IteratedFiltering
from filtrax.methods.ensemble import Ensemble
from filtrax.methods.grid import Grid
from filtrax.methods.heuristics import MaxProduct, PlugIn
from filtrax.methods.linearised import Extended, Unscented
from filtrax.methods.localisation import Localisation
from filtrax.methods.particle import Particle
from filtrax.models.factors import DynamicFactor
from filtrax.models.hmm import HMM, ContinuousTimeHMM, MarkovAutoregression, running_statistics
from filtrax.models.linear import ContinuousLinear, Kalman, LinearGaussian
from filtrax.models.long_memory import Deterministic, FractionalHMM, FractionalLinear
from filtrax.models.multiplicative import Multiplicative
from filtrax.models.parallel import Parallel
from filtrax.models.parametrised import Parametrised
from filtrax.models.rational import Rational
from filtrax.models.state_space import StateSpace
from filtrax.models.structured import ARIMA, Structural, decompose
from filtrax.models.switching import Switching
from filtrax.models.volatility import StochasticVolatility

__version__ = _version("filtrax")

_compiling.observers.append(_compiling_notice)

# The requirements exclude this version, but pip lets a later installation bring it back.
if _version("jaxlib") == "0.10.2":
    _warn(
        "jaxlib 0.10.2 computes some large sums wrongly on a CPU, with no error, so filtrax's results "
        'cannot be trusted there; run pip install "jax!=0.10.2"',
        RuntimeWarning,
        stacklevel=2,
    )


def __getattr__(name: str) -> _ModuleType:
    # These bring in matplotlib and pandas, so they wait until they are used.
    if name in ("plot", "datasets"):
        return _import_module(f"filtrax.{name}")
    raise AttributeError(f"module 'filtrax' has no attribute {name!r}")


__all__ = [
    "ARIMA",
    "EM",
    "HMM",
    "LBFGS",
    "ContinuousLinear",
    "ContinuousTimeHMM",
    "Deterministic",
    "DynamicFactor",
    "Ensemble",
    "Exact",
    "Extended",
    "FilterError",
    "FilterResult",
    "FitResult",
    "FitWarning",
    "Forecast",
    "FractionalHMM",
    "FractionalLinear",
    "Grid",
    "IteratedFiltering",
    "Kalman",
    "LinearGaussian",
    "Localisation",
    "MarkovAutoregression",
    "MaxProduct",
    "Multiplicative",
    "OnlineEM",
    "Parallel",
    "Parametrised",
    "Particle",
    "PlugIn",
    "Rational",
    "RationalDensity",
    "SmoothResult",
    "StateSpace",
    "Status",
    "StochasticVolatility",
    "Structural",
    "Switching",
    "Unscented",
    "backtest",
    "cache_programs",
    "components",
    "decompose",
    "distributions",
    "emissions",
    "filter",
    "fit",
    "fit_each",
    "fitted",
    "forecast",
    "fractional",
    "impute",
    "init",
    "load",
    "log_density",
    "loglik",
    "monte_carlo",
    "parameter",
    "posterior",
    "residuals",
    "running_statistics",
    "sample_paths",
    "save",
    "select",
    "simulate",
    "smooth",
    "step",
    "viterbi",
]
