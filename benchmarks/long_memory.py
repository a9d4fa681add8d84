"""Filters in fractional noise, with memory 0.35."""

import jax
import numpy as np
from scipy import linalg

import filtrax as fx
from benchmarks.harness import OURS, Case, bound

LINEAR = fx.FractionalLinear(0.8, 0.5, 1.3, 0.7, 0.35, 0, 0.25)
MODELS = {
    "FractionalLinear": LINEAR,
    "FractionalHMM": fx.FractionalHMM(None, [[0.9, 0.1], [0.1, 0.9]], [0, 2.5], 1, 0.35),
    "Deterministic, 200 points": fx.Deterministic(
        "logistic", np.linspace(3, 3.4, 20), np.linspace(0.1, 0.9, 10), 0.1, 0.35
    ),
}


def dense_loglik(y):
    """The covariance is built beforehand; only its factorisation and one solve are timed."""
    responses = 1.3 * 0.5 * 0.8 ** np.arange(len(y)), 0.7 * np.asarray(fx.fractional.weights(0.35, len(y)))
    cov = sum(root @ root.T for root in (np.tril(linalg.toeplitz(response)) for response in responses))

    def run():
        lower = linalg.cholesky(cov, lower=True, check_finite=False)
        white = linalg.solve_triangular(lower, y, lower=True, check_finite=False)
        return -np.log(np.diag(lower)).sum() - (white @ white + len(y) * np.log(2 * np.pi)) / 2

    return run


def cases():
    y = np.asarray(fx.simulate(LINEAR, jax.random.key(1), 5000)[1])
    yield Case(
        "FractionalLinear's likelihood, T = 5,000",
        {OURS: lambda: fx.loglik(LINEAR, y), "dense Cholesky": dense_loglik(y)},
    )

    def early_steps(model, y):
        result = fx.smooth(model, y)
        return result.step_loglik[:100] + 0 * result.smoothed.mean.sum()

    for name, model in MODELS.items():
        _, y = fx.simulate(model, jax.random.key(1), 100_000)
        yield Case(
            f"{name}: smoother",
            {f"T = {n:,}": bound(early_steps, model, y[:n]) for n in (1000, 10_000, 100_000)},
        )
