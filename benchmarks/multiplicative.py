"""The multiplicative filter, in its paper's setting. The capacity is the one an eager call picks."""

import jax

import filtrax as fx
from benchmarks.harness import Case, bound
from benchmarks.nonlinear import PARTICLES, filtered_mean


def cases():
    model = fx.Multiplicative(0.5, 0.2, 0.5, 2)
    _, y = fx.simulate(model, jax.random.key(1), 100_000)
    exact = fx.Exact(fx.smooth(model, y).filtered.weights.shape[1])
    methods = {"exact": exact, "1,500 particles": fx.Particle(PARTICLES, jax.random.key(2))}
    yield Case(
        "filter, T = 1,000",
        {name: filtered_mean(model, y[:1000], method) for name, method in methods.items()},
        0.2,
    )
    for verb, law in ((fx.filter, "filtered"), (fx.smooth, "smoothed")):

        def early_means(model, y, verb=verb, law=law):
            means = getattr(verb(model, y, method=exact), law).mean
            return means[:500] + 0 * means.sum()

        yield Case(
            f"{verb.__name__}, by length",
            {f"T = {n:,}": bound(early_means, model, y[:n]) for n in (1000, 10_000, 100_000)},
        )
