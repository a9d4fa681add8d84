"""The switching model by brute force: given its regimes it is one Gaussian vector, so try every path."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from tests.support import on_host


class Posterior(NamedTuple):
    """For each path of regimes, its probability and the moments of every state and observation."""

    loglik: float
    paths: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    covs: np.ndarray

    @property
    def mean(self):
        return np.tensordot(self.weights, self.means, 1)

    @property
    def joint_cov(self):
        offsets = self.means - self.mean
        return np.tensordot(self.weights, self.covs, 1) + np.einsum(
            "w,wsi,wtj->sitj", self.weights, offsets, offsets
        )

    @property
    def cov(self):
        offsets = self.means - self.mean
        within = np.einsum("w,wtitj->tij", self.weights, self.covs)
        return within + np.einsum("w,wti,wtj->tij", self.weights, offsets, offsets)

    @property
    def regime_probs(self):
        return np.tensordot(self.weights, np.eye(self.paths.max() + 1)[self.paths], 1)

    def weight_of(self, path):
        return self.weights[(self.paths == path).all(1)].sum()

    def cdf(self, time, entry, value):
        std = np.sqrt(self.covs[:, time, entry, time, entry])
        return self.weights @ stats.norm.cdf(value, self.means[:, time, entry], std)


class Enumeration:
    def __init__(self, model, length):
        model = on_host(model)
        regimes, size = model.initial_mean.shape
        self.states = n = int(np.prod(model.state_shape))
        pair = regimes, regimes
        matrix = np.zeros((*pair, size, size))
        matrix[..., :n, :n] = model.state_transition.reshape(*pair, n, n)
        matrix[..., n:, n:] = model.observation_transition.reshape(*pair, size - n, size - n)
        if model.feedback is not None:
            matrix[..., :n, n:] = model.feedback.reshape(*pair, n, size - n)

        paths = np.array(list(itertools.product(range(regimes), repeat=length)))
        prior = model.initial[paths[:, 0]] * model.transition[paths[:, :-1], paths[:, 1:]].prod(1)
        self.paths = paths = paths[prior > 0]
        self.log_prior = np.log(prior[prior > 0])
        system, noise = np.zeros((2, len(paths), length, size, length, size))
        noise[:, 0, :, 0] = model.initial_cov[paths[:, 0]]
        offsets = [model.initial_mean[paths[:, 0]]]
        for t in range(1, length):
            move = paths[:, t - 1], paths[:, t]
            system[:, t, :, t - 1] = matrix[move]
            noise[:, t, :, t] = model.cov[move]
            offsets.append(model.offset[move])
        square = len(paths), length * size, length * size
        loading = np.linalg.inv(np.eye(length * size) - system.reshape(square))
        self.means = (loading @ np.concatenate(offsets, 1)[..., None])[..., 0]
        self.covs = loading @ noise.reshape(square) @ loading.mT
        self.shape = length, size

    def draw(self, rng):
        """One series of observations."""
        path = rng.choice(len(self.paths), p=special.softmax(self.log_prior))
        z = rng.multivariate_normal(self.means[path], self.covs[path], method="cholesky")
        return z.reshape(self.shape)[:, self.states :]

    def given(self, y):
        """`y` covers the first times only, and is NaN where missing."""
        z = np.full(self.shape, np.nan)
        z[: len(y), self.states :] = np.reshape(y, (len(y), self.shape[1] - self.states))
        seen = np.flatnonzero(~np.isnan(z))
        errors = (z.ravel()[seen] - self.means[:, seen])[..., None]
        cross = self.covs[:, seen]
        cov = cross[..., seen]
        squares = (errors * np.linalg.solve(cov, errors)).sum((1, 2))
        logs = self.log_prior - (squares + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2
        gain = np.linalg.solve(cov, cross).mT
        means = (self.means + (gain @ errors)[..., 0]).reshape(-1, *self.shape)
        covs = (self.covs - gain @ cross).reshape(-1, *self.shape, *self.shape)
        return Posterior(special.logsumexp(logs), self.paths, special.softmax(logs), means, covs)
