"""Fractional noise by dense matrices."""

import numpy as np
from scipy import special, stats
from scipy.linalg import toeplitz


def operator(order, length):
    lags = np.arange(length)
    return np.tril(toeplitz(np.cumprod(np.r_[1, (lags[:-1] + order) / lags[1:]])))


def noise_loglik(residuals, scale, memory):
    """The log density of each row, less the columns that are NaN."""
    seen = ~np.isnan(residuals[0])
    matrix = scale * operator(memory, residuals.shape[1])
    return stats.multivariate_normal(cov=(matrix @ matrix.T)[np.ix_(seen, seen)]).logpdf(residuals[:, seen])


def true_weight(order, lag):
    return special.poch(lag + 1, order - 1) * special.rgamma(order)
