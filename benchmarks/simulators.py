"""Iterated filtering with 2,000 particles: 50 iterations, and then the likelihood under 32 new keys."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import filtrax as fx
from benchmarks.harness import Case, bound
from filtrax.distributions import Binomial, Custom, Independent, Normal, Poisson

USING = fx.IteratedFiltering(2000, jax.random.key(0))
# Boys in bed on each day, of 763: Influenza in a boarding school, British Medical Journal, 4 March 1978.
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


class Gompertz(fx.StateSpace):
    """On the log scale. Like pypomp's models, it takes one step before the first observation."""

    rate: jax.Array = fx.parameter("positive")
    process: jax.Array = fx.parameter("positive")
    noise: jax.Array = fx.parameter("positive")

    def initial_law(self):
        return self.transition_law(0.0, 0)

    def transition_law(self, x, t):
        return Custom(lambda key: jnp.exp(-self.rate) * x + self.process * jax.random.normal(key))

    def observation_law(self, x, t):
        return Normal(x, self.noise**2)


class Influenza(fx.StateSpace):
    """Each library draws with its own binomial sampler. Ours is exact, and pypomp's an approximation."""

    contact: jax.Array = fx.parameter("positive")
    recovery: jax.Array = fx.parameter("positive")

    def initial_law(self):
        return self.transition_law(jnp.array([762.0, 1.0]), 0)

    def transition_law(self, x, t):
        def six_hours(x, keys):
            caught = self.draw(keys[0], x[0], -jnp.expm1(-self.contact * x[1] / 763 / 4))
            cured = self.draw(keys[1], x[1], -jnp.expm1(-self.recovery / 4))
            return (x[0] - caught, x[1] + caught - cured), None

        def day(key):
            return jnp.stack(jax.lax.scan(six_hours, tuple(x), jax.random.split(key, (4, 2)))[0])

        return Custom(day)

    def observation_law(self, x, t):
        return Poisson(x[1] + 0.1)

    def draw(self, key, count, prob):
        return Binomial(count, prob).sample(key)


class Diffusion(Influenza):
    """Both libraries run the same simulator, so only their IF2 differs."""

    def draw(self, key, count, prob):
        return jnp.clip(count * prob + jnp.sqrt(count * prob * (1 - prob)) * jax.random.normal(key), 0, count)


class Lorenz96(fx.StateSpace):
    start: jax.Array

    def initial_law(self):
        return Independent(Normal(self.start, 1.0))

    def transition_law(self, x, t):
        def slope(x):
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

        a = slope(x)
        b = slope(x + 0.025 * a)
        c = slope(x + 0.025 * b)
        return Custom(lambda key: x + 0.05 / 6 * (a + 2 * b + 2 * c + slope(x + 0.05 * c)))

    def observation_law(self, x, t):
        return Independent(Normal(x, 1.0))


def pypomp_package(python, model, y):
    """It has its own environment, and is asked by a pipe. Its import and its set-up are not timed."""
    script = Path(__file__).with_name("pypomp_peer.py")
    peer = subprocess.Popen([python, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def ask(request=""):
        print(request, file=peer.stdin, flush=True)
        return np.float64(peer.stdout.readline())

    settings = {name: getattr(USING, name) for name in ("count", "iterations", "perturbation", "cooling")}
    start = {name: float(value) for name, value in vars(model).items()}
    ask(json.dumps({"model": type(model).__name__, "start": start, "y": np.asarray(y).tolist(), **settings}))
    return ask


def iterated(name, model, y):
    contenders = {"filtrax": lambda: fx.fit(model, y, USING, tolerance=0).loglik}
    if python := os.environ.get("PYPOMP_PYTHON"):
        contenders["pypomp"] = pypomp_package(python, model, y)
    else:
        print("Set PYPOMP_PYTHON to a Python that has `pypomp` to compare with it.", file=sys.stderr)
    contenders["filtrax, checking the maximum"] = lambda: fx.fit(model, y, USING).loglik
    return Case(name, contenders, 0.02)


def ensemble(size, steps):
    model = Lorenz96(jnp.full(size, 8.0))
    model = Lorenz96(fx.simulate(model, jax.random.key(0), 1000)[0][-1])
    y = fx.simulate(model, jax.random.key(1), steps)[1]
    method = fx.Ensemble(40, jax.random.key(2), localisation=fx.Localisation(30, range(size), period=size))
    run = bound(lambda model, y: fx.filter(model, y, method=method).filtered.mean, model, y)
    return Case(f"Ensemble of 40, Lorenz-96 of {size}, T = {steps:,}", {"filtrax": run})


def cases():
    y = fx.simulate(Gompertz(0.2, 1.0, 1.0), jax.random.key(1), 100)[1]
    yield iterated("IF2, Gompertz, T = 100", Gompertz(1.0, 0.3, 3.0), y)
    y = np.array(IN_BED, float)
    yield iterated("IF2, influenza with normal noise, T = 14", Diffusion(1.0, 1.0), y)
    yield iterated("IF2, influenza with each library's binomial, T = 14", Influenza(1.0, 1.0), y)
    yield ensemble(40, 1000)
    yield ensemble(400, 100)
