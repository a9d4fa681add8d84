"""The rational filter. Divide by the length for the time of a step."""

import jax
import numpy as np

import filtrax as fx
from benchmarks.harness import Case, bound, timed
from benchmarks.nonlinear import filtered_mean

cauchy = fx.RationalDensity.cauchy
student_t = fx.RationalDensity.student_t
WANTED_ERROR = 1e-3


def example(noise=cauchy):
    return fx.Rational(0.9, 1, cauchy(0, 1), noise(0, 0.3), cauchy(0, 1))


def loglik(model, y, order):
    return bound(lambda model, y: fx.loglik(model, y, method=fx.Exact(order)), model, y)


def cases():
    for name, model in (("Cauchy", example()), ("3 degrees", example(lambda *place: student_t(3, *place)))):
        _, y = fx.simulate(model, jax.random.key(1), 200)
        yield Case(
            f"{name}, T = 200", {f"order {order}": loglik(model, y, order) for order in (20, 28)}, 1e-9
        )


def extras():
    model = example()
    _, y = fx.simulate(model, jax.random.key(1), 10_000)
    print(f"\nCauchy noises, T = 10,000, largest step {np.abs(np.diff(y)).max():.0f}\n")
    print("| order | log-likelihood | seconds, with compilation |\n|--:|--:|--:|")
    for order in (24, 48):
        value, seconds = timed(loglik(model, y, order))
        print(f"| {order} | {value:.9f} | {seconds:.1f} |")

    # Particles converge at all only where the data has no large outlier.
    y = np.clip(fx.simulate(model, jax.random.key(2), 50)[1], -3, 3)
    exact = filtered_mean(model, y, fx.Exact(20))
    means = exact().block_until_ready()
    seconds = timed(exact)[1]
    print(f"\nT = 50, data clipped to ±3. The exact filter takes {seconds * 1e3:.0f} ms.\n")
    print("| particles | root mean square error of the means | seconds |\n|--:|--:|--:|")
    for count in 4 ** np.arange(8, 13):
        particle = filtered_mean(model, y, fx.Particle(int(count), jax.random.key(3)))
        error = np.sqrt(np.mean((particle() - means) ** 2))
        print(f"| {count:,} | {error:.1e} | {timed(particle)[1]:.2f} |", flush=True)
        if error < WANTED_ERROR:
            break
