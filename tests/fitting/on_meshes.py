"""Run in a process of its own, with four devices: `fit_each` and `monte_carlo`, with and without a mesh."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType

import filtrax as fx
from filtrax.experiments.runner import Runner
from filtrax.fitting import jobs
from tests.support import close

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

ys = np.random.default_rng(0).normal(np.arange(6)[:, None], 1, (6, 40))
means = ys.mean(1)
stds = ys.std(1)
draws = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(jax.random.key(0), i)))(np.arange(10))
spans = set()
endings = jobs.endings
jobs.endings = lambda found, *rest: spans.add(len(found.loglik.devices())) or endings(found, *rest)


def check_fits(series):
    """White noise, whose estimates are the sample's mean and deviation."""
    fits = fx.fit_each(fx.ARIMA(mean=jnp.zeros(()), scale=jnp.ones(())), series)
    close(fits.loglik, -20 * (np.log(2 * np.pi * stds**2) + 1), 1e-7)
    close(fits.forecast(1).observation.mean[:, 0], means, 1e-3)
    close(fits[5].model.scale, stds[5], 1e-3)
    return fits


def check_runs(experiment):
    close(fx.monte_carlo(experiment, jax.random.key(0), 10, keep=True).values, np.asarray(draws), 1e-12)


check_fits(ys)
for kind in (AxisType.Explicit, AxisType.Auto):
    with jax.set_mesh(jax.make_mesh((2, 2), ("a", "b"), (kind, kind))):
        fits = check_fits(jax.device_put(ys, jax.P("a")))
        close(fits[5].stderr.mean, stds[5] / 40**0.5, 1e-3)
        check_runs(jax.random.normal)
        assert len(Runner(jax.random.normal, jax.random.key(0)).devices) == 4
        quarters = jax.device_put(np.full(4, 0.25), jax.P("b"))
        check_runs(lambda key, quarters=quarters: (quarters * jax.random.normal(key)).sum())
assert spans == {4}
with jax.set_mesh(jax.make_mesh((2,), ("a",), devices=jax.devices()[2:])):
    assert Runner(jax.random.normal, jax.random.key(0)).devices == jax.devices()[2:]
    check_runs(jax.random.normal)
    check_runs(lambda key: jax.sharding.reshard(jnp.full(2, jax.random.normal(key)), jax.P("a")).mean())
