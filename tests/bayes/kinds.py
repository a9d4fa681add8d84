"""A small model for each kind of constraint, and its posterior by quadrature in natural units.

Each entry of a field is seen once in normal noise, so the posterior needs no filter and no Jacobian.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import filtrax as fx
from filtrax.core.model import Model
from filtrax.core.recursion import Evidence, Recursion
from filtrax.distributions import Gamma, Normal, Uniform

NOISE = 0.6


class Kind(NamedTuple):
    constraint: str | tuple
    start: object
    prior: object
    box: list
    """The range of each degree of freedom."""
    log_prior: Callable
    """Of the degrees of freedom, by SciPy; `-inf` outside the set."""
    value: Callable = lambda *entries: entries[0] if len(entries) == 1 else list(entries)
    held: tuple = ()


class Dirichlet:
    """Unnormalised, no pytree, and with an infinite slope at zero."""

    def __init__(self, power):
        self.power = power

    def log_prob(self, rows):
        return jax.scipy.special.xlogy(self.power, jnp.where(rows > 0, rows, rows + 1)).sum(-1)


class Wishart(NamedTuple):
    power: float

    def log_prob(self, cov):
        return self.power * jnp.log(cov[0, 0] * cov[1, 1] - cov[0, 1] ** 2) - jnp.trace(cov)


def normal(*entries):
    return sum(stats.norm(0.2, 0.8).logpdf(one) for one in entries)


def gamma(*entries):
    return sum(stats.gamma(2, scale=1 / 3).logpdf(one) for one in entries)


def logs(*entries):
    return sum(np.log(np.maximum(one, 0)) for one in entries)


def stable(a, b):
    return normal(a, b) + np.where((a + b < 1) & (b - a < 1), 0, -np.inf)


def wishart(a, b, c):
    return 1.5 * logs(a * c - b**2) - a - c


NORMAL = Normal(0.2, 0.64)
GAMMA = Gamma(2.0, 3.0)
COV = [[1.0, 0.4], [0.4, 0.8]]
# fmt: off
KINDS = {
    "real": Kind("real", 0.5, NORMAL, [(-4, 4)], normal),
    "positive": Kind("positive", 0.5, NORMAL, [(0, 4)], normal),
    "scale": Kind("scale", 0.5, GAMMA, [(0, 4)], gamma),
    "variance": Kind("variance", 0.5, NORMAL, [(0, 4)], normal),
    "non_negative": Kind("non_negative", [0.5, 0], GAMMA, [(0, 4)], gamma, lambda a: [a, 0 * a]),
    "unit": Kind("unit", 0.5, NORMAL, [(0, 1)], normal),
    "correlation": Kind("correlation", 0.5, NORMAL, [(-1, 1)], normal),
    "interval": Kind((-0.5, 2), 0.5, NORMAL, [(-0.5, 2)], normal),
    "ceiling": Kind((None, 1), 0.5, NORMAL, [(-4, 1)], normal),
    "narrow_prior": Kind("correlation", [0.5, -0.2], Uniform([0.0, -3.0], [2.0, 0.0]), [(0, 1), (-1, 0)], lambda a, b: 0 * a - np.log(6)),
    "stationary": Kind("stationary", [0.5, -0.2], NORMAL, [(-2, 2), (-1, 1)], stable),
    "invertible": Kind("invertible", [0.5, 0.2], NORMAL, [(-2, 2), (-1, 1)], lambda a, b: stable(-a, -b) - normal(-a, -b) + normal(a, b)),
    "shortened": Kind("stationary", [0.5, 0], NORMAL, [(-1, 1)], normal, lambda a: [a, 0 * a], ("[1]",)),
    "probabilities": Kind("probabilities", [0.2, 0.5, 0.3], Dirichlet(1.0), [(0, 1)] * 2, lambda a, b: logs(a, b, 1 - a - b), lambda a, b: [a, b, 1 - a - b]),
    "part_of_a_row": Kind("probabilities", [0.2, 0.3, 0, 0.5], NORMAL, [(0, 0.7)], lambda a: normal(a, 0.7 - a), lambda a: [a, 0 * a + 0.3, 0 * a, 0.7 - a], ("[1]",)),
    "covariance": Kind("covariance", COV, Wishart(1.5), [(0, 4), (-3, 3), (0, 4)], wishart, lambda a, b, c: [a, b, b, c]),
    "held_variance": Kind("covariance", COV, Wishart(1.5), [(0, 4), (-2, 2)], lambda a, b: wishart(a, b, 0.8), lambda a, b: [a, b, b, 0 * a + 0.8], ("[1, 1]",)),
    "generator": Kind("generator", [[-0.5, 0.5], [0.2, -0.2]], GAMMA, [(0, 3)] * 2, gamma, lambda a, b: [-a, a, b, -b]),
    "held_rate": Kind("generator", [[-1, 0.4, 0.6], [0, 0, 0], [0, 0, 0]], GAMMA, [(0, 1)], lambda a: gamma(a, 1 - a), lambda a: [0 * a - 1, a, 1 - a, *[0 * a] * 6], ("[0, 0]",)),
}
# The coordinates also reach points outside the set, where NUTS would diverge.
WALLED = {
    "held_covariance": Kind("covariance", COV, Wishart(1.5), [(0, 4)] * 2, lambda a, c: wishart(a, 0.4, c), lambda a, c: [a, 0 * a + 0.4, 0 * a + 0.4, c], ("[0, 1]",)),
    "held_lag": Kind("stationary", [0.5, -0.2], NORMAL, [(-1, 0.5)], normal, lambda b: [0 * b + 0.5, b], ("[0]",)),
}
# fmt: on


class Direct(Recursion):
    entries: jax.Array

    def start(self):
        return self.entries

    def update(self, belief, data):
        return belief, Evidence(Normal(belief, NOISE**2).log_prob(data.y).sum())

    def predict(self, belief, data):
        return belief

    def state_law(self, belief):
        return Normal(belief, 0.0)


class Seen(Model):
    @property
    def entries(self):
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(self)])

    @property
    def observation_shape(self):
        return (sum(leaf.size for leaf in jax.tree.leaves(self)),)

    def recursion(self):
        return Direct(self.entries)

    def sample(self, key, steps):
        raise NotImplementedError


def seen(kind):
    return np.ravel(kind.start) + 0.3


def problem(kinds):
    """The arguments of `log_density`, for a model with a field of each kind."""
    fields = {
        name: fx.parameter(bounds=kind.constraint)
        if isinstance(kind.constraint, tuple)
        else fx.parameter(kind.constraint)
        for name, kind in kinds.items()
    }
    model = type(Seen)("Fields", (Seen,), {"__annotations__": dict.fromkeys(kinds, jax.Array), **fields})
    return {
        "model": model(*(kind.start for kind in kinds.values())),
        "y": np.concatenate([seen(kind) for kind in kinds.values()])[None],
        "priors": {name: kind.prior for name, kind in kinds.items()},
        "fixed": [name + index for name, kind in kinds.items() for index in kind.held],
    }


def cube(size, power):
    return stats.qmc.Sobol(size, seed=0).random_base2(power)


def moments(log_weights, values):
    """The integral, and the mean and deviation of each column."""
    weights = np.exp(log_weights)
    values = np.where(weights[:, None] > 0, values, 0)
    mean = np.average(values, 0, weights)
    return weights.mean(), mean, np.sqrt(np.average((values - mean) ** 2, 0, weights))


@functools.cache
def quadrature(name):
    kind = (KINDS | WALLED)[name]
    low, high = np.transpose(kind.box)
    entries = (low + (high - low) * cube(len(low), 18)).T
    values = np.atleast_2d(kind.value(*entries)).T
    with np.errstate(divide="ignore"):
        density = kind.log_prior(*entries) + stats.norm(values, NOISE).logpdf(seen(kind)).sum(1)
    return moments(density + np.log(high - low).sum(), values)
