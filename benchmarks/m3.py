"""filtrax's fits of monthly M3 series, in a fresh process: `job step` prints JSON, as the peers' do."""

import json
import sys
import time

import jax
import numpy as np

import filtrax as fx
from benchmarks.m3_peers import HORIZON, monthly

GUESSES = {
    "airline": lambda y: fx.ARIMA.from_data(y, (0, 1, 1), (0, 1, 1, 12)),
    "structural": lambda y: fx.Structural.from_data(y, "linear", 12),
}


def twice(work):
    """Its result, and its seconds with compilation and without."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        found = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - began)
    return found, seconds


def main(job, step):
    jax.config.update("jax_enable_x64", True)
    ys, _ = monthly(int(step))
    if job == "search":
        fits, fitting = twice(lambda: [fx.ARIMA.search(y, 12) for y in ys])
        pairs = list(zip(fits, ys, strict=True))
        laws, forecasting = twice(
            lambda: [fx.forecast(fit.model, y, HORIZON).observation for fit, y in pairs]
        )
        moments, logliks = [(law.mean, law.std) for law in laws], [float(fit.loglik) for fit in fits]
    else:
        fits, fitting = twice(lambda: fx.fit_each(GUESSES[job], ys))
        law, forecasting = twice(lambda: fits.forecast(HORIZON).observation)
        moments, logliks = np.stack([law.mean, law.std], 1), fits.loglik.tolist()
    print(
        json.dumps(
            {"fit": fitting, "forecast": forecasting, "laws": np.array(moments).tolist(), "logliks": logliks}
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
