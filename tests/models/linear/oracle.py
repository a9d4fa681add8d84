"""The linear model by brute force: one joint Gaussian over every state and observation."""

import numpy as np
from scipy.linalg import block_diag, solve_triangular

import filtrax as fx


def random_cov(rng, size, rank=None):
    root = rng.normal(size=(size, size + 1 if rank is None else rank))
    return root @ root.T / size


def random_model(rng, states, outputs, length, varying=False, inputs=0, diffuse=False, ranks=(None, None)):
    def field(draw, count=length):
        return np.stack([draw() for _ in range(count)]) if varying else draw()

    fields = {
        "transition": field(lambda: rng.normal(size=(states, states)) * 0.8 / np.sqrt(states)),
        "process_cov": field(lambda: random_cov(rng, states, ranks[0])),
        "observation": field(lambda: rng.normal(size=(outputs, states))),
        "observation_cov": field(lambda: random_cov(rng, outputs, ranks[1])),
        "transition_offset": field(lambda: rng.normal(size=states)),
        "observation_offset": field(lambda: rng.normal(size=outputs)),
    }
    options = {"time_varying": tuple(fields) if varying else (), "diffuse": diffuse}
    if inputs:
        options["inputs"] = rng.normal(size=(length, inputs))
        options["transition_input"] = rng.normal(size=(states, inputs))
        options["observation_input"] = rng.normal(size=(outputs, inputs))
    start = {"initial_mean": rng.normal(size=states), "initial_cov": random_cov(rng, states)}
    return fx.LinearGaussian(**fields, **start, **options)


class Joint:
    """`(x, y) = mean + loading @ noise + flat @ d`, with `d` the diffuse part of the first state."""

    def __init__(self, model, length):
        def at(name, t, shape):
            value = getattr(model, name)
            if value is None:
                return np.zeros(shape)
            return np.reshape(
                np.asarray(value)[min(t, len(value) - 1)] if name in model.time_varying else value, shape
            )

        n = int(np.prod(model.state_shape))
        p = int(np.prod(model.observation_shape))
        u = (
            np.zeros((length, 0))
            if model.inputs is None
            else np.reshape(model.inputs, (len(model.inputs), -1))
        )
        marks = np.array(model.diffuse)
        k = u.shape[1]
        covs = [np.where(marks | marks[:, None], 0, at("initial_cov", 0, (n, n)))]
        picks = np.eye(n + length * (n + p))
        mean = at("initial_mean", 0, n)
        loading = picks[:n]
        rows = []
        for t in range(length):
            noise = picks[n + t * (n + p) :]
            covs += [at("observation_cov", t, (p, p)), at("process_cov", t, (n, n))]
            h = at("observation", t, (p, n))
            a = at("transition", t, (n, n))
            seen = h @ mean + at("observation_offset", t, p) + at("observation_input", t, (p, k)) @ u[t]
            rows.append((np.r_[mean, seen], np.r_[loading, h @ loading + noise[:p]]))
            mean = a @ mean + at("transition_offset", t, n) + at("transition_input", t, (n, k)) @ u[t]
            loading = a @ loading + noise[p : p + n]
        self.mean, loading = (np.concatenate(part) for part in zip(*rows, strict=True))
        self.cov = loading @ block_diag(*covs) @ loading.T
        self.flat = loading[:, :n][:, marks]
        index = np.arange(len(self.mean)).reshape(length, n + p)
        self.x = index[:, :n]
        self.y = index[:, n:]

    def given(self, y):
        """The mean and covariance of everything, and the log-likelihood, by generalised least squares."""
        present = ~np.isnan(y).ravel()
        seen = self.y.ravel()[: y.size][present]
        error = y.ravel()[present] - self.mean[seen]
        flat = self.flat[seen]
        size = self.flat.shape[1]
        bordered = np.block([[self.cov[np.ix_(seen, seen)], flat], [flat.T, np.zeros((size, size))]])
        cross = np.c_[self.cov[:, seen], self.flat]
        padded = np.r_[error, np.zeros(size)]
        weights = np.linalg.solve(bordered, padded)
        loglik = (
            -(padded @ weights + np.linalg.slogdet(bordered)[1] + (len(seen) - size) * np.log(2 * np.pi)) / 2
        )
        return self.mean + cross @ weights, self.cov - cross @ np.linalg.solve(bordered, cross.T), loglik

    def moments(self, y, rows):
        mean, cov, _ = self.given(y)
        return mean[rows], cov[rows[..., :, None], rows[..., None, :]]


class Regression:
    """A wholly diffuse model with one output as generalised least squares on its first state, by QR.

    Unlike `Joint` it takes long series and nearly collinear designs.
    """

    def __init__(self, transition, process_var, rows, noise_var, y):
        length, states = rows.shape
        self.seen = ~np.isnan(y)
        powers = [np.eye(states)]
        for _ in range(length):
            powers.append(transition @ powers[-1])
        self.powers = np.array(powers)
        # A shock before the first time changes no flat prior, and keeps a noiseless covariance regular.
        self.shocks = np.sqrt(process_var)
        lagged = np.concatenate([self.powers[:length][::-1], np.zeros((length, states, states))])
        self.lagged = (lagged * self.shocks).transpose(1, 0, 2).reshape(states, -1)
        self.y_loading = np.array([row @ self.loading(t) for t, row in enumerate(rows)])[self.seen]
        self.cov = self.y_loading @ self.y_loading.T + noise_var * np.eye(self.seen.sum())
        self.root = np.linalg.cholesky(self.cov)
        self.design = self.whiten(np.einsum("ti,tij->tj", rows, self.powers[:length])[self.seen])
        self.y = self.whiten(y[self.seen])
        self.basis, self.triangle = np.linalg.qr(self.design)
        self.start = solve_triangular(self.triangle, self.basis.T @ self.y)
        self.error = self.y - self.basis @ (self.basis.T @ self.y)
        logs = np.log(np.abs(np.r_[np.diag(self.root), np.diag(self.triangle)])).sum()
        self.loglik = -logs - (self.error @ self.error + (len(self.y) - states) * np.log(2 * np.pi)) / 2

    def whiten(self, columns):
        return solve_triangular(self.root, columns, lower=True)

    def loading(self, t):
        """Of `x[t]` on every time's shocks."""
        length = len(self.seen)
        states = len(self.shocks)
        return self.lagged[:, (length - 1 - t) * states : (2 * length - 1 - t) * states]

    def state(self, t):
        """The mean and covariance of `x[t]` given all the data."""
        loading = self.loading(t)
        cross = self.whiten(self.y_loading @ loading.T).T
        unknown = solve_triangular(self.triangle, (self.powers[t] - cross @ self.design).T, trans="T").T
        cov = loading @ loading.T - cross @ cross.T + unknown @ unknown.T
        return self.powers[t] @ self.start + cross @ self.error, cov
