"""Every model, method and runner joins the conformance suite by one line here."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import filtrax as fx
from filtrax import components, emissions
from tests.methods.examples import Counts, Dosed, Outbreak, Pendulum, Tied, at_the_mean
from tests.models.switching.examples import random_switching

LAWS = ("filtered", "smoothed", "state")
UNSMOOTHED = ("filtered", "state")


class Case(NamedTuple):
    model: Callable
    method: Callable = lambda: None
    lacks: tuple[str, ...] = ()
    """Checks that do not apply; the model's own tests show what happens instead."""
    tolerance: float = 1e-9
    laws: tuple[str, ...] = LAWS
    """The laws that it gives. "state" is the forecast."""
    differentiable: tuple[str, ...] = LAWS
    settings: tuple[tuple[str, int], ...] = ()
    """Constants of the source to change, so that a short series takes a long one's route."""
    inputs: object = None
    times: object = None
    routine: str = "all"
    """Which of its checks are not left to `make test-slow`: "all", the "quick" ones, or "none"."""


TWO = [[0.9, 0.1], [0.2, 0.8]]
GAPS = np.random.default_rng(0).exponential(size=1500)
U = np.random.default_rng(1).normal(size=(1500, 2))
TIMES = GAPS.cumsum()
SLOPES = [[[0.0], [0.7]], [[-0.4], [0.0]]]
BOTH = {"emission": U, "transition": U[:, 0]}
# A gap's law is then no ratio of two likelihoods: they are approximate, or drop the evidence that follows it.
INEXACT = ("impute",)
RANDOM = (*INEXACT, "finite differences", "hessian", "gradient of laws", "smooth", "float32 values")
ONLY_LOGLIK = ("finite differences", "hessian", "gradient of laws", "float32")
# A variant of another case is here for the transforms alone.
VARIANT = ("single series",)
# With states that the data fixes, rounding decides which draw a key gives.
SINGULAR = ("padding",)
cauchy = fx.RationalDensity.cauchy
student_t = fx.RationalDensity.student_t
SPARSE = [[0.8, 0.2, 0.0], [0.0, 0.7, 0.3], [0.4, 0.0, 0.6]]
SHORT_BLOCKS = (
    ("filtrax.kalman.steady_state._LEAST_STEPS", 0),
    ("filtrax.kalman.steady_state._LEAST_STATES", 0),
    ("filtrax.kalman.steady_state._LEAST_EAGER_WORK", 0),
    ("filtrax.kalman.steady_state._BLOCK", 3),
)
SHORT_CHUNKS = (("filtrax.core.chunks._STEPS_PER_DOUBLING", 1),)


def linear(**options):
    noises = [[0.5, 0.1], [0.1, 0.3]], [[0.4, -0.2], [-0.2, 0.6]]
    transition = [[0.8, 0.2], [-0.1, 0.7]]
    observation = [[1.0, 0.3], [-0.4, 1.2]]
    return fx.LinearGaussian(transition, noises[0], observation, noises[1], [0.5, -1.0], np.eye(2), **options)


def settling():
    """Its covariances reach their steady state in two steps, forwards and backwards."""
    noises = np.diag([0.5, 0.3]), np.diag([0.4, 0.6])
    return fx.LinearGaussian([[0, 0.9], [0, 0]], noises[0], np.eye(2), noises[1], [0.5, -1.0], np.eye(2))


def driven():
    rng = np.random.default_rng(0)
    transitions = rng.uniform(-0.9, 0.9, 3000)
    inputs = rng.normal(size=3000)
    options = {
        "time_varying": "transition",
        "inputs": inputs,
        "transition_input": 0.5,
        "observation_input": -0.3,
    }
    return fx.LinearGaussian(transitions, 0.5, 1.2, 0.3, 0.1, 1.0, observation_offset=2.0, **options)


