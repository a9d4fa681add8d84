"""What a person first does with a model: guess, fit, print, smooth, forecast, and ask for two intervals.

Run it in a fresh process, with a family and `cold`, `cached` or `peer`. It prints the seconds, imports
excluded, and the fitted log-likelihood. Data is made with NumPy, so that nothing is compiled beforehand.
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

LENGTH = 200
AHEAD = 10
LEVELS = [0.05, 0.95]


class Job(NamedTuple):
    data: Callable
    guess: Callable
    """From the filtrax module and the data to a model."""


def nile(rng):
    path = Path(__file__).parents[1] / "src/filtrax/data/nile.csv"
    return np.genfromtxt(path, delimiter=",", comments="#")[-100:, 1]


def autoregression(shocks, slope):
    return np.convolve(shocks, slope ** np.arange(len(shocks)))[: len(shocks)]


def regimes(rng):
    return np.cumsum(rng.random(LENGTH) < 0.08) % 2


def two_levels(rng):
    return 3.0 * regimes(rng) + rng.normal(size=LENGTH)


def switching_autoregression(rng):
    states = regimes(rng)
    return autoregression(2.0 * states + (0.5 + 0.5 * states) * rng.normal(size=LENGTH), 0.5)


def signal(rng, slope=0.8):
    return autoregression(rng.normal(size=LENGTH), slope)


def noisy_signal(rng):
    return signal(rng) + rng.normal(size=LENGTH)


def returns(rng):
    return np.exp(0.15 * signal(rng, 0.95)) * rng.normal(size=LENGTH)


def sizes(rng):
    return np.abs(signal(rng)) / np.sqrt(rng.gamma(2, size=LENGTH))


def outliers(rng):
    return autoregression(0.5 * rng.standard_cauchy(40), 0.8) + rng.standard_cauchy(40)


def orbit(rng):
    x = [0.2]
    while len(x) < 40:
        x.append(3.2 * x[-1] * (1 - x[-1]))
    return np.array(x) + 0.1 * rng.normal(size=len(x))


def switching(fx, y):
    """It has no `from_data`, and the data says nothing of the state's own parameters."""
    pairs = np.ones((2, 2))
    means = np.array([[0, y.min() / 2], [1, y.max() / 2]])
    covs = np.tile([[1, 0.3], [0.3, 1]], (2, 2, 1, 1))
    chain = [0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]]
    return fx.Switching(*chain, means, covs[0], 0.5 * pairs, 0.1 * pairs, np.stack([means] * 2), covs)


JOBS = {
    "local level": Job(nile, lambda fx, y: fx.LinearGaussian.from_data(y)),
    "autoregressive HMM": Job(switching_autoregression, lambda fx, y: fx.HMM.from_data(y, 2, lags=1)),
    "Gaussian HMM": Job(two_levels, lambda fx, y: fx.HMM.from_data(y, 2)),
    "continuous-time HMM": Job(
        two_levels, lambda fx, y: fx.ContinuousTimeHMM.from_data(y, 1 + np.arange(LENGTH + AHEAD) % 3 / 2)
    ),
    "linear, 2 states": Job(noisy_signal, lambda fx, y: fx.LinearGaussian.from_data(y, 2)),
    "stochastic volatility": Job(returns, lambda fx, y: fx.StochasticVolatility.from_data(y)),
    "multiplicative": Job(sizes, lambda fx, y: fx.Multiplicative.from_data(y)),
    "rational": Job(outliers, lambda fx, y: fx.Rational.from_data(y)),
    "switching": Job(two_levels, switching),
    "fractional linear": Job(noisy_signal, lambda fx, y: fx.FractionalLinear.from_data(y)),
    "fractional HMM": Job(two_levels, lambda fx, y: fx.FractionalHMM.from_data(y)),
    "deterministic": Job(orbit, lambda fx, y: fx.Deterministic.from_data(y, points=21)),
}


def with_filtrax(fx, family, y, lap=lambda stage: None):
    guess = JOBS[family].guess(fx, y)
    lap("guess")
    fit = fx.fit(guess, y)
    lap("fit")
    str(fit)
    lap("print")
    states = fx.smooth(fit.model, y).smoothed
    lap("smooth")
    ahead = fx.forecast(fit.model, y, AHEAD).observation
    lap("forecast")
    np.asarray(states.probs if hasattr(states, "probs") else states.quantile(LEVELS))
    np.asarray(ahead.quantile(LEVELS))
    lap("quantiles")
    return float(fit.loglik)


def statsmodels_level(y):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    def job():
        fit = UnobservedComponents(y, "local level", use_exact_diffuse=True).fit(disp=False)
        str(fit.summary())
        fit.get_prediction(information_set="smoothed", signal_only=True).conf_int(alpha=0.1)
        fit.get_forecast(AHEAD).conf_int(alpha=0.1)
        return fit.llf

    return job


def statsmodels_regimes(y):
    """It has no forecast for this model."""
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    def job():
        fit = MarkovRegression(y[1:], 2, exog=y[:-1], switching_variance=True).fit()
        str(fit.summary())
        np.asarray(fit.smoothed_marginal_probabilities)
        return fit.llf

    return job


def hmmlearn_regimes(y):
    """It has neither standard errors nor forecasts."""
    from hmmlearn.hmm import GaussianHMM

    def job():
        fit = GaussianHMM(2, n_iter=200, tol=1e-6, random_state=0).fit(y[:, None])
        return fit.score_samples(y[:, None])[0]

    return job


def dynamax_linear(y):
    """By a fixed number of EM steps, with neither standard errors nor forecasts."""
    import jax
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM

    def job():
        model = LinearGaussianSSM(2, 1)
        rows = jax.numpy.asarray(y[:, None])
        parameters, _ = model.fit_em(*model.initialize(jax.random.key(0)), rows, num_iters=200, verbose=False)
        return model.smoother(parameters, rows).marginal_loglik

    return job


PEERS = {
    "local level": ("statsmodels", statsmodels_level),
    "autoregressive HMM": ("statsmodels", statsmodels_regimes),
    "Gaussian HMM": ("hmmlearn", hmmlearn_regimes),
    "linear, 2 states": ("dynamax", dynamax_linear),
}


def ours(family, y, cached):
    import filtrax as fx

    if cached:
        fx.cache_programs()
    return lambda: with_filtrax(fx, family, y)


def main(family, mode):
    y = JOBS[family].data(np.random.default_rng(0))
    job = PEERS[family][1](y) if mode == "peer" else ours(family, y, mode == "cached")
    warnings.simplefilter("ignore")
    began = time.perf_counter()
    loglik = float(job())
    print(time.perf_counter() - began, loglik)


if __name__ == "__main__":
    main(*sys.argv[1:])
