"""Stochastic volatility, phi = 0.9: filtered means, equal up to each method's error, and a batch."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import filtrax as fx
from benchmarks.harness import Case, bound

PARTICLES = 1500


def filtered_mean(model, y, method=None):
    return bound(lambda model, y: fx.filter(model, y, method=method).filtered.mean, model, y)


def particles_package(python, model, y):
    """The `particles` package pins an old NumPy, so it has its own environment, and is asked by a pipe."""
    script = Path(__file__).with_name("particles_peer.py")
    peer = subprocess.Popen([python, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    request = np.r_[PARTICLES, jax.tree.leaves(model), y].tobytes()

    def ask():
        peer.stdin.write(len(request).to_bytes(8, "little") + request)
        peer.stdin.flush()
        return np.frombuffer(peer.stdout.read(8 * len(y)))

    return ask


def batch_of_filters(model, y):
    """A Monte Carlo job. An accelerator takes the batch in lockstep; a CPU gains little by that."""
    keys = jax.random.split(jax.random.key(3), 500)

    def loglik(model, y, key):
        return fx.loglik(model, y, method=fx.Particle(256, key))

    def in_turn(model, y, keys):
        return jax.lax.map(lambda key: loglik(model, y, key), keys)

    contenders = {
        "filtrax": bound(jax.vmap(loglik, (None, None, 0)), model, y, keys),
        "one at a time": bound(in_turn, model, y, keys),
    }
    return Case(f"500 filters of 256 particles, T = {len(y)}", contenders)


def cases():
    model = fx.StochasticVolatility(0.5, 0.9, np.sqrt(1 - 0.81), 0.5)
    switching = fx.Switching.approximate(model, 5, jax.random.key(0))
    for length in (10_000, 1000):
        y = jax.numpy.resize(fx.simulate(model, jax.random.key(1), 1000)[1], length)
        particle = filtered_mean(model, y, fx.Particle(PARTICLES, jax.random.key(2)))
        contenders = {
            "switching, K = 5": filtered_mean(switching, y),
            "grid, 256 points": filtered_mean(model, y),
        }
        yield Case(f"our methods, T = {length:,}", contenders | {"1,500 particles": particle}, 0.5)
    yield batch_of_filters(model, y[:50])
    if python := os.environ.get("PARTICLES_PYTHON"):
        yield Case(
            "1,500 particles, T = 1,000",
            {"filtrax": particle, "particles": particles_package(python, model, y)},
            0.15,
        )
    else:
        print("Set PARTICLES_PYTHON to a Python that has `particles` to compare with it.", file=sys.stderr)
