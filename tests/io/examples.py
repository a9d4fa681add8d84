"""One of every built-in model and emission. `format_1` holds each as the first format saved it."""

import numpy as np

import filtrax as fx
from filtrax import components, emissions

TWO = [[0.9, 0.1], [0.2, 0.8]]
THIRD = 1 / 3
PAIRS = np.ones((2, 2))
cauchy = fx.RationalDensity.cauchy
student_t = fx.RationalDensity.student_t

MODELS = {
    "local_level": lambda: fx.LinearGaussian.local_level(THIRD, 1e-300),
    "linear_gaussian": lambda: fx.LinearGaussian(
        [0.5, THIRD], 1, 1, 1, 0, 1, inputs=[1, 2, 3], observation_input=2, time_varying="transition"
    ),
    "hmm_gaussian": lambda: fx.HMM(None, TWO, emissions.Gaussian([-0.0, THIRD], 1)),
    "hmm_autoregressive": lambda: fx.HMM(
        [1, 0], [TWO], emissions.Autoregressive([0, 1], [[THIRD]], 1), time_varying=True
    ),
    "hmm_multivariate": lambda: fx.HMM(None, TWO, emissions.MultivariateGaussian(TWO, [np.eye(2)])),
    "hmm_categorical": lambda: fx.HMM(None, TWO, emissions.Categorical(TWO)),
    "hmm_student_t": lambda: fx.HMM(None, TWO, emissions.StudentT(3, [0, 1], THIRD)),
    "continuous_time_hmm": lambda: fx.ContinuousTimeHMM(
        None, [[-1, 1], [2, -2]], emissions.Poisson([1, THIRD]), [1, 2]
    ),
    "stochastic_volatility": lambda: fx.StochasticVolatility(*np.float32([0, 0.9, THIRD, 1])),
    "switching": lambda: fx.Switching(
        [1, 0], TWO, TWO, [np.eye(2)] * 2, PAIRS / 3, PAIRS / 2, [TWO] * 2, [[np.eye(2)] * 2] * 2, PAIRS
    ),
    "multiplicative": lambda: fx.Multiplicative(
        0, THIRD, [1, 2], 3, 2.5, initial=fx.distributions.ChiMixture([0.5, 0.5], 2)
    ),
    "rational": lambda: fx.Rational(
        THIRD,
        1,
        cauchy(0, 1),
        fx.RationalDensity([[-1 + 2j]], [1j], [-1j]),
        student_t(3, 0, 2),
        held="initial",
    ),
    "fractional_linear": lambda: fx.FractionalLinear.noise(2, THIRD),
    "fractional_hmm": lambda: fx.FractionalHMM(None, TWO, [0, 1], 1, THIRD),
    "deterministic": lambda: fx.Deterministic("logistic", [3, 3.2], [THIRD], 1, 0.1, [[1], [2]]),
    "stationary": lambda: fx.LinearGaussian(
        np.diag([1, THIRD]),
        [1, 2],
        [1, 1],
        1,
        observation_input=[1, 2],
        diffuse=[True, False],
        stationary=True,
    ),
    "continuous_linear": lambda: fx.ContinuousLinear(
        -THIRD, 1, 1, 2, drift_input=3, stationary=True, held="observation"
    ),
    "markov_autoregression": lambda: fx.MarkovAutoregression(
        None, TWO, [0, 1], [[THIRD]], 1, slopes=[[2]], transition_slopes=PAIRS[..., None]
    ),
    "hmm_independent": lambda: fx.HMM(
        None,
        TWO,
        emissions.Independent([emissions.Gaussian([0, 1], 1, slopes=TWO), emissions.Poisson([1, THIRD])]),
        transition_slopes=PAIRS[..., None],
    ),
    "hmm_vector_autoregressive": lambda: fx.ContinuousTimeHMM(
        None, [[-1, 1], [2, -2]], emissions.VectorAutoregressive(TWO, [[TWO]], [np.eye(2)])
    ),
    "leverage": lambda: fx.StochasticVolatility(0, 0.9, THIRD, 1, rho=-0.5, df=5),
    "fractional_mean": lambda: fx.FractionalLinear.noise(2, THIRD, 7),
    "multiplicative_timed": lambda: fx.Multiplicative(1, THIRD),
    "arima": lambda: fx.ARIMA([THIRD], [], [], [-0.5], 2, drift=1, coefficients=[3], differences=1, period=4),
    "structural": lambda: fx.Structural(
        {
            "trend": components.Trend(None, THIRD, 0.9),
            "year": components.Seasonal(365.25, 1, 3),
            "week": components.Seasonal(7, 0),
            "cycle": components.Cycle(30, 0.5, 1),
            "arma": components.ARMA([0.5], [THIRD], 1),
            "price": components.Regression([1, 2]),
            "drift": components.DriftingRegression(3),
            "memory": components.FractionalNoise(1, THIRD),
            "noise": components.Noise(2),
        }
    ),
    "dynamic_factor": lambda: fx.DynamicFactor(
        [[1, 2], [THIRD, 0], [0, 1]], np.eye(2) / 2, [1, 2, 3], None, [1, 0]
    ),
}
