"""Markov-switching fits to the published series, from each library's own guess, without standard errors."""

import warnings

import numpy as np
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

import filtrax as fx
from benchmarks.harness import OURS, Case
from tests.reference.published import filardo, switching_series

SHARED = ["scale", "coefficients"]


def ours(y, inputs=None):
    guess = fx.MarkovAutoregression.from_data(y, 2, 4, inputs=inputs, shared=SHARED)
    return fx.fit(guess, y, inputs=inputs).loglik


def theirs(y, **options):
    with warnings.catch_warnings(action="ignore"):
        return MarkovAutoregression(y, 2, 4, switching_ar=False, **options).fit(cov_type="none").llf


def cases():
    growth = switching_series("rgnp", "test_markov_autoregression")
    yield Case(
        "Hamilton's model, T = 135", {OURS: lambda: ours(growth), "statsmodels": lambda: theirs(growth)}
    )
    y, leading = filardo()
    y[0] = np.nan
    drivers = np.c_[np.ones(len(y) - 1), leading[:-1]]
    contenders = {
        OURS: lambda: ours(y, {"transition": leading}),
        "statsmodels": lambda: theirs(y[1:], exog_tvtp=drivers),
    }
    # From its own guess statsmodels may end on a lower maximum.
    yield Case("Filardo's, T = 518", contenders, 1e-2)
