"""Many fits, compilation and memory."""

import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import filtrax as fx
from benchmarks import hmm, kalman, long_memory, rational
from benchmarks.harness import timed

FITS = 1000
SAMPLE = 20

MEMORY = """
import resource, jax, filtrax as fx, numpy as np
jax.config.update("jax_enable_x64", True)
model = fx.LinearGaussian(0.9 * np.eye(4), np.eye(4), np.ones((2, 4)), np.eye(2), np.zeros(4), np.eye(4))
{}
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
"""
RUNS = "fx.monte_carlo(lambda key: fx.loglik(model, fx.simulate(model, key, 10)[1]), jax.random.key(0), {})"
GRADIENT = (
    "jax.block_until_ready(jax.grad(fx.loglik)(model, np.random.default_rng(0).normal(size=(10**6, 2))))"
)


def cases():
    return []


def many_fits():
    truth = fx.HMM(
        None, [[0.9, 0.1], [0.2, 0.8]], fx.emissions.Autoregressive([-0.5, 1], [[0.6], [0.3]], [0.5, 1])
    )
    ys = jax.vmap(lambda key: fx.simulate(truth, key, 500)[1])(jax.random.split(jax.random.key(0), FITS))

    def peer(y):
        model = MarkovRegression(y[1:], 2, exog=y[:-1], switching_variance=True)
        with warnings.catch_warnings(action="ignore"):
            return model.fit(cov_type="none").llf

    theirs, seconds = timed(lambda: np.array([peer(y) for y in np.asarray(ys[:SAMPLE])]))
    seconds *= FITS / SAMPLE
    print(f"\n| {FITS:,} AR-HMM fits, T = 500 | seconds | statsmodels / this | worst shortfall |")
    print(f"|---|--:|--:|--:|\n| statsmodels, from {SAMPLE} | {seconds:.1f} | | |")
    for using in (fx.LBFGS(), fx.EM()):
        fit = jax.jit(
            jax.vmap(
                lambda y, using=using: fx.fit(fx.HMM.from_data(y, lags=1), y, using, tolerance=1e-6).loglik
            )
        )
        ours = fit(ys).block_until_ready()
        best = min(timed(lambda fit=fit: fit(ys))[1] for _ in range(2))
        print(f"| {using.name} | {best:.2f} | {seconds / best:.0f} | {np.max(theirs - ours[:SAMPLE]):.1e} |")


def compilation():
    volatility = fx.StochasticVolatility(0, 0.9, 0.4, 1)
    models = {
        "LinearGaussian": kalman.random_model(jax.random.key(0)),
        "HMM": hmm.example(),
        "StochasticVolatility": volatility,
        "Switching": fx.Switching.approximate(volatility, 5, jax.random.key(0), steps=2000),
        "Multiplicative": fx.Multiplicative(0.5, 0.2, 0.5, 2),
        "Rational": rational.example(),
    }

    def cold_call(model, y):
        jax.clear_caches()
        return timed(lambda: fx.filter(model, y))[1]

    print("\n| first call of filter, T = 100 | median of three, s | quickest | slowest |\n|---|--:|--:|--:|")
    for name, model in (models | long_memory.MODELS).items():
        _, y = jax.block_until_ready(fx.simulate(model, jax.random.key(0), 100))
        quickest, median, slowest = sorted(cold_call(model, y) for _ in range(3))
        print(f"| {name} | {median:.1f} | {quickest:.1f} | {slowest:.1f} |", flush=True)


def memory():
    print("\n| in a fresh process | peak resident memory, MB |\n|---|--:|")
    work = {f"Monte Carlo, {runs:,} runs": RUNS.format(runs) for runs in (10**4, 10**6)}
    for name, line in (work | {"4-state Kalman gradient, T = 1,000,000": GRADIENT}).items():
        # A shell in between, since a child would inherit this process's own peak.
        command = ["sh", "-c", '"$0" -c "$1"; :', sys.executable, MEMORY.format(line)]
        print(
            f"| {name} | {float(subprocess.check_output(command, cwd=Path(fx.__file__).parents[1])):.0f} |",
            flush=True,
        )


def extras():
    many_fits()
    compilation()
    memory()
