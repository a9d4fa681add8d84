"""Differentiable filtering, smoothing and fitting of state-space models on JAX."""

from importlib.metadata import version as _version

from filtrax import distributions, emissions
from filtrax.core.parameters import parameter
from filtrax.core.results import FilterResult, Forecast, SmoothResult
from filtrax.core.status import FilterError, Status
from filtrax.core.streaming import init, step
from filtrax.core.verbs import filter, forecast, loglik, residuals, sample_paths, simulate, smooth, viterbi
from filtrax.fitting.em import EM
from filtrax.fitting.fit import FitWarning, fit
from filtrax.fitting.lbfgs import LBFGS
from filtrax.fitting.online import OnlineEM
from filtrax.fitting.result import FitResult
from filtrax.methods.heuristics import MaxProduct
from filtrax.models.hmm import HMM, ContinuousTimeHMM, running_statistics
from filtrax.models.linear import Kalman, LinearGaussian

__version__ = _version("filtrax")

__all__ = [
    "EM",
    "HMM",
    "LBFGS",
    "ContinuousTimeHMM",
    "FilterError",
    "FilterResult",
    "FitResult",
    "FitWarning",
    "Forecast",
    "Kalman",
    "LinearGaussian",
    "MaxProduct",
    "OnlineEM",
    "SmoothResult",
    "Status",
    "distributions",
    "emissions",
    "filter",
    "fit",
    "forecast",
    "init",
    "loglik",
    "parameter",
    "residuals",
    "running_statistics",
    "sample_paths",
    "simulate",
    "smooth",
    "step",
    "viterbi",
]