# fmt: off
CASES = {
    "kalman": Case(linear),
    "kalman-steady-state": Case(settling, lacks=VARIANT, settings=SHORT_BLOCKS),
    "kalman-driven-factored": Case(driven, lambda: fx.Kalman(factored=True)),
    "local-level": Case(lambda: fx.LinearGaussian.local_level(0.3, 1.0)),
    "local-level-parallel": Case(lambda: fx.LinearGaussian.local_level(0.3, 1.0), fx.Parallel, VARIANT, settings=SHORT_CHUNKS),
    "hmm-parallel": Case(lambda: fx.HMM([0.3, 0.7], TWO, emissions.Gaussian([-1, 1], [0.5, 1])), fx.Parallel, VARIANT, settings=SHORT_CHUNKS),
    "hmm-gaussian": Case(lambda: fx.HMM([0.3, 0.7], TWO, emissions.Gaussian([-1, 1], [0.5, 1]))),
    "hmm-sparse": Case(lambda: fx.HMM(None, SPARSE, emissions.Gaussian([-1, 0.5, 2], 0.7))),
    "hmm-autoregressive": Case(lambda: fx.HMM(None, TWO, emissions.Autoregressive([-1, 1], [[0.5, 0.2], [-0.3, 0.1]], [0.5, 1])), lacks=INEXACT),
    "hmm-multivariate": Case(lambda: fx.HMM(None, TWO, emissions.MultivariateGaussian([[-1, 0], [1, 1]], [[[1, 0.5], [0.5, 1]], [[2, -0.3], [-0.3, 0.5]]]))),
    "hmm-categorical": Case(lambda: fx.HMM(None, TWO, emissions.Categorical([[0.7, 0.3, 0], [0.1, 0.3, 0.6]]))),
    "hmm-poisson-max-product": Case(lambda: fx.HMM(None, TWO, emissions.Poisson([1.3, 9])), fx.MaxProduct, INEXACT),
    "continuous-student-t": Case(lambda: fx.ContinuousTimeHMM(None, [[-0.3, 0.3], [0.5, -0.5]], emissions.StudentT([4, 60], [-1, 1], [0.5, 1]), GAPS)),
    "volatility-grid": Case(lambda: fx.StochasticVolatility(0.5, 0.9, 0.4, 0.5), lambda: fx.Grid(80)),
    "own-particle": Case(lambda: Counts(0.7, 0.5), lambda: fx.Particle(200, jax.random.key(0)), RANDOM, differentiable=("filtered", "state")),
    "own-auxiliary": Case(lambda: Counts(0.7, 0.5), lambda: fx.Particle(200, jax.random.key(0), lookahead=at_the_mean), (*RANDOM, "forecast", "fitted"), differentiable=("filtered", "state"), routine="none"),
    "own-ensemble": Case(lambda: Pendulum(1.0, 0.2), lambda: fx.Ensemble(30, jax.random.key(0)), (*INEXACT, "smooth", "float32 values"), laws=UNSMOOTHED, differentiable=UNSMOOTHED, routine="quick"),
    "own-unscented": Case(lambda: Pendulum(1.0, 0.2), lacks=INEXACT),
    "own-extended": Case(lambda: Pendulum(1.0, 0.2), fx.Extended, VARIANT),
    "switching": Case(lambda: random_switching(np.random.default_rng(0), 2, 1, 1), lacks=INEXACT),
    "multiplicative": Case(lambda: fx.Multiplicative(0.5, 0.2, GAPS + 0.2, 2), lambda: fx.Exact(30)),
    "rational": Case(lambda: fx.Rational(0.7, -1.2, cauchy(0.2, 1), cauchy(0.1, 0.6), student_t(3, -0.3, 0.5)), lambda: fx.Exact(16), ONLY_LOGLIK, 1e-8, differentiable=()),
    "fractional-linear": Case(lambda: fx.FractionalLinear(0.7, 0.5, 1.2, 0.8, 0.3, 0.2, 1.0)),
    "fractional-linear-plug-in": Case(lambda: fx.FractionalLinear(0.7, 0.5, 1.2, 0.8, 0.3, 0.2, 1.0), fx.PlugIn, VARIANT, laws=LAWS[:2], differentiable=LAWS[:2]),
    "fractional-hmm": Case(lambda: fx.FractionalHMM(None, TWO, [-1, 1.5], 0.8, 0.3), lambda: fx.Exact(16, 0.1), INEXACT),
    "deterministic": Case(lambda: fx.Deterministic("cosine", [0.7, 0.8, 0.9], [0.1, 0.5], 0.3, -0.2)),
    "deterministic-white": Case(lambda: fx.Deterministic("cosine", [0.7, 0.8, 0.9], [0.1, 0.5], 0.3), lacks=VARIANT),
    "parametrised-stationary": Case(lambda: Tied([0.5, 0.2], 0.7, [0.3, -0.6]), inputs=U),
    "continuous-linear": Case(lambda: fx.ContinuousLinear([[-0.2, 1], [-1, -0.5]], [0.1, 0.4], [1, 0.3], 0.3, drift_input=[[0.2, 0], [0, 0.5]], stationary=True), inputs=U, times=TIMES),
    "hmm-independent-driven": Case(lambda: fx.HMM(None, TWO, emissions.Independent([emissions.Gaussian([-1, 1], 0.8, slopes=[[0.5, -0.2]]), emissions.Poisson([1.3, 5], slopes=0.3 * np.eye(2))]), transition_slopes=SLOPES), inputs=BOTH),
    "continuous-vector-autoregressive": Case(lambda: fx.ContinuousTimeHMM(None, [[-0.3, 0.3], [0.5, -0.5]], emissions.VectorAutoregressive([[-1, 0], [1, 1]], [[[[0.5, 0.2], [-0.1, 0.3]]]], [[[1, 0.5], [0.5, 1]], [[2, -0.3], [-0.3, 0.5]]])), lacks=INEXACT, times=TIMES),
    "markov-autoregression": Case(lambda: fx.MarkovAutoregression(None, TWO, [-1, 1], [[0.5, 0.2], [-0.3, 0.1]], [0.5, 1], slopes=[[0.5, -0.2]], transition_slopes=SLOPES), lacks=INEXACT, inputs=BOTH),
    "own-labels": Case(lambda: Outbreak(1.5, 0.6), inputs=U[:, 0]),
    "own-timed-grid": Case(lambda: Dosed(0.5, 0.4), lambda: fx.Grid(np.linspace(-9, 9, 90)), ("transforms",), inputs=U[:, 0], times=TIMES + 0.3 * np.arange(1500)),
    "volatility-leverage": Case(lambda: fx.StochasticVolatility(0.5, 0.8, 0.4, 0.5, rho=-0.5, df=6.0), lambda: fx.Grid(50), (*INEXACT, "transforms")),
    "arima": Case(lambda: fx.ARIMA([0.5], [0.3], [], [-0.4], 0.8, drift=0.1, coefficients=[0.3, -0.6], differences=1, period=2), lacks=SINGULAR, differentiable=("state",), inputs=U),
    "structural": Case(lambda: components.Trend(0.3) + components.Cycle(7.0, 0.8, 1.0) + components.Noise(0.5), lacks=("transforms", "gradient of laws", "padding")),
    "dynamic-factor": Case(lambda: fx.DynamicFactor([[1, 0], [0.5, 0.8], [-0.3, 0.6]], [[[0.5, 0.2], [-0.1, 0.3]], 0.2 * np.eye(2)], [0.4, 0.7, 1], [1, 0, -2])),
}
# fmt: on
