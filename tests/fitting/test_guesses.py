"""A guess from a short series runs on NumPy, and is the one that a traced call gives."""

import jax
import numpy as np
import pytest

import filtrax as fx
from tests.conformance.evaluator import interpreted
from tests.support import close, no_compilation

RNG = np.random.default_rng(0)
Y = 5 + 3 * (np.arange(60) // 15 % 2) + RNG.normal(size=60)
Y[[3, 40]] = np.nan
PAIRS = np.c_[Y, Y + RNG.normal(size=60)]

GUESSES = {
    "local level": (Y, fx.LinearGaussian.from_data),
    "linear": (PAIRS, lambda y: fx.LinearGaussian.from_data(y, 2)),
    "gaussian": (Y, fx.HMM.from_data),
    "autoregressive": (Y, lambda y: fx.HMM.from_data(y, lags=2)),
    "multivariate": (PAIRS, fx.HMM.from_data),
    "student-t": (Y, lambda y: fx.HMM.from_data(y, 3, "student_t")),
    "poisson": (Y.round(), lambda y: fx.HMM.from_data(y, 2, "poisson")),
    "categorical": (Y.round(), lambda y: fx.HMM.from_data(y, 2, "categorical", symbols=12)),
    "continuous": (Y, lambda y: fx.ContinuousTimeHMM.from_data(y, np.linspace(1, 2, 60))),
    "volatility": (Y - 6, fx.StochasticVolatility.from_data),
    "multiplicative": (Y, fx.Multiplicative.from_data),
    "rational": (Y, fx.Rational.from_data),
    "fractional linear": (Y, fx.FractionalLinear.from_data),
    "fractional hmm": (Y, fx.FractionalHMM.from_data),
    "deterministic": (Y / 12, fx.Deterministic.from_data),
}
EACH = pytest.mark.parametrize(("y", "guess"), GUESSES.values(), ids=GUESSES)


@EACH
def test_a_new_length_compiles_nothing(y, guess):
    guess(y)
    with no_compilation():
        guess(y[:53])


@EACH
@pytest.mark.slow
def test_the_traced_guess_is_the_same(y, guess):
    def leaves(y):
        return jax.tree.leaves(guess(y))

    close(tuple(leaves(y)), tuple(interpreted(leaves, y)(y)), 1e-8)


def test_rounding_does_not_choose_a_states_sign():
    for seed in range(20):
        y = np.random.default_rng(seed).normal(size=(30, 2))
        assert (np.asarray(fx.LinearGaussian.from_data(y, 2).observation)[0] > 0).all()
