"""Read a problem from standard input, then answer each further line with what IF2 reaches on it."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy import special, stats

jax.config.update("jax_enable_x64", True)


class Gompertz:
    states, steps = ["x"], 1

    def rinit(theta_, key, covars, t0):
        return {"x": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        return {"x": jnp.exp(-theta_["rate"]) * X_["x"] + theta_["process"] * jax.random.normal(key)}

    def dmeas(Y_, X_, theta_, covars, t):
        return stats.norm.logpdf(Y_["y"], X_["x"], theta_["noise"])


class Influenza:
    states, steps = ["S", "I"], 4

    def rinit(theta_, key, covars, t0):
        return {"S": 762.0, "I": 1.0}

    def rproc(X_, theta_, key, covars, t, dt):
        keys = jax.random.split(key)
        risk = -jnp.expm1(-theta_["contact"] * X_["I"] / 763 * dt)
        caught = draw(keys[0], X_["S"], risk)
        cured = draw(keys[1], X_["I"], -jnp.expm1(-theta_["recovery"] * dt))
        return {"S": X_["S"] - caught, "I": X_["I"] + caught - cured}

    def dmeas(Y_, X_, theta_, covars, t):
        return stats.poisson.logpmf(Y_["y"], X_["I"] + 0.1)


def draw(key, count, prob):
    if asked["model"] == "Influenza":
        return pypomp.random.fast_binomial(key, count, prob)
    return jnp.clip(count * prob + jnp.sqrt(count * prob * (1 - prob)) * jax.random.normal(key), 0, count)


def to_logs(theta):
    return {name: jnp.log(value) for name, value in theta.items()}


def from_logs(theta):
    return {name: jnp.exp(value) for name, value in theta.items()}


asked = json.loads(sys.stdin.readline())
laws = Gompertz if asked["model"] == "Gompertz" else Influenza
y, start, count = asked["y"], asked["start"], asked["count"]
model = pypomp.Pomp(
    ys=pd.DataFrame({"y": y}, index=np.arange(1.0, len(y) + 1)),
    theta=pypomp.PompParameters(start),
    statenames=laws.states,
    t0=0.0,
    rinit=laws.rinit,
    rproc=laws.rproc,
    dmeas=laws.dmeas,
    par_trans=pypomp.ParTrans(to_logs, from_logs),
    nstep=laws.steps,
)
# Its steps are for one observation, and its cooling is over 50 iterations.
walk = pypomp.RWSigma(dict.fromkeys(start, asked["perturbation"] / len(y) ** 0.5))
walk = walk.geometric_cooling(asked["cooling"] ** (50 / asked["iterations"]))
print(0, flush=True)
for _ in sys.stdin:
    model.mif(count, asked["iterations"], walk, key=jax.random.key(0), theta=pypomp.PompParameters(start))
    model.pfilter(count, key=jax.random.key(1), reps=32)
    logliks = np.ravel(model.results_history[-1].logLiks)
    print(float(special.logsumexp(logliks, b=1 / len(logliks))), flush=True)
