"""Effective draws a second beside NumPyro sampling every state, each in a fresh process on one core."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import filtrax as fx
from benchmarks.harness import in_fresh_process

CHAINS = 2
DRAWS = 1000
PEER_WARMUP = 500
# A run this long is not repeated, since compiling is a small part of it.
_LONG_SECONDS = 40


def returns():
    from matplotlib import cbook

    percent = 100 * np.diff(np.log(cbook.get_sample_data("goog.npz")["price_data"]["adj_close"]))[:1000]
    return percent - percent.mean()


def long_level():
    rng = np.random.default_rng(0)
    return 40 * rng.normal(size=1000).cumsum() + 120 * rng.normal(size=1000)


def volatility_priors():
    from numpyro import distributions as laws

    return {"phi": laws.Uniform(-1, 1), "sigma": laws.HalfNormal(1), "beta": laws.LogNormal(0, 2)}


def level_priors():
    from numpyro import distributions as laws

    return dict.fromkeys(["process_cov", "observation_cov"], laws.LogNormal(8, 2))


def volatility_states(y, centred, phi, sigma, beta):
    import numpyro
    from numpyro import distributions as laws

    first = sigma / jnp.sqrt(1 - phi**2)
    if centred:
        x = numpyro.sample("x", laws.ImproperUniform(laws.constraints.real, (), y.shape))
        moves = laws.Normal(phi * x[:-1], sigma).log_prob(x[1:]).sum()
        numpyro.factor("moves", laws.Normal(0, first).log_prob(x[0]) + moves)
    else:
        shocks = numpyro.sample("shocks", laws.Normal().expand(y.shape))
        shocks *= jnp.full(y.shape, sigma).at[0].set(first)
        x = jax.lax.scan(lambda x, shock: (phi * x + shock,) * 2, 0.0, shocks)[1]
    numpyro.sample("y", laws.Normal(0, beta * jnp.exp(x / 2)), obs=y)


def level_states(y, centred, process_cov, observation_cov):
    import numpyro
    from numpyro import distributions as laws

    # The states are in units of a typical step and start near the data, as a careful user would have them.
    unit = jnp.diff(y).std()
    flat = laws.ImproperUniform(laws.constraints.real, (), y.shape if centred else ())
    if centred:
        x = y + unit * numpyro.sample("x", flat)
        numpyro.factor("moves", laws.Normal(0, jnp.sqrt(process_cov)).log_prob(jnp.diff(x)).sum())
    else:
        shocks = numpyro.sample("shocks", laws.Normal().expand((len(y) - 1,)))
        x = y[0] + unit * numpyro.sample("x", flat) + jnp.sqrt(process_cov) * jnp.pad(shocks.cumsum(), (1, 0))
    numpyro.sample("y", laws.Normal(x, jnp.sqrt(observation_cov)), obs=y)


def ours(guess, method=None):
    def prepare(y, priors):
        def run(key):
            found = fx.posterior(guess(y), y, key, priors, DRAWS, CHAINS, method=method, progress=False)
            return {name: getattr(found.draws, name) for name in priors}, found.divergent.sum()

        return run

    return prepare


def theirs(states, centred):
    def prepare(y, priors):
        import numpyro
        from numpyro.infer import MCMC, NUTS

        def model():
            states(
                jnp.asarray(y), centred, **{name: numpyro.sample(name, law) for name, law in priors.items()}
            )

        def chain(key):
            sampler = MCMC(NUTS(model), num_warmup=PEER_WARMUP, num_samples=DRAWS, progress_bar=False)
            sampler.run(key)
            return {name: sampler.get_samples()[name] for name in priors}, sampler.get_extra_fields()

        @jax.jit
        def run(key):
            draws, extra = jax.lax.map(chain, jax.random.split(key, CHAINS))
            return draws, extra["diverging"].sum()

        return run

    return prepare


def contenders(own, states):
    return own | {"NumPyro, centred": theirs(states, True), "NumPyro, non-centred": theirs(states, False)}


LEVELS = contenders({"filtrax": ours(fx.LinearGaussian.from_data)}, level_states)
WORKLOADS = {
    "local level, the Nile, T = 100": (lambda: fx.datasets.nile().to_numpy(float), level_priors, LEVELS),
    "local level, T = 1,000": (long_level, level_priors, LEVELS),
    "volatility, 1,000 daily returns": (
        returns,
        volatility_priors,
        contenders(
            {"filtrax, 80 points": ours(fx.StochasticVolatility.from_data, fx.Grid(80))}, volatility_states
        ),
    ),
}


def measure(workload, contender):
    """The seconds of the first run and the last, warm-up included; and what the last one drew."""
    from numpyro.diagnostics import effective_sample_size

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", fx.FitWarning)
    data, priors, each = WORKLOADS[workload]
    run = each[contender](data(), priors())
    seconds = []
    while len(seconds) < 2 and sum(seconds) < _LONG_SECONDS:
        began = time.perf_counter()
        draws, divergences = jax.block_until_ready(run(jax.random.key(0)))
        seconds.append(time.perf_counter() - began)
    values = np.stack([draws[name] for name in sorted(draws)], -1)
    sizes = effective_sample_size(values)
    errors = values.std((0, 1)) / np.sqrt(sizes)
    return (
        seconds[0],
        seconds[-1],
        sizes.min(),
        int(divergences),
        values.mean((0, 1)).tolist(),
        errors.tolist(),
    )


def cases():
    return []


def extras():
    columns = "first run, s", "compiled, s", "least ESS", "a second", "the first's / its", "divergences"
    print(f"\n| workload | contender | {' | '.join(columns)} | means differ by, in errors |")
    print(f"|---|---|{'--:|' * 7}")
    for workload, (*_, each) in WORKLOADS.items():
        ours = None
        for contender in each:
            first, last, size, divergences, means, errors = in_fresh_process(
                measure, workload, contender, one_core=True
            )
            ours = ours or (size / last, means, errors)
            gap = np.max(np.abs(np.subtract(means, ours[1])) / np.hypot(errors, ours[2]))
            cells = f"{first:.1f} | {last:.2f} | {size:.0f} | {size / last:.1f} | {ours[0] * last / size:.2f}"
            print(f"| {workload} | {contender} | {cells} | {divergences} | {gap:.1f} |", flush=True)
