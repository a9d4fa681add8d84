"""A scalar series as a regression with a flat prior, in correlated noise: no states and no recursion."""

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from statsmodels.tsa.arima_process import arma_acovf


class Dense:
    """`y = mean + design @ anything + N(0, cov)`."""

    def __init__(self, mean, design, cov):
        self.mean = mean
        self.design = design
        self.cov = cov

    def __add__(self, other):
        return Dense(self.mean + other.mean, np.c_[self.design, other.design], self.cov + other.cov)

    def bordered(self, y):
        seen = np.flatnonzero(~np.isnan(y))
        design = self.design[seen]
        size = design.shape[1]
        matrix = np.block([[self.cov[np.ix_(seen, seen)], design], [design.T, np.zeros((size, size))]])
        return seen, matrix, np.r_[y[seen] - self.mean[seen], np.zeros(size)]

    def loglik(self, y):
        seen, matrix, errors = self.bordered(y)
        count = len(seen) - self.design.shape[1]
        return float(
            -(
                errors @ np.linalg.solve(matrix, errors)
                + np.linalg.slogdet(matrix)[1]
                + count * np.log(2 * np.pi)
            )
            / 2
        )

    def given(self, y, term=None, first=0):
        """The mean and variance of the series, or of a term whose design begins at column `first`."""
        term = term or self
        seen, matrix, errors = self.bordered(y)
        design = np.zeros_like(self.design)
        design[:, first : first + term.design.shape[1]] = term.design
        cross = np.c_[term.cov[:, seen], design]
        weights = np.linalg.solve(matrix, cross.T).T
        return term.mean + weights @ errors, np.diag(term.cov) - (weights * cross).sum(1)


def filtered(denominator, length):
    """The matrix that divides by a lag polynomial, from a zero past."""
    return lfilter([1], denominator, np.eye(length), axis=0)


def stationary(autocovariances):
    return Dense(
        np.zeros(len(autocovariances)), np.zeros((len(autocovariances), 0)), toeplitz(autocovariances)
    )


def arima(model, length, inputs=None):
    def product(ordinary, seasonal):
        spread = np.zeros(len(seasonal) * model.period + 1)
        spread[:: model.period] = np.r_[1, seasonal]
        return np.convolve(np.r_[1, ordinary], spread)

    ar, ma = product(-model.ar, -model.seasonal_ar), product(model.ma, model.seasonal_ma)
    cov = toeplitz(arma_acovf(ar, ma, length, float(model.scale) ** 2))
    operator = np.ones(1)
    for factor in [product([-1], [])] * model.differences + [product([], [-1])] * model.seasonal_differences:
        operator = np.convolve(operator, factor)
    sums = filtered(operator, length)
    mean = float(model.mean or 0) + float(model.drift or 0) * np.arange(length)
    if inputs is not None:
        mean += inputs @ np.asarray(model.coefficients)
    return Dense(mean, sums[:, : len(operator) - 1], sums @ cov @ sums.T)
