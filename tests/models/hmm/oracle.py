"""A hidden Markov model by brute force: every path."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import logsumexp

import filtrax as fx


def random_chain(rng, states, sparse=False):
    initial = rng.dirichlet(np.ones(states))
    transition = rng.dirichlet(np.ones(states), states)
    if sparse:
        initial[0] = transition[0, 1] = transition[-1, 0] = 0
    return initial / initial.sum(), transition / transition.sum(1, keepdims=True)


def gaussian(rng, states, y):
    """A random emission, and its log densities for `y`."""
    mean = rng.normal(size=states)
    scale = rng.uniform(0.5, 1.5, states)
    return fx.emissions.Gaussian(mean, scale), stats.norm.logpdf(y[:, None], mean, scale)


def autoregressive(rng, states, y, lags=2):
    intercept = rng.normal(size=states)
    scale = rng.uniform(0.5, 1.5, states)
    coefficients = rng.uniform(-0.45, 0.45, (states, lags))
    densities = np.full((len(y), states), np.nan)
    for t in range(lags, len(y)):
        densities[t] = stats.norm.logpdf(y[t], intercept + coefficients @ y[t - lags : t][::-1], scale)
    return fx.emissions.Autoregressive(intercept, coefficients, scale), densities


class Paths:
    """`densities` is `(time, states)`, NaN where a step has no evidence."""

    def __init__(self, initial, transition, densities):
        length, self.states = densities.shape
        self.paths = np.array(list(itertools.product(range(self.states), repeat=length)))
        times = np.arange(length)
        transitions = (
            transition[: length - 1] if np.ndim(transition) == 3 else np.tile(transition, (length - 1, 1, 1))
        )
        with np.errstate(divide="ignore"):
            moves = np.log(transitions[times[:-1], self.paths[:, :-1], self.paths[:, 1:]]).sum(1)
            self.prior = np.log(np.asarray(initial)[self.paths[:, 0]]) + moves
        self.evidence = np.where(np.isnan(densities), 0, densities)[times, self.paths]
        self.joint = self.prior + self.evidence.sum(1)
        self.loglik = logsumexp(self.joint)
        self.posterior = np.exp(self.joint - self.loglik)

    def probs(self, t, seen):
        """The law of the state at `t` given the first `seen` observations."""
        logs = self.prior + self.evidence[:, :seen].sum(1)
        return np.bincount(self.paths[:, t], np.exp(logs - logsumexp(logs)), self.states)
