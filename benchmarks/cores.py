"""Batches on one core, on every core, and on a GPU if there is one, each in a fresh process."""

import os
import tempfile
import time
import warnings

import jax
import numpy as np

import filtrax as fx
from benchmarks.harness import in_fresh_process
from filtrax.host.cores import usable_cores

ROUNDS = 3
# A GPU is also given batches this many times larger, since it needs those to be busy.
LARGER = 30
# Monte Carlo compiles on every call, so the clock starts at the last of these events.
_COMPILING = "/jax/core/compile/"


def kalman(count):
    model = fx.LinearGaussian(0.9, 0.5, 1, 1, 0, 2)
    return monte_carlo(lambda key: fx.loglik(model, fx.simulate(model, key, 1000)[1]), count)


def particles(count):
    model = fx.StochasticVolatility(0.5, 0.9, 0.4, 0.5)

    def experiment(key):
        data_key, filter_key = jax.random.split(key)
        return fx.loglik(model, fx.simulate(model, data_key, 500)[1], method=fx.Particle(1000, filter_key))

    return monte_carlo(experiment, count)


def monte_carlo(experiment, count):
    return lambda: fx.monte_carlo(experiment, jax.random.key(0), count, progress=False).mean


def airline(count):
    return fit_each(lambda y: fx.ARIMA.from_data(y, (0, 1, 1), (0, 1, 1, 12)), m3(count))


def structural(count):
    return fit_each(lambda y: fx.Structural.from_data(y, "linear", 12), m3(count))


def hmm(count):
    return fit_each(lambda y: fx.HMM.from_data(y, 3), regimes(count, 3000))


def fit_each(guess, series):
    return lambda: np.nanmean(fx.fit_each(guess, series, progress=False).loglik)


def starts(count):
    (y,) = regimes(1, 50_000)
    return lambda: fx.fit(fx.HMM.from_data(y, 3), y, starts=count, max_steps=40, progress=False).loglik


def m3(count):
    from benchmarks.m3_peers import monthly

    series = monthly(7)[0]
    return [series[i % len(series)] for i in range(count)]


def regimes(count, length):
    rng = np.random.default_rng(0)
    states = np.cumsum(rng.random((count, length)) < 0.05, 1) % 3
    return rng.normal(2 * states)


WORKLOADS = {
    "Monte Carlo of a Kalman filter, T = 1,000": (kalman, 30_000),
    "Monte Carlo of 1,000 particles, T = 500": (particles, 150),
    "fit_each, airline model on M3": (airline, 204),
    "fit_each, structural model on M3": (structural, 204),
    "fit_each, 3-state HMM, T = 3,000": (hmm, 60),
    "starts of a 3-state HMM, T = 50,000": (starts, 4),
}


def measure(name, count):
    """The answer, and the least seconds that the work took once it was compiled."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", fx.FitWarning)
    work = WORKLOADS[name][0](count)
    marks = []

    def note_compilation(event, *_, **__):
        if event.startswith(_COMPILING):
            marks.append(time.perf_counter())

    jax.monitoring.register_event_duration_secs_listener(note_compilation)
    seconds = []
    for _ in range(ROUNDS):
        marks.append(time.perf_counter())
        answer = float(work())
        seconds.append(time.perf_counter() - marks[-1])
    # A first fit compiles as it goes along.
    return answer, min(seconds[1:])


def measured(name, count, cache, on_cpu=True, confined=False):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    environment.pop("FILTRAX_CORES", None)
    if on_cpu:
        environment["JAX_PLATFORMS"] = "cpu"
    return in_fresh_process(measure, name, count, one_core=confined, environment=environment)


def cases():
    return []


def on_cores(name, cache):
    count = WORKLOADS[name][1]
    answer, one = measured(name, count, cache, confined=True)
    again, every = measured(name, count, cache)
    same = "yes" if answer == again else f"no: {abs(again / answer - 1):.0e}"
    print(f"| {name} | {count:,} | {one:.2f} | {every:.2f} | {one / every:.2f} | {same} |", flush=True)
    return answer, every


def on_device(name, cache, answer, seconds):
    usual = WORKLOADS[name][1]
    for count in (usual, LARGER * usual):
        found, took = measured(name, count, cache, on_cpu=False)
        gap = f"{abs(found / answer - 1):.0e}" * (count == usual)
        print(
            f"| {name} | {count:,} | {took:.2f} | {seconds / usual * count / took:.1f} | {gap} |", flush=True
        )


def extras():
    print(f"\n| once compiled | batch | one core, s | {usable_cores()} cores, s | gain | same to the bit |")
    print("|---|--:|--:|--:|--:|---|")
    with tempfile.TemporaryDirectory() as cache:
        on_cpu = {name: on_cores(name, cache) for name in WORKLOADS}
        if jax.default_backend() == "cpu":
            return
        print(f"\n| on {jax.devices()[0].device_kind} | batch | s | rate / the CPU's | answers differ by |")
        print("|---|--:|--:|--:|--:|")
        for name, (workload, _) in WORKLOADS.items():
            if workload is not starts:
                on_device(name, cache, *on_cpu[name])
