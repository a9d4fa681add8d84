"""Trend and season, ARIMA and factors: one likelihood, the monthly M3 series, and 100 series at once."""

import json
import os
import shutil
import subprocess
import sys
import time

import jax
import numpy as np
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ
from statsmodels.tsa.statespace.structural import UnobservedComponents

import filtrax as fx
from benchmarks.harness import OURS, Case, bound
from benchmarks.m3 import twice
from benchmarks.m3_peers import monthly
from filtrax.components import Noise, Seasonal, Trend

# Each job's peer, and one series in how many it takes.
JOBS = {"airline": ("statsforecast", 1), "structural": ("statsmodels", 1), "search": ("statsforecast", 14)}


def structural(noise, level, slope, season):
    return Trend(level, slope) + Seasonal(12, season) + Noise(noise)


def cases():
    variances = np.array([1.0, 0.5, 0.01, 0.1])
    model = structural(*variances)
    complete = np.asarray(fx.simulate(model, jax.random.key(0), 144)[1])
    for name, y in (
        ("complete", complete),
        ("5% missing", np.where(np.arange(144) % 20 == 19, np.nan, complete)),
    ):
        peer = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
        yield Case(
            f"trend and season, 13 states, T = 144, {name}: likelihood",
            {
                OURS: bound(fx.loglik, model, y),
                "statsmodels": lambda peer=peer: peer.loglike(variances) + 6.5 * np.log(2 * np.pi),
            },
        )


def on_one_core(python, module, *arguments):
    # taskset, since forking beside JAX's threads to set the affinity could hang.
    command = [
        *["taskset", "-c", "0"] * bool(shutil.which("taskset")),
        python,
        "-m",
        f"benchmarks.{module}",
        *map(str, arguments),
    ]
    settings = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=settings))


def logliks_at(job, parameters, ys):
    """The exact likelihood at the peer's estimates, since each library reports it by its own convention."""

    def of_airline(row, y):
        ma = jax.numpy.clip(row[:2], -1 + 1e-9, 1 - 1e-9)

        def at(scale):
            model = fx.ARIMA([], ma[:1], [], ma[1:], scale, differences=1, seasonal_differences=1, period=12)
            return fx.loglik(model, y)

        # Its variance is not the maximum's, so its coefficients are given the scale that suits them best.
        scale, count = row[2] ** 0.5, (~jax.numpy.isnan(y)).sum() - 13
        return at(scale * (1 + scale * jax.grad(at)(scale) / count) ** 0.5)

    of_row = of_airline if job == "airline" else lambda row, y: fx.loglik(structural(*row), y)
    table = np.array([np.pad(y, (0, max(map(len, ys)) - len(y)), constant_values=np.nan) for y in ys])
    return np.asarray(jax.lax.map(lambda pair: of_row(*pair), (np.array(parameters), table)))


def accuracy(report, came):
    mean, std = np.array(report["laws"]).swapaxes(0, 1)
    smape = np.mean(200 * abs(came - mean) / (abs(came) + abs(mean)))
    coverage = [np.mean(abs(came - mean) <= z * std) for z in (1.281552, 1.959964)]
    return f"sMAPE {smape:.2f}, coverage {coverage[0]:.1%} at 80% and {coverage[1]:.1%} at 95%"


def m3():
    for job, (peer, step) in JOBS.items():
        python = os.environ.get("STATSFORECAST_PYTHON") if peer == "statsforecast" else sys.executable
        if python is None:
            print(f"M3 {job}: skipped, as STATSFORECAST_PYTHON names no Python that has statsforecast")
            continue
        ys, came = monthly(step)
        ours, theirs = (
            on_one_core(sys.executable, "m3", job, step),
            on_one_core(python, "m3_peers", job, step),
        )
        print(f"\nM3 {job}, {len(ys)} series, on one core")
        for stage in ("fit", "forecast"):
            (cold, warm), other = ours[stage], theirs[stage]
            times = f"{warm:.1f} s ({other / warm:.1f}x), with compilation {cold:.1f} s ({other / cold:.1f}x)"
            print(f"- {stage}: {times}; {peer} {other:.1f} s")
        print(f"- {OURS}: {accuracy(ours, came)}\n- {peer}: {accuracy(theirs, came)}")
        if job != "search":
            lead = np.array(ours["logliks"]) - logliks_at(job, theirs["parameters"], ys)
            lower, higher = np.mean(~(lead > -0.01)), np.mean(lead > 0.01)
            print(f"- our maximum is lower by 0.01 on {lower:.1%}, and higher on {higher:.1%}", flush=True)


def factors(series=100, length=400, count=3):
    rng = np.random.default_rng(0)
    transition = np.diag([0.8, 0.6, 0.4]) + 0.1 * np.eye(count, k=1)
    truth = fx.DynamicFactor(0.5 * rng.normal(size=(series, count)), transition, rng.uniform(0.5, 2, series))
    y = np.array(fx.simulate(truth, jax.random.key(0), length)[1])
    y[rng.random(y.shape) < 0.05] = np.nan
    y = (y - np.nanmean(y, 0)) / np.nanstd(y, 0)
    jax.clear_caches()
    fit, (cold, warm) = twice(lambda: fx.fit(fx.DynamicFactor.from_data(y, count), y))
    options = {"factor_multiplicities": count, "idiosyncratic_ar1": False, "standardize": False}
    began = time.perf_counter()
    peer = DynamicFactorMQ(y, **options).fit(disp=False)
    seconds = time.perf_counter() - began
    # Its own figure has the first state fitted too. It has no means, so ours are held for a second fit.
    theirs = DynamicFactorMQ(y, **options).loglike(peer.params)
    centred = fx.fit(fx.DynamicFactor.from_data(y, count), y, fixed="mean").loglik
    print(f"\n{count} factors of {series} series, T = {length}, 5% missing")
    print(f"- {OURS}: {warm:.2f} s, with compilation {cold:.1f} s; DynamicFactorMQ {seconds:.1f} s")
    print(f"- log-likelihood {fit.loglik:.3f}, or {centred:.3f} with no means; its {theirs:.3f}", flush=True)


def extras():
    factors()
    m3()
